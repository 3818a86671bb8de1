"""Keeping some devices or stations from the filter, and scoring the estimate on them."""

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.jobs.recorded.request import Roads
from roadfuse.experiments.results.run_tables import road_column
from roadfuse.experiments.scenario.filters import MEASURES
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import read_maps
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.gates.reports import name_keys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import fractions
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.recorded import Recorded, update_of
from roadfuse.sensors.files.sensor_names import with_road
from roadfuse.sensors.source import PROBE


def split(roads: Roads, choices: Sequence[str]) -> tuple[Roads, Roads]:
    """What the filter is fed, and what is held out. A road that would be left with nothing keeps all that it has.

    A choice is `devices=` or `stations=` with a share or names. A share holds on each road; alone, it means the road's
    devices or, if it has none, its stations.
    """
    roads = {road: replace(each, loops=sorted(each.loops, key=_position_m)) for road, each in roads.items()}
    held = {
        road: {kind: np.zeros(len(names), bool) for kind, names in _names(each).items()} for road, each in roads.items()
    }
    for choice in choices:
        for road, kind, picked in _picked(choice, roads):
            held[road][kind] |= picked
    fed, out = dict(roads), {}
    for road, each in roads.items():
        devices, stations = held[road]["devices"][each.fixes.device], held[road]["stations"]
        if (devices.any() or stations.any()) and not (devices.all() and stations.all()):
            fed[road], out[road] = _only(each, ~devices, ~stations), replace(_only(each, devices, stations), ramps={})
    if choices and not out:
        raise InputError("--holdout leaves the filter nothing. Hold out less.")
    return fed, out


def _position_m(series: Series) -> float:
    return series.station.position_m


def _names(road: Observed) -> dict[str, pa.Array]:
    return {"devices": road.fixes.names, "stations": pa.array([series.name for series in road.loops], pa.string())}


def _only(road: Observed, fixes: Array, stations: Array) -> Observed:
    (kept := replace(road.fixes)).keep(fixes)
    return replace(road, loops=list(itertools.compress(road.loops, stations)), fixes=kept)


def _picked(choice: str, roads: Roads) -> list[tuple[str | None, str, Array]]:
    """For each road that has sensors of the kind: that kind, and which of them the choice picks."""
    asked, _, what = choice.rpartition("=")
    wanted, is_share = [name.strip() for name in what.split(",")], re.fullmatch(r"0?\.\d+", what)
    found, known = [], set[str]()
    for road, each in roads.items():
        kind = asked or ("devices" if len(each.fixes) else "stations")
        if len(names := _names(each).get(kind, ())):
            picked = _share(kind, float(what), names) if is_share else np.asarray(pc.is_in(names, pa.array(wanted)))
            found.append((road, kind, picked))
            known.update(names.filter(picked).to_pylist())
    if not found:
        raise InputError(f"--holdout {choice}: there are no {kind}. Write it like 0.2, devices=0.2 or stations=A,B.")
    if not is_share and (missing := [name for name in wanted if name not in known]):
        repeated = [with_road(missing[0], road) for road in roads if road]
        names = [name for each in roads.values() for name in _names(each)[kind].to_pylist() if name in repeated]
        fix = f"Add its road, as in {names[0]!r}." if names else "Give names, or a share such as 0.2."
        raise InputError(f"--holdout {choice}: {missing[0]!r} is none of the {kind}. {fix}")
    if not known:
        count = sum(len(picked) for _, _, picked in found)
        raise InputError(f"--holdout {choice} picks none of the {count} {kind}. Give a larger share.")
    return found


def _share(kind: str, share: float, names: pa.Array) -> Array:
    if kind == "devices":
        return fractions(0, 0, name_keys(names).view(np.int64)) < share
    count = min(round(share * len(names)), max(len(names) - 2, 0))  # evenly, and never the two at the ends
    return np.isin(np.arange(len(names)), 1 + ((np.arange(count) + 0.5) * (len(names) - 2) / max(count, 1)).astype(int))


def holdout_output(held: dict[str, Recorded]) -> Output[Scenario]:
    """The estimate's error on these readings, which are by sensor group."""
    return Output(("holdout",), finish=functools.partial(_score, held))


def _score(held: dict[str, Recorded], job: Job[Scenario], staged: Staged) -> Keys:
    """A mean over a window is compared with the mean of the updates that end in it."""
    scenario, start_s, interval_s, tables, scores = job.scenario, job.setup.start_s, job.setup.interval_s, [], []
    maps = read_maps([staged.folder / "estimate.parquet"], {MEASURES[group] for group in held})
    for group, each in held.items():
        kind, quantity = "probe" if group == PROBE else "loop", MEASURES[group]
        link, last = scenario.corridor.link_at(each.distance_m), update_of(each.time_s, start_s, interval_s)
        first = (
            last
            if each.start_s is None
            else np.minimum(update_of(each.start_s + interval_s, start_s, interval_s), last)
        )
        running = np.vstack([np.zeros_like(maps[quantity][:1]), maps[quantity].cumsum(axis=0)])
        estimate = (running[last + 1, link] - running[first, link]) / (last + 1 - first)
        columns = {"time_s": each.time_s, "sensor": each.names.take(each.sensor), "kind": pa.repeat(kind, len(link))}
        columns |= {
            "quantity": pa.repeat(quantity, len(link)),
            "link": link,
            "position_m": scenario.position_m(each.distance_m),
        }
        tables.append(
            pa.table(columns | {"value": each.value, "estimate": estimate} | road_column(scenario, link)).filter(
                known := np.isfinite(each.value)
            )
        )
        error = float(np.abs(estimate - each.value)[known].mean())
        counts = {"sensors": len(np.unique(each.sensor)), "reports": int(known.sum())}
        scores.append({"kind": kind, "quantity": quantity, **counts, "mean_absolute_error": error})
    staged.write([{"holdout": pa.concat_tables(tables)}])
    return {"holdout": scores}

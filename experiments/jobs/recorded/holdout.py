"""Keeping some devices or stations from the filter, and scoring the estimate on them."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Maps
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.gates.reports import name_keys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import fractions
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.recorded import Recorded, update_of


def split(observed: Observed, choices: Sequence[str]) -> tuple[Observed, Observed]:
    """What the filter is fed, and what is held out. A choice is `devices=` or `stations=` with a share or names; a
    share alone means the devices or, if there are none, the stations.
    """
    loops = sorted(observed.loops, key=lambda series: series.station.position_m)
    names = {"devices": observed.fixes.names, "stations": pa.array([series.name for series in loops], pa.string())}
    held = {kind: np.zeros(len(each), bool) for kind, each in names.items()}
    for choice in choices:
        kind, _, what = (
            choice.partition("=") if "=" in choice else ("devices" if len(observed.fixes) else "stations", "", choice)
        )
        if kind not in names or not len(names[kind]):
            raise InputError(
                f"--holdout {choice}: there are no {kind}. Write it like 0.2, devices=0.2 or stations=A,B."
            )
        held[kind] |= _chosen(choice, kind, what, names[kind])
        if not held[kind].any():
            raise InputError(f"--holdout {choice} picks none of the {len(names[kind])} {kind}. Give a larger share.")
    out, fed = replace(observed.fixes), observed.fixes
    out.keep(held["devices"][out.device])
    fed.keep(~held["devices"][fed.device])
    if not len(fed) and held["stations"].all():
        raise InputError("--holdout leaves the filter nothing. Hold out less.")
    fed_loops, held_loops = (
        [s for s, h in zip(loops, held["stations"], strict=True) if h == side] for side in (False, True)
    )
    return replace(observed, loops=fed_loops, fixes=fed), replace(observed, loops=held_loops, fixes=out)


def _chosen(choice: str, kind: str, what: str, names: pa.Array) -> Array:
    if not re.fullmatch(r"0?\.\d+", what):
        wanted = [name.strip() for name in what.split(",")]
        if missing := [name for name in wanted if pc.index(names, name).as_py() < 0]:
            raise InputError(
                f"--holdout {choice}: {missing[0]!r} is none of the {kind}. Give names, or a share such as 0.2."
            )
        return np.asarray(pc.is_in(names, pa.array(wanted)))
    if kind == "devices":
        return fractions(0, 0, name_keys(names).view(np.int64)) < float(what)
    count = min(round(float(what) * len(names)), max(len(names) - 2, 0))  # evenly, and never the two at the ends
    return np.isin(np.arange(len(names)), 1 + ((np.arange(count) + 0.5) * (len(names) - 2) / max(count, 1)).astype(int))


def score(
    held: dict[tuple[str, str], Recorded], maps: Maps, scenario: Scenario, start_s: float, interval_s: float
) -> tuple[pa.Table, list[dict[str, Any]]]:
    """`held` is by kind and quantity. A mean over a window is compared with the mean of the updates that end in it."""
    tables, scores = [], []
    for (kind, quantity), each in held.items():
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
            pa.table(columns | {"value": each.value, "estimate": estimate}).filter(known := np.isfinite(each.value))
        )
        error = float(np.abs(estimate - each.value)[known].mean())
        counts = {"sensors": len(np.unique(each.sensor)), "reports": int(known.sum())}
        scores.append({"kind": kind, "quantity": quantity, **counts, "mean_absolute_error": error})
    return pa.concat_tables(tables), scores

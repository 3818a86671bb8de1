"""From recorded files to a job for the runner."""

import datetime
import functools
import hashlib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.field import holdout
from roadfuse.experiments.field.derive import INTERVAL_S, derive_scenario
from roadfuse.experiments.field.inputs import Inputs, Observed, read_inputs
from roadfuse.experiments.running.filters import healthy_model, make_gate, make_setup
from roadfuse.experiments.running.job import Job
from roadfuse.experiments.scenario.scenario import Scenario, load_scenario
from roadfuse.experiments.scoring.travel_times import travel_times
from roadfuse.experiments.storage.parquet import read_maps, write_tables
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED
from roadfuse.sensors.models import Gaussian
from roadfuse.sensors.recorded.source import Recorded, RecordedSource, update_of
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.times import DAY_S, Clock, time_zone
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, PROBE

MOST_ROWS = 50_000_000  # of the estimate: updates times links
_LOOP_GROUPS = {LOOP_FLOW: "flow", LOOP_SPEED: "speed", LOOP_DENSITY: "density"}
_SIMULATION_KEYS = (
    r"world|incidents|attacks|time\.(start|duration)_s|filter\.clean_floor|loops\.count"
    r"|(loops|probes)\.fault(s|_rate|_start_s|_end_s)|probes\.(mode|penetration|every_s|devices|part_way)"
)
_QUANTITIES = {PROBE: SPEED, LOOP_FLOW: FLOW, LOOP_SPEED: SPEED, LOOP_DENSITY: DENSITY}


def recorded_job(
    inputs: Inputs, path: Path | None, changes: dict[str, Any], held_out: Sequence[str], forecast_s: float, log: ReadLog
) -> Job:
    """With no scenario at `path`, one is derived from what the filter is fed."""
    _check_changes(changes, path, log)
    scenario = load_scenario(path, changes) if path else None
    if scenario:
        sign = 1 if scenario.settings.corridor.direction == "increasing" else -1
        if inputs.direction == -sign:
            raise scenario.error(
                "its corridor.direction is not that of --direction. Leave the flag out, or edit the file."
            )
        inputs = replace(inputs, direction=sign)
    observed = read_inputs(inputs, log)
    fed, held = holdout.split(observed, held_out)
    (first_s, last_s), places = fed.span_s(), [s.station.position_m for s in observed.loops]
    places += [fed.fixes.position_m.min(), fed.fixes.position_m.max()] if len(fed.fixes) else []
    held = held.within(first_s, last_s)
    scenario = scenario or derive_scenario(fed, (min(places), max(places)), changes, log)
    if scenario.settings.filter.feed == "clean":
        raise scenario.error("filter.feed is clean, which needs a simulation's labels. Set it to all.")
    interval_s = scenario.settings.time.interval_s or INTERVAL_S
    if interval_s > DAY_S:
        raise scenario.error(f"time.interval_s is {interval_s:g}. Give at most a day, {DAY_S}.")
    start_s = float(np.floor(first_s / interval_s) * interval_s)
    updates, ahead = (
        int(update_of(np.array([last_s]), start_s, interval_s)[0]) + 1,
        int(np.ceil(forecast_s / interval_s)),
    )
    if (updates + ahead) * scenario.corridor.links > MOST_ROWS:
        raise InputError(
            f"{updates + ahead:,} updates of {scenario.corridor.links:,} links are over the limit of {MOST_ROWS:,} "
            "rows. "
            "Raise --interval, or choose a part with --since and --until."
        )
    if not (groups := _on_corridor(fed, scenario, log)):
        ends = sorted(scenario.position_m(scenario.corridor.edges_m[[0, -1]]))
        raise scenario.error(
            f"no reading is on the corridor, from {ends[0]:.0f} to {ends[1]:.0f} m. Check corridor.origin_m."
        )
    dated, zone = (
        observed.clock is not Clock.OWN,
        inputs.hints.timezone or ("UTC" if observed.clock is Clock.ABSOLUTE else None),
    )
    sensors = {name: _sensor_group(name, each, scenario) for name, each in groups.items()}
    setup = make_setup(scenario, sensors, start_s, interval_s, True, _midnight_s(start_s, zone) if dated else 0)
    about: dict[str, Any] = {
        "dated": dated,
        "timezone": zone if dated else None,
        "notes": log.messages(),
        "broken_lines": log.broken,
    }
    about |= {
        "broken_line_count": log.broken_count,
        "forecast_from_s": start_s + updates * interval_s if ahead else None,
    }
    kept_out = {
        ("probe" if n == PROBE else "loop", _QUANTITIES[n]): each
        for n, each in _on_corridor(held, scenario, ReadLog()).items()
    }
    return Job(
        scenario,
        setup,
        [RecordedSource(groups, scenario.corridor, start_s, interval_s, updates + ahead)],
        updates + ahead,
        ("travel_time", *["forecast"] * bool(ahead), *["holdout"] * bool(kept_out)),
        [*scenario.files, *inputs.files()],
        simulated=False,
        forecast_updates=ahead,
        inputs={"data": _digest(groups), "holdout": list(held_out), "updates": updates, "forecast": ahead},
        about=about,
        suspects=log.suspects,
        stamp=(stamp := functools.partial(_timestamps, zone) if dated else None),
        extras=functools.partial(_extras, scenario, kept_out, start_s, interval_s, updates, bool(ahead), stamp),
    )


def _check_changes(changes: dict[str, Any], path: Path | None, log: ReadLog) -> None:
    if not path and (given := [key for key in changes if key.startswith("corridor")]):
        raise InputError(
            f"--set {given[0]}: the corridor is derived from the data. To change it, edit the scenario in the results "
            "folder and pass that back."
        )
    if idle := [key for key in changes if re.match(_SIMULATION_KEYS, key)]:
        log.note(f"Only simulations use {', '.join(idle)}, so that does nothing here.")


def _on_corridor(observed: Observed, scenario: Scenario, log: ReadLog) -> dict[str, Recorded]:
    fixes, groups = observed.fixes, {}
    on = scenario.corridor.link_at(scenario.distance_m(fixes.position_m)) >= 0
    loops = [
        s for s in observed.loops if scenario.corridor.link_at(np.array(scenario.distance_m(s.station.position_m))) >= 0
    ]
    if not on.all() or len(loops) < len(observed.loops):
        log.note(
            f"Left out {(~on).sum():,} fixes and {len(observed.loops) - len(loops)} stations beyond the corridor's "
            "ends."
        )
    fixes.keep(on)
    if len(fixes):
        groups[PROBE] = Recorded(
            fixes.names, fixes.device, fixes.time_s, scenario.distance_m(fixes.position_m), fixes.speed_m_s
        )
    names, places = pa.array([s.name for s in loops], pa.string()), np.array([s.station.position_m for s in loops])
    for group, reading in _LOOP_GROUPS.items():
        parts = [(i, s.only(np.isfinite(s.readings[reading]))) for i, s in enumerate(loops) if reading in s.readings]
        if any(len(series.end_s) for _, series in parts):
            columns = [(np.full(len(s.end_s), i), s.end_s, s.readings[reading], s.start_s) for i, s in parts]
            sensor, end_s, value, start_s = map(np.concatenate, zip(*columns, strict=True))
            groups[group] = Recorded(names, sensor, end_s, scenario.distance_m(places[sensor]), value, start_s)
    return groups


def _sensor_group(name: str, recorded: Recorded, scenario: Scenario) -> SensorGroup:
    settings, road = scenario.settings, scenario.corridor
    if recorded.start_s is None:
        return SensorGroup(SPEED, healthy_model(settings.probes), make_gate(scenario, settings.probes, True))
    keys, windows, capacity = (
        settings.loops,
        recorded.time_s - recorded.start_s,
        3600 * float(road.capacity_veh_s.max()),
    )
    counting = np.sqrt(
        capacity / 2 * 3600 / max(float(np.median(windows)), settings.time.step_s)
    )  # Poisson, at half capacity
    model, high = {
        LOOP_FLOW: (Gaussian(float(counting), keys.flow_noise), 1.5 * capacity),
        LOOP_SPEED: (Gaussian(keys.speed_noise), 45.0),
        LOOP_DENSITY: (healthy_model(keys), 1000 * float(road.jam_density_veh_m.max())),
    }[name]
    sites = tuple(np.unique(road.link_at(recorded.distance_m[windows > 0])).tolist())
    return SensorGroup(_QUANTITIES[name], model, make_gate(scenario, keys, True, high), sites, float(windows.max()))


def _midnight_s(moment_s: float, zone: str | None) -> float:
    """A scenario's profiles count from the start of the first day."""
    offset = datetime.datetime.fromtimestamp(moment_s, time_zone(zone or "UTC")).utcoffset() or datetime.timedelta()
    return moment_s - (moment_s + offset.total_seconds()) % DAY_S


def _digest(groups: dict[str, Recorded]) -> str:
    digest = hashlib.sha256()
    for name, each in groups.items():
        digest.update(repr((name, each.names.to_pylist())).encode())
        for column in (each.sensor, each.time_s, each.distance_m, each.value, each.start_s):
            digest.update(b"" if column is None else np.ascontiguousarray(column).data)
    return f"sha256:{digest.hexdigest()}"


def _timestamps(zone: str | None, time_s: Array) -> pa.Array:
    return pa.array(np.round(time_s * 1000).astype(np.int64), pa.timestamp("ms", zone))


def _extras(
    scenario: Scenario,
    held: dict[tuple[str, str], Recorded],
    start_s: float,
    interval_s: float,
    updates: int,
    forecast: bool,
    stamp: Any,
    folder: Path,
) -> dict[str, Any]:
    names = {SPEED, f"{SPEED}_p05", f"{SPEED}_p95", *(quantity for _, quantity in held)}
    maps = read_maps([folder / f"{name}.parquet" for name in ("estimate", "forecast")[: 1 + forecast]], names)
    tables = {"travel_time": travel_times(maps, scenario.corridor.length_m)[:updates]}
    seconds = tables["travel_time"]["travel_time_s"].to_numpy()
    keys: dict[str, Any] = {
        "travel_time_s_median": float(np.median(seconds)),
        "travel_time_s_max": float(seconds.max()),
    }
    if held:
        tables["holdout"], keys["holdout"] = holdout.score(held, maps, scenario, start_s, interval_s)
    write_tables(folder, [tables], stamp)
    return keys

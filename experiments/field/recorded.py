"""From recorded files to a job: read them, derive and calibrate a scenario if none is given, and build its filter."""

import functools
import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.field import holdout
from roadfuse.experiments.field.calibration import calibrate
from roadfuse.experiments.field.derive import derive_road, derive_scenario
from roadfuse.experiments.field.feeds import note_gaps, on_corridor, stations_of
from roadfuse.experiments.field.reading.inputs import Inputs, Observed, clock_of
from roadfuse.experiments.field.reading.questions import read_or_ask
from roadfuse.experiments.field.results import add_results
from roadfuse.experiments.field.suspects import faulty_stations, off_their_tracks
from roadfuse.experiments.running.filters import MEASURES, RECORDED_INTERVAL_S, make_setup, recorded_group
from roadfuse.experiments.running.job import Job
from roadfuse.experiments.scenario.scenario import Scenario, scenario_from
from roadfuse.experiments.scenario.settings import Settings, merge, validate
from roadfuse.experiments.units import SYSTEMS, Clock, Units, system_of
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning.series import Series
from roadfuse.sensors.recorded.fixes import Fixes
from roadfuse.sensors.recorded.source import Recorded, RecordedSource, update_of
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.times import DAY_S
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, PROBE

MOST_ROWS = 50_000_000  # of the estimate: updates times links
_MOST_CALIBRATED_FIXES = 300_000
_FORMAT_1_LINK_M = 150.0
_SIMULATION_KEYS = (
    r"world|incidents|attacks|time\.(start|duration)_s|filter\.clean_floor|loops\.count"
    r"|(loops|probes)\.fault(s|_rate|_start_s|_end_s)|probes\.(mode|penetration|every_s|devices|part_way)"
)


@dataclass(frozen=True)
class Request:
    """What is asked of some files. With no `scenario`, one is derived from what the filter is fed. With no `units`,
    they follow the files.
    """

    inputs: Inputs
    scenario: Scenario | None = None
    changes: dict[str, Any] = field(default_factory=dict)
    held_out: Sequence[str] = ()
    forecast_s: float = 0.0
    units: str | None = None

    def read(self, log: ReadLog) -> Observed:
        if idle := [key for key in self.changes if re.match(_SIMULATION_KEYS, key)]:
            log.note(f"Only simulations use {', '.join(idle)}, so that does nothing here.")
        return read_or_ask(_along(self.inputs, self.scenario), log)

    def job(self) -> Job:
        return recorded_job(self, self.read(log := ReadLog()), log)


def given_scenario(given: Scenario | str | Path | None, changes: dict[str, Any]) -> Scenario | None:
    if given is None and (keys := [key for key in changes if key.startswith("corridor")]):
        raise InputError(
            f"--set {keys[0]}: the corridor is derived from the data. To change it, edit the scenario in the results "
            "folder and pass that back."
        )
    return None if given is None else scenario_from(given, changes)


def recorded_job(request: Request, observed: Observed, log: ReadLog, format_1: dict[str, Any] | None = None) -> Job:
    """`format_1` is the identity of work that format 1 began, which goes on with the scenario that was derived then."""
    scenario, changes, clock = request.scenario, request.changes, clock_of(request.inputs, observed)
    places = [series.station.position_m for series in observed.loops]  # where one stands is known, if held out too
    everywhere, whole_span = _extent(places, observed), observed.span_s()
    fed, held = holdout.split(observed, request.held_out)
    span_s = whole_span if format_1 else fed.span_s()
    about: dict[str, Any] = {"units": request.units or system_of(log.files)}
    if not scenario and format_1:
        scenario = _as_format_1_derived(fed, everywhere, format_1, changes)
    elif not scenario:
        scenario, about["left_out_check"] = _calibrated(
            fed, _extent(places, fed), clock, changes, SYSTEMS[about["units"]], log
        )
    timing = _Timing.of(scenario, span_s, request.forecast_s)
    ends = sorted(scenario.position_m(scenario.corridor.edges_m[[0, -1]]))
    if not (groups := on_corridor(fed, scenario, log)):
        raise scenario.error(
            f"no reading is on the corridor, from {ends[0]:.0f} to {ends[1]:.0f} m. Check corridor.origin_m."
        )
    note_gaps(fed, clock.text, log)
    sensors = _sensor_groups(scenario, groups, fed.loops)
    midnight_s = clock.midnight_s(timing.start_s) if clock.dated else 0
    about |= {"outline": observed.line.outline(*ends).round(1).tolist()} if observed.line else {}
    about |= {"dated": clock.dated, "timezone": clock.zone, "notes": log.messages(), "broken_lines": log.broken}
    about |= {"broken_line_count": log.broken_count, "forecast_from_s": timing.end_s if timing.ahead else None}
    kept_out = {
        ("probe" if name == PROBE else "loop", MEASURES[name]): each
        for name, each in on_corridor(held.within(*span_s), scenario, ReadLog()).items()
    }
    updates = timing.updates + timing.ahead
    job = Job(
        scenario,
        make_setup(scenario, sensors, timing.start_s, timing.interval_s, True, midnight_s),
        [RecordedSource(groups, scenario.corridor, timing.start_s, timing.interval_s, updates)],
        updates,
        ("hindsight", "uncorrected", "travel_time", *["forecast"] * bool(timing.ahead), *["holdout"] * bool(kept_out)),
        [*scenario.files, *request.inputs.files()],
        simulated=False,
        forecast_updates=timing.ahead,
        counted=bool(groups.keys() & {LOOP_FLOW, LOOP_DENSITY}) and scenario.settings.filter.feed in ("all", "loops"),
        inputs={
            "data": _digest(groups),
            "holdout": list(request.held_out),
            "updates": timing.updates,
            "forecast": timing.ahead,
        },
        about=about,
        suspects=log.suspects,
        stamp=functools.partial(_timestamps, clock.zone) if clock.dated else None,
    )
    return replace(job, extras=functools.partial(add_results, job, kept_out, clock.text))


@dataclass(frozen=True)
class _Timing:
    """The updates that hold the data, and those `ahead` of them."""

    start_s: float
    interval_s: float
    updates: int
    ahead: int

    @staticmethod
    def of(scenario: Scenario, span_s: tuple[float, float], forecast_s: float) -> "_Timing":
        if scenario.settings.filter.feed == "clean":
            raise scenario.error("filter.feed is clean, which needs a simulation's labels. Set it to all.")
        if (interval_s := scenario.settings.time.interval_s or RECORDED_INTERVAL_S) > DAY_S:
            raise scenario.error(f"time.interval_s is {interval_s:g}. Give at most a day, {DAY_S}.")
        start_s = float(np.floor(span_s[0] / interval_s) * interval_s)
        if (rows := (span_s[1] - start_s + forecast_s) / interval_s * scenario.corridor.links) > MOST_ROWS:
            raise InputError(
                f"The estimate would have {rows:,.0f} rows, and the limit is {MOST_ROWS:,}. Raise --interval, or "
                "choose a part with --since and --until."
            )
        updates = int(update_of(np.array(span_s[1:]), start_s, interval_s)[0]) + 1
        return _Timing(start_s, interval_s, updates, int(np.ceil(forecast_s / interval_s)))

    @property
    def end_s(self) -> float:
        return self.start_s + self.updates * self.interval_s

    def known_s(self, time_s: Array) -> Array:
        """The end of the update that holds each time."""
        return self.start_s + (update_of(time_s, self.start_s, self.interval_s) + 1) * self.interval_s


def _along(inputs: Inputs, scenario: Scenario | None) -> Inputs:
    if not scenario:
        return inputs
    sign = 1 if scenario.settings.corridor.direction == "increasing" else -1
    if inputs.direction == -sign:
        raise scenario.error("its corridor.direction is not that of --direction. Leave the flag out, or edit the file.")
    return replace(inputs, direction=sign)


def _extent(places: list[float], observed: Observed) -> tuple[float, float]:
    ends = [observed.fixes.position_m.min(), observed.fixes.position_m.max()] if len(observed.fixes) else []
    return min(places + ends), max(places + ends)


def _calibrated(
    fed: Observed, extent_m: tuple[float, float], clock: Clock, changes: dict[str, Any], units: Units, log: ReadLog
) -> tuple[Scenario, dict[str, Any] | None]:
    """The derived scenario, fitted to the sensors that look sound, and its check. The user's `changes` stand."""
    faulty = faulty_stations(fed.loops)
    for name, fault in faulty.items():
        log.suspects.setdefault(name, fault)
        log.note(f"Station {name} looks {fault} beside its neighbours, and is marked as faulty in the scenario.")
    sound = replace(
        fed, loops=[series for series in fed.loops if series.name not in faulty], fixes=_sound_fixes(fed.fixes)
    )
    listed = {"stations": [station.model_dump() for station in stations_of(fed.loops, faulty)]}
    scenario = derive_scenario(sound, extent_m, listed | changes, units, log)
    timing = _Timing.of(scenario, fed.span_s(), 0)
    reports = {
        name: _believable(each.reports(scenario.corridor))
        for name, each in on_corridor(sound, scenario, ReadLog()).items()
    }
    keys, check = calibrate(scenario, reports, timing.known_s)
    keys |= {
        "time.start_s": timing.start_s,
        "time.midnight_s": clock.midnight_s(timing.start_s) if clock.dated else 0,
    }
    if check:
        log.note(
            f"At a sensor left out, the error of speed was {units.speed.text(check['error_m_s'])}, against "
            f"{units.speed.text(check['smoothing_error_m_s'])} for plain smoothing "
            f"({check['readings']:,} readings, each sensor in turn)."
        )
    return scenario.changed(keys | changes), check


def _sound_fixes(fixes: Fixes) -> Fixes:
    """A copy with a bounded number of them, and none from a device that its own track belies."""
    sound = replace(fixes)
    sound.keep(sound.device % (1 + len(sound) // _MOST_CALIBRATED_FIXES) == 0)
    if not (belied := off_their_tracks(sound)[sound.device]).all():
        sound.keep(~belied)
    return sound


def _believable(reports: Reports) -> Reports:
    """An exact zero may be a fault, and calibration can do without the true ones."""
    return reports.take(np.flatnonzero(reports.value > 0))


def _as_format_1_derived(
    fed: Observed, extent_m: tuple[float, float], identity: dict[str, Any], changes: dict[str, Any]
) -> Scenario:
    """Its identity has the settings but only digests of the tables. The road is made again, for those to check."""
    keys = {name: value for name, value in identity.items() if name in Settings.model_fields}
    tables = dict.fromkeys(("corridor.links", "corridor.demand", "corridor.splits"))
    settings = validate(merge(keys, tables | changes), "the stored scenario")
    return Scenario(settings, derive_road(fed, extent_m, _FORMAT_1_LINK_M, SYSTEMS["metric"], ReadLog())[0])


def _sensor_groups(scenario: Scenario, groups: dict[str, Recorded], loops: Sequence[Series]) -> dict[str, SensorGroup]:
    """A scenario of a real road has all of them, as its live filter does. Any other has those that report."""
    if scenario.settings.recorded:
        known = scenario.settings.stations
        listed = {(each.position_m, each.interval_s) for each in known}
        stations = [*known, *(each for each in stations_of(loops) if (each.position_m, each.interval_s) not in listed)]
        return {name: recorded_group(scenario, name, stations) for name in MEASURES}
    reporting = {
        name: set(each.names.take(np.unique(each.sensor)).to_pylist()) for name, each in groups.items() if name != PROBE
    }
    return {
        name: recorded_group(scenario, name, stations_of([s for s in loops if s.name in reporting.get(name, ())]))
        for name in groups
    }


def _digest(groups: dict[str, Recorded]) -> str:
    digest = hashlib.sha256()
    for name, each in groups.items():
        digest.update(repr((name, each.names.to_pylist())).encode())
        for column in (each.sensor, each.time_s, each.distance_m, each.value, each.start_s):
            digest.update(b"" if column is None else np.ascontiguousarray(column).data)
    return f"sha256:{digest.hexdigest()}"


def _timestamps(zone: str | None, time_s: Array) -> pa.Array:
    return pa.array(np.round(time_s * 1000).astype(np.int64), pa.timestamp("ms", zone))

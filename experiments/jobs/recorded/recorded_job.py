"""From recorded files to a job: read them, derive and calibrate a scenario if none is given, and build its filter."""

import json
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from roadfuse.experiments.jobs.recorded import holdout
from roadfuse.experiments.jobs.recorded.assembling import Placed, Timing, assembled
from roadfuse.experiments.jobs.recorded.calibrating import calibrate
from roadfuse.experiments.jobs.recorded.derive import derive_road, derive_scenario
from roadfuse.experiments.jobs.recorded.disputed_fixes import disputed_fixes, driver_spread
from roadfuse.experiments.jobs.recorded.feeds import note_gaps, on_corridor, ramp_reports, reading_keys, stations_of
from roadfuse.experiments.jobs.recorded.resuming import Earlier
from roadfuse.experiments.jobs.recorded.suspects import faulty_stations, off_their_tracks
from roadfuse.experiments.results.ahead import steps_of
from roadfuse.experiments.runner.job import Job
from roadfuse.experiments.scenario.parts import separated
from roadfuse.experiments.scenario.scenario import Scenario, scenario_from
from roadfuse.experiments.units import SYSTEMS, Clock, Units, system_of
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.inputs import Inputs, Observed
from roadfuse.sensors.files.questions import read_or_ask
from roadfuse.sensors.files.ramps import read_ramps
from roadfuse.sensors.files.recorded import Recorded
from roadfuse.sensors.files.text.log import ReadLog

_MOST_CALIBRATED_FIXES = 300_000
_SIMULATION_KEYS = (
    r"world|incidents|attacks|time\.(start|duration)_s|filter\.clean_floor|loops\.(count|positions_m)"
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
    ahead_s: Sequence[float] = ()
    network: str | None = None  # STATIONS, or a path

    def __post_init__(self) -> None:
        history = self.scenario.history if self.scenario else None
        if self.inputs.ramps and not history:
            raise InputError("--ramps needs a scenario that knows the ramps. Make one with `roadfuse learn --ramps`.")
        if self.inputs.ramps and self.is_network:
            raise InputError("--ramps: on a network, only `learn` uses the ramps' counts. Leave the flag out.")
        steps_of(self.ahead_s, history)
        if self.network and self.scenario:
            raise InputError("--network makes a scenario, and one was given. Leave out one of the two.")

    @property
    def is_network(self) -> bool:
        return bool(self.network or (self.scenario and self.scenario.road_names))

    def read(self, log: ReadLog) -> Observed:
        if idle := [key for key in self.changes if re.match(_SIMULATION_KEYS, key)]:
            log.note(f"Only simulations use {', '.join(idle)}, so that does nothing here.")
        observed = read_or_ask(inputs := _along(self.inputs, self.scenario), log)
        if self.scenario and (self.scenario.settings.ramps or inputs.ramps):
            return replace(observed, ramps=read_ramps(inputs, observed, log))
        return observed

    def identity(self) -> dict[str, Any]:
        """The user's own inputs and flags. A scenario that is derived from them is no part of it."""
        changes = json.loads(json.dumps(self.changes, default=repr))
        asked = {"holdout": self.held_out, "forecast_s": self.forecast_s, "derived": not self.scenario}
        asked |= {"ahead_s": list(self.ahead_s), "network": self.network}
        asked |= {} if self.scenario else {"set": {key: changes[key] for key in changes.keys() - {"name"}}}
        given = self.scenario.identity() if self.scenario else changes
        return given | {"command": "estimate", "inputs": self.inputs.identity() | asked}

    def job(self) -> Job:
        return recorded_job(self, self.read(log := ReadLog()), log)


def given_scenario(given: Scenario | str | Path | None, changes: dict[str, Any]) -> Scenario | None:
    if given is None and (keys := [key for key in changes if key.startswith("corridor")]):
        raise InputError(
            f"--set {keys[0]}: the corridor is derived from the data. To change it, edit the scenario in the results "
            "folder and pass that back."
        )
    return None if given is None else scenario_from(given, changes)


def recorded_job(request: Request, observed: Observed, log: ReadLog, earlier: Earlier | None = None) -> Job:
    """With no scenario in the request, that of the `earlier` work is taken, and failing that one is derived."""
    scenario, clock = request.scenario, Clock.of_data(observed)
    places = [series.station.position_m for series in observed.loops]  # where one stands is known, if held out too
    everywhere, whole_span = extent_of(places, observed), observed.span_s()
    fed, held = holdout.split(observed, request.held_out)
    span_s = whole_span if earlier and earlier.version == 1 else fed.span_s()
    about: dict[str, Any] = {"units": request.units or system_of(log.files)}
    if (
        not scenario
        and earlier
        and (scenario := _as_derived_earlier(earlier, fed, (everywhere, extent_of(places, fed))))
    ):
        about |= {key: earlier.stored[key] for key in earlier.stored.keys() & {"left_out_check"}}
        scenario = replace(scenario, parts=separated(request.changes)[1])
        note_faulty_stations(fed, log)
    elif not scenario:
        units = SYSTEMS[about["units"]]
        changes = reading_keys(observed, request.inputs.hints.timezone, log) | request.changes
        scenario, about["left_out_check"] = _calibrated(fed, extent_of(places, fed), clock, changes, units, log)
    scenario = on_clock(scenario, clock, log)
    ends = sorted(scenario.position_m(scenario.corridor.edges_m[[0, -1]]))
    if not (groups := on_corridor(fed, scenario, log)):
        raise scenario.error(
            f"no reading is on the corridor, from {ends[0]:.0f} to {ends[1]:.0f} m. Check corridor.origin_m."
        )
    note_gaps(fed, clock.text, log)
    about |= {"outline": observed.line.outline(*ends).round(1).tolist()} if observed.line else {}
    kept_out = on_corridor(held.within(*span_s), scenario, ReadLog())
    placed = Placed(
        groups | ramp_reports(fed, scenario, log),
        kept_out,
        stations_of(fed.loops),
        span_s,
        fed.fixes.sources is not None,
    )
    return assembled(request, scenario, placed, clock, about, log, earlier)


def _along(inputs: Inputs, scenario: Scenario | None) -> Inputs:
    if not scenario:
        return inputs
    zone = inputs.hints.timezone or (scenario.settings.reading.timezone if scenario.history else None)
    inputs = replace(inputs, hints=replace(inputs.hints, timezone=zone))
    if scenario.road_names:
        return inputs
    sign = 1 if scenario.settings.corridor.direction == "increasing" else -1
    if inputs.direction == -sign:
        raise scenario.error("its corridor.direction is not that of --direction. Leave the flag out, or edit the file.")
    return replace(inputs, direction=sign)


def on_clock(scenario: Scenario, clock: Clock, log: ReadLog) -> Scenario:
    """Days that were learned with no zone were on the local clock, whatever that is."""
    if not scenario.history:
        return scenario
    for lack in scenario.settings.history.lacks:
        log.note(f"Of the past days: {lack}")
    if not clock.dated:
        log.note("The times have no date, so they are taken to count from the start of a Monday.")
    return scenario.changed({"reading.timezone": scenario.settings.reading.timezone or clock.zone})


def extent_of(places: list[float], observed: Observed) -> tuple[float, float]:
    ends = [observed.fixes.position_m.min(), observed.fixes.position_m.max()] if len(observed.fixes) else []
    return min(places + ends), max(places + ends)


def _calibrated(
    fed: Observed, extent_m: tuple[float, float], clock: Clock, changes: dict[str, Any], units: Units, log: ReadLog
) -> tuple[Scenario, dict[str, Any] | None]:
    """The derived scenario, fitted to the sensors that look sound and are not disputed, and its check.
    The user's `changes` stand.
    """
    sound, faulty, spread = sound_part(fed, log)
    listed = {"stations": [station.model_dump() for station in stations_of(fed.loops, faulty)]} | spread
    scenario = derive_scenario(sound, extent_m, listed | changes, units, log)
    return with_calibration(scenario, on_corridor(sound, scenario, ReadLog()), fed.span_s(), clock, changes)


def sound_part(fed: Observed, log: ReadLog) -> tuple[Observed, dict[str, str], dict[str, Any]]:
    """What can be fitted to; the faulty stations; and the key of the drivers' spread, if there are devices."""
    sound = _sound(fed, faulty := note_faulty_stations(fed, log))
    if not len(fixes := sound.fixes):
        return sound, faulty, {}
    spread_m_s = driver_spread(fixes, fed.direction)
    if not (disputed := disputed_fixes(fixes, fed.direction, spread_m_s)).all():
        fixes.keep(~disputed)
    return sound, faulty, {"probes.spread_m_s": spread_m_s}


def with_calibration(
    scenario: Scenario, sound: dict[str, Recorded], span_s: tuple[float, float], clock: Clock, changes: dict[str, Any]
) -> tuple[Scenario, dict[str, Any] | None]:
    start_s = Timing.of(scenario, span_s, 0).start_s
    keys, check = calibrate(scenario, sound, span_s[0])
    keys |= {"time.start_s": start_s, "time.midnight_s": clock.midnight_s(start_s) if clock.dated else 0}
    return scenario.changed(keys | changes), check


def note_faulty_stations(fed: Observed, log: ReadLog) -> dict[str, str]:
    for name, fault in (faulty := faulty_stations(fed.loops)).items():
        log.suspects.setdefault(name, fault)
        log.note(f"Station {name} looks {fault} beside its neighbours, and is marked as faulty in the scenario.")
    return faulty


def _sound(fed: Observed, faulty: Collection[str]) -> Observed:
    """Without the faulty stations, with a bounded number of fixes, and none that contradict their own track."""
    sound = replace(fed.fixes)
    sound.keep(sound.device % (1 + len(sound) // _MOST_CALIBRATED_FIXES) == 0)
    if not (off := off_their_tracks(sound)[sound.device]).all():
        sound.keep(~off)
    return replace(fed, loops=[series for series in fed.loops if series.name not in faulty], fixes=sound)


def _as_derived_earlier(earlier: Earlier, fed: Observed, extents_m: Sequence[tuple[float, float]]) -> Scenario | None:
    """Where only the settings were stored, the road is made again as that format made it, from its own extent."""
    if not (settings := earlier.old_settings()):
        return earlier.scenario()
    data = fed if earlier.version == 1 else _sound(fed, faulty_stations(fed.loops))
    road, origin_m = derive_road(
        data, extents_m[earlier.version - 1], SYSTEMS["metric"], ReadLog(), earlier.version == 1
    )
    return Scenario(settings, road) if abs(origin_m - settings.corridor.origin_m) <= 1 else None

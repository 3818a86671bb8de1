"""A scenario from the readings alone: its roads, fitted to the sensors that look sound and are not disputed."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.jobs.recorded.calibrating import calibrate
from roadfuse.experiments.jobs.recorded.derive import extent_of, for_recorded_data
from roadfuse.experiments.jobs.recorded.derive_network import STATIONS, Surveyed, derive_network
from roadfuse.experiments.jobs.recorded.disputed_fixes import disputed_fixes, driver_spread, report_noise
from roadfuse.experiments.jobs.recorded.feeds import groups_on, matched, reading_keys, stations_of
from roadfuse.experiments.jobs.recorded.fit_network import fitted_to_loops
from roadfuse.experiments.jobs.recorded.request import Request, Roads, time_span_s
from roadfuse.experiments.jobs.recorded.suspects import faulty_stations, off_their_tracks
from roadfuse.experiments.jobs.recorded.timing import Timing
from roadfuse.experiments.scenario.network_import import import_network
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import Clock, Units
from roadfuse.fusion.errors import user_path
from roadfuse.sensors.files.cleaning.far_fixes import near_loops
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.text.log import ReadLog

_MOST_CALIBRATED_FIXES = 300_000
_GAP_M, _MARGIN_M = 3000.0, 10_000.0


def derived_scenario(
    request: Request, roads: Roads, fed: Roads, clock: Clock, units: Units, log: ReadLog
) -> tuple[Scenario, dict[str, Any] | None]:
    """And its check at a sensor left out. Of what is held out from the `fed` readings, only places are used: those of
    stations and, on a network, those of devices. The user's changes stand.
    """
    if request.network in (None, STATIONS):
        fed = {name: _near_stations(each, log) for name, each in fed.items()}
    faulty = {name: note_faulty_stations(each, log) for name, each in fed.items()}
    sound = {name: sound_readings(each, faulty[name]) for name, each in fed.items()}
    spreads = [_drop_disputed(each) for each in sound.values() if len(each.fixes)]
    keys = reading_keys(roads.get(None), request.inputs.hints.timezone, log)
    if spreads:
        keys["probes.spread_m_s"], keys["probes.noise"] = np.max(spreads, axis=0).tolist()
    if request.network in (None, STATIONS):
        surveyed = {
            name: Surveyed(sound[name], each.loops, extent_of(each.loops, (each if name else fed[name]).fixes))
            for name, each in roads.items()
        }
        road, axes = derive_network(surveyed, request.inputs, log, units)
    else:
        road, axes = _imported(Path(str(request.network)), request.changes, sound, log), {}
    listed = {name: (each.loops, faulty[name]) for name, each in fed.items()}
    on_roads = matched(for_recorded_data(road, axes), listed, ReadLog())
    keys["stations"] = [station.model_dump() for name, each in on_roads for station in stations_of(*each, name)]
    scenario, span_s = for_recorded_data(road, axes | keys | request.changes), time_span_s(fed.values())

    start_s = Timing.of(scenario, span_s, 0).start_s
    keys, check = calibrate(scenario, groups_on(scenario, matched(scenario, sound, ReadLog()), ReadLog()), span_s[0])
    keys |= {"time.start_s": start_s, "time.midnight_s": clock.day_start_s(start_s)}
    return scenario.changed(keys | request.changes), check


def _near_stations(fed: Observed, log: ReadLog) -> Observed:
    """Without the fixes that would stretch the road far beyond its stations."""
    fixes, places_m = replace(fed.fixes), np.array([each.station.position_m for each in fed.loops])
    if not (near := near_loops(fixes.position_m, places_m, _GAP_M, _MARGIN_M)).all():
        log.note(
            f"The road does not reach to {np.sum(~near):,} fixes that lie far beyond the stations. To use them, "
            "lengthen it in the scenario in the results folder, and pass that back."
        )
        fixes.keep(near)
    return replace(fed, fixes=fixes)


def note_faulty_stations(fed: Observed, log: ReadLog) -> dict[str, str]:
    for name, fault in (faulty := faulty_stations(fed.loops)).items():
        log.suspects.setdefault(name, fault)
        log.note(f"Station {name} looks {fault} beside its neighbours, and is marked as faulty in the scenario.")
    return faulty


def sound_readings(fed: Observed, faulty: Collection[str]) -> Observed:
    """Without ramps and faulty stations, with a bounded number of fixes, and none that contradict their own track."""
    fixes = replace(fed.fixes)
    fixes.keep(fixes.device % (1 + len(fixes) // _MOST_CALIBRATED_FIXES) == 0)
    if not (off := off_their_tracks(fixes)[fixes.device]).all():
        fixes.keep(~off)
    return replace(fed, loops=[series for series in fed.loops if series.name not in faulty], fixes=fixes, ramps={})


def _drop_disputed(road: Observed) -> tuple[float, float]:
    """Returns the spread between its drivers, and the noise of their reports."""
    spread_m_s, noise = driver_spread(road.fixes, road.direction), report_noise(road.fixes)
    if not (disputed := disputed_fixes(road.fixes, road.direction, spread_m_s, noise)).all():
        road.fixes.keep(~disputed)
    return spread_m_s, noise


def _imported(path: Path, changes: dict[str, Any], sound: Roads, log: ReadLog) -> Road:
    scenario = for_recorded_data(import_network(user_path(path), log).road, changes)
    if not (loops := [(series, road) for road, each in matched(scenario, sound, ReadLog()) for series in each.loops]):
        return scenario.road
    log.note("Where the loops show them, free speeds, demands and splits are fitted to the loops instead.")
    links = np.array([scenario.link_at(each.station.position_m, road) for each, road in loops])
    return fitted_to_loops(scenario.road, [each for each, _ in loops], links)

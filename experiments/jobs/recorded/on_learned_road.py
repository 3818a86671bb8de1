"""Recorded data on a learned road: its stations as the learned ones, and what the past days can say of it."""

from collections.abc import Sequence
from dataclasses import replace

from roadfuse.experiments.job import Output
from roadfuse.experiments.results.ahead import Forecaster, ahead_output
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import Clock
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.known_stations import KnownStations
from roadfuse.sensors.files.text.log import ReadLog

_ByRoad = list[tuple[str | None, Observed]]  # the readings of each road, under the scenario's name for it
_NOT_LEARNED = "They count in the estimate, but not in the stations' forecasts. Learn the road again to take them in."


def note_lacks(scenario: Scenario, clock: Clock, log: ReadLog) -> None:
    for lack in scenario.settings.history.lacks:
        log.note(f"Of the past days: {lack}")
    if not clock.dated:
        log.note("The times have no date, so they are taken to count from the start of a Monday.")


def with_learned_names(scenario: Scenario, roads: _ByRoad, log: ReadLog) -> _ByRoad:
    """A station that is one of the scenario's takes that name. Any other that has such a name gives it up."""
    known, renamed = KnownStations(scenario.settings.stations, scenario.road_like), []
    learned, new = {each.name for each in scenario.settings.stations}, dict[str, str]()
    for road, observed in roads:
        matches = known.match({each.name: each.station.position_m for each in observed.loops}, road or "")
        for note in matches.notes(_NOT_LEARNED):
            log.note(note)
        new |= {each.name: f"{each.name} (moved)" for each in observed.loops if each.name in learned}
        new |= {name: station.name for name, station in matches.found.items()}
        loops = [replace(each, name=new.get(each.name, each.name)) for each in observed.loops]
        renamed.append((road, replace(observed, loops=loops)))
    log.suspects = {new.get(name, name): fault for name, fault in log.suspects.items()}
    return renamed


def forecast_outputs(
    scenario: Scenario, roads: _ByRoad, ahead_s: Sequence[float], log: ReadLog
) -> list[Output[Scenario]]:
    """With loops that are all unknown, the stations' forecasts would be the usual day whatever the loops read."""
    if not (forecaster := Forecaster.of(scenario, ahead_s)):
        return []
    read = {series.name for _, observed in roads for series in observed.loops}
    heard = not read.isdisjoint(forecaster.history.names)
    if read and not heard:
        log.note("None of the stations is a learned one, so there is no forecast and no comparison with the usual day.")
        return []
    return [ahead_output(forecaster, heard)]

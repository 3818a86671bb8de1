"""The scenario of a learned road or network: all but its trees."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from roadfuse.experiments.jobs.learned.joined_roads import joined_roads
from roadfuse.experiments.jobs.learned.learned_road import learned_road, spread_keys
from roadfuse.experiments.jobs.learned.station_health import PastRoad
from roadfuse.experiments.jobs.recorded.calibrating import calibrate
from roadfuse.experiments.jobs.recorded.derive import for_recorded_data
from roadfuse.experiments.jobs.recorded.derive_network import Surveyed, derive_network
from roadfuse.experiments.jobs.recorded.feeds import groups_on, reading_keys, stations_of
from roadfuse.experiments.jobs.recorded.request import time_span_s
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.fusion.traffic.corridor import DAY_S, Corridor
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.log import ReadLog

# The filter must follow unusual days too. It is surer of itself than with no past days, but not that much better.
_FILTER_KEYS = {"drift.upstream_sd": 0.2, "drift.capacity_slack": 0.2, "correction.filter_weight": 0.5}


def learned_scenario(
    roads: Sequence[PastRoad], inputs: Inputs, changes: dict[str, Any], log: ReadLog
) -> tuple[Scenario, dict[str, Any] | None]:
    """And its check at a station left out."""
    first, surveyed = roads[0], {each.name: _surveyed(each) for each in roads}
    keys = reading_keys(None if first.name else first.days.sample, first.days.clock.zone, log)
    keys |= {"name": f"A {'network' if first.name else 'road'} learned from past days", "time.duration_s": float(DAY_S)}
    keys["stations"] = [station for each in roads for station in _stations(each)]
    tables, axes = derive_network(surveyed, inputs, log)
    base = for_recorded_data(tables, axes | keys | changes)
    own, ramps = zip(*(learned_road(base.alone(number), *each[1:]) for number, each in enumerate(roads)), strict=True)
    scenario = replace(base, road=joined_roads(tables, own) if first.name else own[0])
    keys = _simulated_loops(base, roads) | {"ramps": _counted_ramps(scenario.corridor, ramps)}
    keys |= {"noise.unknown_ramps": 0.0, "drift.unknown_ramps_sd": base.settings.noise.unknown_ramps}
    scenario = scenario.changed(keys | _spreads(roads, own) | _FILTER_KEYS | changes)
    sound = {name: each.sound for name, each in surveyed.items()}
    fitted, check = calibrate(scenario, groups_on(scenario, sound.items(), ReadLog()), time_span_s(sound.values())[0])
    return scenario.changed(fitted | changes), check


def _simulated_loops(scenario: Scenario, roads: Sequence[PastRoad]) -> dict[str, list[Any]]:
    """They stand where the stations do, with at most one on a link."""
    positions_m, names = [], []
    for road in roads:
        _, apart = np.unique(scenario.link_at(road.days.position_m, road.name), return_index=True)
        positions_m += road.days.position_m[apart].tolist()
        names += [road.name for _ in apart if road.name]
    return {"loops.positions_m": positions_m, "loops.roads": names}


def _counted_ramps(whole: Corridor, by_road: Sequence[list[dict[str, Any]]]) -> list[dict[str, Any]]:
    """Those whose counts a filter can use: with a name of their own, and not mixed with a junction's traffic."""
    ramps = [
        ramp | {"link": ramp["link"] + links.start}
        for links, own in zip(whole.roads, by_road, strict=False)
        for ramp in own
    ]
    names, junctions = (
        Counter(ramp["name"] for ramp in ramps),
        np.setdiff1d(np.arange(whole.links), [*whole.inner, *whole.sources]),
    )
    usable = np.setdiff1d([*whole.entries, *whole.exits], [*junctions, *(junctions + 1)])
    return [ramp for ramp in ramps if names[ramp["name"]] == 1 and ramp["link"] in usable]


def _faulty(road: PastRoad) -> dict[str, int]:
    """The stations whose speeds are wrong, and the day since which they have been."""
    faults = zip(road.days.stations, road.found.faults, strict=True)
    return {station.name: fault.since for station, fault in faults if fault and fault.of_speed}


def _surveyed(road: PastRoad) -> Surveyed:
    days = road.days
    named = {each.name for each in days.stations} - _faulty(road).keys()
    sound = replace(days.sample, loops=[each for each in days.sample.loops if each.name in named] or days.sample.loops)
    return Surveyed(sound, days.stations, (float(days.position_m.min()), float(days.position_m.max())))


def _stations(road: PastRoad) -> list[dict[str, Any]]:
    faulty = _faulty(road)
    return [
        each.model_dump() | ({"faulty_since_s": road.days.start_s(faulty[each.name])} if faulty.get(each.name) else {})
        for each in stations_of(road.days.stations, faulty, road.name)
    ]


def _spreads(roads: Sequence[PastRoad], own: Sequence[Road]) -> dict[str, float]:
    """The median of the roads' own."""
    found = [spread_keys(road.found, road.usual, tables) for road, tables in zip(roads, own, strict=True)]
    return {key: round(float(np.median([each[key] for each in found])), 3) for key in found[0]}

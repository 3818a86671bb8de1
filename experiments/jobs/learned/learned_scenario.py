"""The scenario of a learned road or network: all but its trees."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from roadfuse.experiments.jobs.learned.joined_roads import joined_roads
from roadfuse.experiments.jobs.learned.learned_road import learned_road, spread_keys
from roadfuse.experiments.jobs.learned.station_health import PastRoad
from roadfuse.experiments.jobs.recorded.calibrating import calibrate
from roadfuse.experiments.jobs.recorded.derive import derive_scenario, for_recorded_data
from roadfuse.experiments.jobs.recorded.derive_network import Surveyed, derive_network, span_of
from roadfuse.experiments.jobs.recorded.feeds import on_corridor, reading_keys, stations_of
from roadfuse.experiments.jobs.recorded.network_job import groups_on
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import SYSTEMS
from roadfuse.fusion.traffic.corridor import DAY_S
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.log import ReadLog

# The filter must follow unusual days too. It is surer of itself than with no past days, but not that much better.
_FILTER_KEYS = {"drift.upstream_sd": 0.2, "drift.capacity_slack": 0.2, "correction.filter_weight": 0.5}


def learned_scenario(
    roads: Sequence[PastRoad], inputs: Inputs, changes: dict[str, Any], log: ReadLog
) -> tuple[Scenario, dict[str, Any] | None]:
    """And its check at a station left out."""
    first, surveyed = roads[0], {str(each.name): _surveyed(each) for each in roads}
    keys = reading_keys(None if first.name else first.days.sample, first.days.clock.zone, log)
    keys |= {"name": f"A {'network' if first.name else 'road'} learned from past days", "time.duration_s": float(DAY_S)}
    keys["stations"] = [station for each in roads for station in _stations(each)]
    if first.name:
        tables, axes = derive_network(surveyed, inputs, log)
        base = for_recorded_data(tables, axes | keys | changes)
        own = [learned_road(base.alone(number), *each[1:])[0] for number, each in enumerate(roads)]
        scenario, keys = (
            replace(base, road=joined_roads(tables, own)),
            {"loops.count": min(len(keys["stations"]), tables.corridor.links)},
        )
        groups = groups_on(
            {name: each.sound for name, each in surveyed.items()}, {n: n for n in surveyed}, scenario, ReadLog()
        )
    else:
        ((sound, _, extent_m),) = surveyed.values()
        base = derive_scenario(sound, extent_m, keys | changes, SYSTEMS["metric"], ReadLog())
        tables, ramps = learned_road(base, *first[1:])
        _, apart = np.unique(base.link_at(first.days.position_m), return_index=True)
        scenario, own = replace(base, road=tables), [tables]
        keys, groups = (
            {"ramps": ramps, "loops.positions_m": first.days.position_m[apart].tolist()},
            on_corridor(sound, scenario, ReadLog()),
        )
    keys |= {"noise.unknown_ramps": 0.0, "drift.unknown_ramps_sd": base.settings.noise.unknown_ramps}
    scenario = scenario.changed(keys | _spreads(roads, own) | _FILTER_KEYS | changes)
    fitted, check = calibrate(scenario, groups, span_of([each.sound for each in surveyed.values()])[0])
    return scenario.changed(fitted | changes), check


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

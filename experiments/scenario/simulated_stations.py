"""Where a scenario's simulated loops stand."""

from collections.abc import Sequence

import numpy as np

from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import LoopKeys, StationKeys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.worlds.simulated_loops import evenly_spaced, loop_names


def loop_stations(scenario: Scenario, interval_s: float) -> list[StationKeys]:
    """The loops as the stations of a real road, each in the middle of its link."""
    road, links = scenario.corridor, loop_links(scenario)
    return [
        StationKeys(
            name=name,
            road=scenario.roads[road.network.road[link] if road.network else 0],
            position_m=scenario.position_m(road.centres_m[link]),
            interval_s=interval_s,
            lanes=scenario.road.links["lanes"][link],
        )
        for name, link in zip(loop_names(links), links, strict=True)
    ]


def loop_links(scenario: Scenario) -> Array:
    """The link of each loop, rising."""
    keys, links = scenario.settings.loops, scenario.corridor.links
    if keys.positions_m is None:
        if keys.count > links and keys.count != LoopKeys().count:  # the default shrinks to fit
            raise scenario.error(f"loops.count is {keys.count}. Give at most one for each of the {links} links.")
        return evenly_spaced(min(keys.count, links), links)
    roads = _loop_roads(scenario, len(keys.positions_m))
    at = np.array([scenario.link_at(*place) for place in zip(keys.positions_m, roads, strict=True)], np.int64)
    for road, link in zip(roads, at, strict=True):
        if link < 0 or (at == link).sum() > 1:
            (low, high), key = scenario.ends_m(road), f"loops.positions_m on {road}" if road else "loops.positions_m"
            raise scenario.error(f"{key} must lie from {low:.0f} to {high:.0f}, with at most one on a link.")
    return np.sort(at)


def _loop_roads(scenario: Scenario, count: int) -> Sequence[str | None]:
    given = scenario.settings.loops.roads
    if unknown := [name for name in given if name not in scenario.roads]:
        fix = f"Choose from: {', '.join(scenario.road_names[:12])}" if scenario.road_names else "Take the key out"
        raise scenario.error(f"loops.roads names {unknown[0]!r}, which is no road of the links. {fix}.")
    if not given and len(scenario.roads) == 1:
        return scenario.roads * count
    if len(given) != count:
        raise scenario.error(f"loops.roads has {len(given)} names. Give the road of each of the {count} positions.")
    return given

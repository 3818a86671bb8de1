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
    roads: Sequence[str | None] = keys.roads or scenario.roads[:1] * len(keys.positions_m)
    if (
        len(roads) != len(keys.positions_m)
        or not set(roads) <= set(scenario.roads)
        or (len(scenario.roads) > 1 and not keys.roads)
    ):
        raise scenario.error("loops.roads must name a network's road for each of loops.positions_m, and only there.")
    at = np.array([scenario.link_at(*place) for place in zip(keys.positions_m, roads, strict=True)], np.int64)
    for road, link in zip(roads, at, strict=True):
        if link < 0 or (at == link).sum() > 1:
            low, high = scenario.ends_m(road)
            raise scenario.error(
                f"loops.positions_m must lie from {low:.0f} to {high:.0f}, with at most one on a link."
            )
    return np.sort(at)

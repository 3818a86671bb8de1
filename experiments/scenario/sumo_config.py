"""A user's own SUMO configuration, with the edges of its network placed on the scenario's links."""

import numpy as np

from roadfuse.experiments.scenario.network_import import freeway_roads
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import WorldKeys
from roadfuse.sensors.files.networks.sumo_configuration import Configuration, read_configuration
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.worlds.sumo.sumo_roads import ConfiguredRoad
from roadfuse.sensors.worlds.sumo.sumo_world import Stretch

_BUILT_ONLY = ("capacity", "free_speed", "spread", "trucks")
_LENGTH_SHARE, _LENGTH_M = 0.05, 150.0  # by which a stretch may differ: `import` lengthens the shortest


def configured_road(scenario: Scenario) -> ConfiguredRoad:
    """A network must have the configuration's freeways and ramps, as `import` makes them. One road is its longest."""
    keys, road, path = scenario.settings.world, scenario.corridor, scenario.sumo_config
    assert path
    for name in _BUILT_ONLY:
        if getattr(keys, name) != getattr(WorldKeys(), name):
            raise scenario.error(f"world.{name} cannot change the vehicles or the road of world.config. Unset one.")
    _require_vehicles(scenario, given := read_configuration(path))
    roads = freeway_roads(given.network, ReadLog())
    if road.network:
        stretches, firsts = [each for own in roads for each in own], np.flatnonzero(road.network.heads)
    else:
        stretches, firsts = [[edge for each in roads[0] for edge in each]], np.zeros(1, np.int64)
    ends_m = [np.cumsum([0, *(edge.length_m for edge in stretch)]) for stretch in stretches]
    lengths_m, given_m = np.add.reduceat(road.length_m, firsts), np.array([each[-1] for each in ends_m])
    if len(given_m) != len(lengths_m) or not np.allclose(given_m, lengths_m, _LENGTH_SHARE, _LENGTH_M):
        raise scenario.error(
            f"its links, {lengths_m.sum():,.0f} m in all, are not the {given_m.sum():,.0f} m of freeway in {path}. "
            f"Make a scenario for it with: roadfuse import {path} --out DIR"
        )
    edges: dict[str, Stretch] = {}
    for stretch, along_m, start_m, length_m in zip(stretches, ends_m, road.edges_m[firsts], lengths_m, strict=True):
        at_m = (start_m + along_m * length_m / along_m[-1]).tolist()
        edges |= {edge.id: Stretch(*at_m[at : at + 2]) for at, edge in enumerate(stretch)}
    return ConfiguredRoad(path, edges, keys.demand * given.scale)


def _require_vehicles(scenario: Scenario, given: Configuration) -> None:
    """Refuse what would pass for a day with an empty road."""
    time, path = scenario.settings.time, scenario.sumo_config
    if given.mesoscopic:
        raise scenario.error(f"{path} sets mesosim, whose vehicles have no places on lanes. Take that option out.")
    if time.start_s + time.duration_s <= given.begin_s or (given.end_s and time.start_s >= given.end_s):
        span = f"from {given.begin_s:g} s" + (f" to {given.end_s:g} s" if given.end_s else "")
        raise scenario.error(f"time.start_s is {time.start_s:g}, but {path} runs {span}. Start within that time.")

"""Learned roads as one network, in which each still carries the flows that its own stations count."""

from collections.abc import Sequence

import numpy as np

from roadfuse.experiments.jobs.learned.learned_road import learned_tables
from roadfuse.experiments.scenario.road import UNLISTED, Road
from roadfuse.fusion.forecast.imputing import Profiles
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor

_MOST_SPLIT = 0.9


def joined_roads(derived: Road, learned: Sequence[Road]) -> Road:
    """`derived` has the links and the connectors. Its first roads are the `learned` ones, with their ramps.

    Just past each junction, one more ramp makes good what its connectors took and brought.
    """
    whole, periods = derived.corridor, len(learned[0].corridor.times_s)
    own, limit = np.zeros((periods, whole.links)), np.full((periods, whole.links), np.inf)
    capacity = 3600 * whole.capacity_veh_s
    for links, road in zip(whole.roads, (each.corridor for each in learned), strict=False):
        own[:, links], capacity[links] = _flows(road), 3600 * road.capacity_veh_s
        if road.limited is not None and road.limit_veh_s is not None:
            lowered = road.limit_veh_s < road.capacity_veh_s[road.limited]
            limit[:, links.start + road.limited] = np.where(lowered, 3600 * road.limit_veh_s, np.inf)
    flow, gain = _with_connectors(whole, own, len(learned))
    split = np.minimum(np.maximum(-gain, 0) / np.maximum(np.roll(flow, 1, axis=1), 1), _MOST_SPLIT)
    split[:, whole.exits] = whole.split[0]
    capacity *= np.maximum(flow.max(axis=0) / np.where(own.any(axis=0), own.max(axis=0), capacity), 1)
    table = {name: each for name, each in derived.links.items() if name != UNLISTED}
    plan = Profiles(flow, np.maximum(gain, 0), split, np.maximum(limit + flow - own, 0))
    return learned_tables(table, capacity, plan, whole.sources)


def _flows(road: Corridor) -> Array:
    """`[periods, links]` in veh/h, were nothing held back."""
    gain, kept = np.zeros((len(road.times_s), road.links)), np.ones((len(road.times_s), road.links))
    gain[:, road.entries], kept[:, road.exits] = 3600 * road.demand_veh_s, 1 - road.split
    for link in range(1, road.links):
        gain[:, link] += gain[:, link - 1] * kept[:, link]
    return gain


def _with_connectors(whole: Corridor, own: Array, roads: int) -> tuple[Array, Array]:
    """The flow on each link, and what its ramp must add for that. The roads after the first `roads` are connectors."""
    network = whole.network
    assert network
    flow, gain, shares = own.copy(), np.zeros_like(own), whole.shares(0)
    main, joining = np.flatnonzero(network.road < roads), np.zeros_like(own)
    ending, starting = (dict(zip(nodes[main], main, strict=True)) for nodes in (network.to_node, network.from_node))
    for links in whole.roads[roads:]:
        flow[:, links] = shares[links.start] * own[:, [ending[network.from_node[links.start]]]]
        joining[:, starting[network.to_node[links.stop - 1]]] += flow[:, links.start]
    for links in whole.roads[:roads]:
        gain[:, links.start] = own[:, links.start]
        for link in range(links.start + 1, links.stop):
            before = flow[:, link - 1]
            if network.heads[link]:
                flow[:, link] = (before + joining[:, link]) * shares[link]
            else:
                gain[:, link] = flow[:, link] - before
    return flow, gain

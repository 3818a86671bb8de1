"""A grid of freeways of any size, joined wherever two cross: for the benchmarks and the tests."""

import itertools

import numpy as np

from roadfuse.experiments.scenario.road import Road

LINK_M = 200.0
_DIAGRAM = {"length_m": LINK_M, "free_speed_m_s": 28.0, "wave_speed_m_s": 5.5, "capacity_veh_h_lane": 2000.0}
_NARROW_EVERY, _NARROW_LINKS, _DEMAND_VEH_H, _SHARE = 37, 3, 4600.0, 0.15


def grid(count: int, spacing: int) -> Road:
    """`count` roads run east and as many north, `spacing` links apart. Each loses one of its three lanes here and
    there, which holds a queue, and a connector leads each way at every crossing.
    """
    size, ways = (count + 1) * spacing, list(itertools.product("EN", range(count)))
    nodes = {f"{way}{at}": [f"{way}{at} {link}" for link in range(size + 1)] for way, at in ways}
    for (way, at), (other, across) in itertools.permutations(ways, 2):
        if way != other:
            name = f"{way}{at} to {other}{across}"
            ends = nodes[f"{way}{at}"][(across + 1) * spacing - 1], nodes[f"{other}{across}"][(at + 1) * spacing + 1]
            nodes[name] = [ends[0], f"{name} 1", ends[1]]
    links = {
        "road": np.repeat(list(nodes), [len(each) - 1 for each in nodes.values()]).astype(object),
        "from_node": np.concatenate([each[:-1] for each in nodes.values()]).astype(object),
        "to_node": np.concatenate([each[1:] for each in nodes.values()]).astype(object),
    }
    number, main = np.arange(len(links["road"])), len(ways) * size
    links |= {name: np.full(len(number), value) for name, value in (_DIAGRAM | {"on_ramp_lanes": 0.0}).items()}
    links["lanes"] = np.where(number < main, 3.0 - (number % size % _NARROW_EVERY >= _NARROW_EVERY - _NARROW_LINKS), 1)
    start = {"time_s": np.zeros(1)}
    demand = {f"link_{first}": np.array([_DEMAND_VEH_H]) for first in range(0, main, size)}
    return Road(links, start | demand, start | {f"link_{first}": np.array([_SHARE]) for first in number[main::2]})


def end_to_end(network: Road) -> Road:
    """Its links as one road."""
    links = {name: each for name, each in network.links.items() if each.dtype != object}
    return Road(links, {name: network.demand[name] for name in ("time_s", "link_0")}, {"time_s": np.zeros(1)})

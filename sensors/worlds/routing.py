"""Where simulated devices leave a network's road, and which road they take next. On each they have a new id.

`shares` are as `Corridor.shares` gives them.
"""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor

_LEAST_SHARE, _BEFORE_NODE_M = 1e-12, 0.01


def exits_m(road: Corridor, shares: Array, entries: Array, random: np.random.Generator) -> Array:
    """For devices that have just taken these links: the end of the last link of that road that each will drive."""
    assert road.network
    risk = np.cumsum(-np.log(np.maximum(shares, _LEAST_SHARE)))
    missed = risk.searchsorted(risk[entries] + random.exponential(size=len(entries)), "right")
    last = np.minimum(missed, np.array([each.stop for each in road.roads])[road.network.road[entries]]) - 1
    return np.asarray(road.edges_m[last] + road.length_m[last])


def next_links(road: Corridor, shares: Array, exits_taken_m: Array, random: np.random.Generator) -> Array:
    """The links onto which devices turn, of those that have left their road at a junction."""
    assert road.network
    taken = [np.empty(0, np.int64)]
    for link, count in zip(*np.unique(road.link_at(exits_taken_m - _BEFORE_NODE_M), return_counts=True), strict=True):
        outs = np.flatnonzero(road.network.from_node == road.network.to_node[link])
        outs = outs[(outs != link + 1) | (road.network.road[outs] != road.network.road[link])]
        if total := shares[outs].sum():
            taken.append(random.choice(outs, count, p=shares[outs] / total))
    return np.concatenate(taken)

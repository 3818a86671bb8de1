"""Which links meet where, for roads that are joined at junctions."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from roadfuse.fusion.numerics.arrays import Array

# All roads lie on one axis of distance, each starting this far after the last. Code that works along an axis, such as
# the kriging and the tracks of devices, then needs nothing more to keep roads apart.
ROAD_SPACING_M = 2e6


@dataclass(frozen=True)
class Network:
    """A road is a run of links that follow each other. Nodes are numbered from 0."""

    names: tuple[str, ...]
    road: Array  # [links], rising
    from_node: Array
    to_node: Array

    @cached_property
    def roads(self) -> list[slice]:
        return list(
            itertools.starmap(slice, itertools.pairwise(self.road.searchsorted(range(len(self.names) + 1)).tolist()))
        )

    @cached_property
    def ways(self) -> tuple[Array, Array]:
        """By node, the number of links in and of links out."""
        count = max(self.from_node.max(), self.to_node.max()) + 1
        return np.bincount(self.to_node, minlength=count), np.bincount(self.from_node, minlength=count)

    @cached_property
    def heads(self) -> Array:
        """By link, whether it starts at a junction. Any other just goes on from the link before."""
        ins, outs = self.ways
        return np.asarray(
            (np.diff(self.road, prepend=-1) > 0) | (ins[self.from_node] != 1) | (outs[self.from_node] != 1)
        )

    @cached_property
    def sources(self) -> Array:
        return np.flatnonzero(self.ways[0][self.from_node] == 0)

    @cached_property
    def sinks(self) -> Array:
        return np.flatnonzero(self.ways[1][self.to_node] == 0)

    @cached_property
    def junctions(self) -> list[tuple[Array, Array]]:
        """The links into and out of each, with the network's open ends among them."""
        nodes = np.union1d(self.from_node[self.heads], self.to_node[self.sinks])
        return [(np.flatnonzero(self.to_node == node), np.flatnonzero(self.from_node == node)) for node in nodes]

    def route(self, names: Sequence[str]) -> Array:
        """The links from the first road's start to the last one's end, changing at the first chance. Raises ValueError
        with the name of a road that cannot be reached.
        """
        taken = np.empty(0, np.int64)
        for name in names:
            own = np.flatnonzero(self.road == self.names.index(name)) if name in self.names else taken[:0]
            current = taken[self.road[taken] == self.road[taken[-1]]] if len(taken) else taken
            meetings = np.argwhere(self.to_node[current, None] == self.from_node[own])
            if not len(own) or (len(taken) and not len(meetings)):
                raise ValueError(name)
            last, first = meetings[0] if len(taken) else (-1, 0)
            taken = np.concatenate([taken[: len(taken) - len(current) + last + 1], own[first:]])
        return taken

    @cached_property
    def pairs(self) -> Array:
        """`[pairs, 2]`: each link, and one that it leads to."""
        inner = np.flatnonzero(~self.heads)
        crossing = [pair for ins, outs in self.junctions for pair in itertools.product(ins, outs)]
        return np.vstack([np.column_stack([inner - 1, inner]), np.array(crossing, np.int64).reshape(-1, 2)])

"""Which links meet where, for roads that are joined at junctions."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

from roadfuse.fusion.numerics.arrays import Array

# All roads lie on one axis of distance, each starting this far after the last. Code that works along an axis, such as
# the kriging and the tracks of devices, then needs nothing more to keep roads apart.
ROAD_SPACING_M = 2e6
_Name = TypeVar("_Name")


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
    def junction_nodes(self) -> Array:
        """With the network's open ends among them."""
        return np.union1d(self.from_node[self.heads], self.to_node[self.sinks])

    @cached_property
    def junctions(self) -> list[tuple[Array, Array]]:
        """The links into and out of each."""
        ins, outs = (_links_at(self.junction_nodes, ends) for ends in (self.to_node, self.from_node))
        return list(zip(ins, outs, strict=True))

    @property
    def cut_ends(self) -> tuple[Array, Array]:
        """In a part of a network, the links whose start is cut off from what it meets, and those whose end is."""
        starts = np.flatnonzero(self.heads)
        ends = (starts - 1) % len(self.road)
        cut = (~np.isin(nodes, self.junction_nodes) for nodes in (self.from_node[starts], self.to_node[ends]))
        return starts[next(cut)], ends[next(cut)]

    def runs_to_diverge(self, marked: Array) -> Array:
        """Of the marked `[..., links]`, those from which the marks go on, along the road, to where it divides."""
        links, dividing = np.arange(len(self.road)), self.ways[1][self.to_node] > 1
        going_on = np.append(self.to_node[:-1] == self.from_node[1:], False) & (np.diff(self.road, append=-1) == 0)
        ends = np.where(marked & going_on & ~dividing, len(links), links)
        end = np.minimum.accumulate(ends[..., ::-1], axis=-1)[..., ::-1]
        return np.asarray(dividing[end] & np.take_along_axis(marked, end, axis=-1))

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
        return self._paired(itertools.product(ins, outs) for ins, outs in self.junctions)

    @cached_property
    def meetings(self) -> Array:
        """`[pairs, 2]`: the links that share a node, and so act on each other within a step."""
        return self._paired(itertools.combinations([*ins, *outs], 2) for ins, outs in self.junctions)

    def _paired(self, at_junctions: Iterable[Iterable[tuple[int, int]]]) -> Array:
        inner, crossing = np.flatnonzero(~self.heads), list(itertools.chain.from_iterable(at_junctions))
        return np.vstack([np.column_stack([inner - 1, inner]), np.array(crossing, np.int64).reshape(-1, 2)])

    def part(self, links: Array) -> "Network":
        """Some of its links, rising. Nothing passes where they are cut off, or at a junction that has lost a link."""
        part = Network(self.names, self.road[links], self.from_node[links], self.to_node[links])
        met, nodes = (
            np.bincount(np.append(part.from_node, part.to_node), minlength=len(self.ways[0])),
            self.junction_nodes,
        )
        vars(part).update(  # in place of what it would work out for itself, which would take the cuts for open ends
            heads=self.heads[links] | (np.diff(links, prepend=-2) > 1),
            sources=np.flatnonzero(np.isin(links, self.sources)),
            sinks=np.flatnonzero(np.isin(links, self.sinks)),
            junction_nodes=nodes[met[nodes] == self.ways[0][nodes] + self.ways[1][nodes]],
        )
        return part


def by_road(roads: Iterable[_Name]) -> list[tuple[_Name, slice]]:
    """Of things that follow each other by road: each road's name, and which of them are on it."""
    found, first = [], 0
    for name, own in itertools.groupby(roads):
        found.append((name, slice(first, first := first + len(list(own)))))
    return found


def _links_at(nodes: Array, ends: Array) -> list[Array]:
    order = np.argsort(ends, kind="stable")
    firsts, stops = (ends[order].searchsorted(nodes, side) for side in ("left", "right"))
    return [order[first:stop] for first, stop in zip(firsts, stops, strict=True)]

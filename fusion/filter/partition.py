"""Cutting a graph of sites into zones of like size, with little overlap between them."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from roadfuse.fusion.numerics.arrays import Array

_MOST_OVERLAP = 0.3  # of the sites
_LANDMARKS = 8
_SLACK = 0.05  # of the sites: how far a cut may be from the middle
_BRANCHING_COST = 2  # a cut near a junction takes in the other roads there too


def graph_of(pairs: Array, sites: int) -> sparse.csr_array:
    one, other = np.asarray(pairs, np.int32).T
    return sparse.csr_array((np.ones(2 * len(one)), (np.r_[one, other], np.r_[other, one])), (sites, sites))


def hops_from(graph: sparse.csr_array, sites: Array, most: float = np.inf) -> Array:
    """To every site from the nearest of these. Infinite beyond `most`."""
    return np.asarray(csgraph.dijkstra(graph, indices=sites, unweighted=True, limit=most, min_only=True))


def zones_of(pairs: Array, blocks: Array, overlap: int, most: int) -> Array:
    """Each site's zone, by halving them all until they have about `most` sites or fewer, or would overlap too much.

    `pairs` are the sites that meet, and a zone also holds those within `overlap` hops of its own. Zones with close
    numbers lie close, and no block is cut.
    """
    graph, count, zones = graph_of(pairs, len(blocks)), 1, np.zeros(len(blocks), np.int64)
    while len(blocks) > most * count:
        halved = 2 * zones
        for zone in range(count):
            own = np.flatnonzero(zones == zone)
            halved[own] += _second_half(graph[own][:, own], blocks[own], overlap)
        parts = [np.flatnonzero(halved == zone) for zone in range(2 * count)]
        if not all(map(len, parts)) or sum(_held(graph, each, overlap) for each in parts) > (1 + _MOST_OVERLAP) * len(
            zones
        ):
            break
        zones, count = halved, 2 * count
    return zones


def _held(graph: sparse.csr_array, sites: Array, overlap: int) -> int:
    return int(np.isfinite(hops_from(graph, sites, overlap)).sum())


def _second_half(graph: sparse.csr_array, blocks: Array, overlap: int) -> Array:
    """Blocks are put in order of how much nearer they are to one landmark than to another, and the least cut is found
    near the middle of that order. Of all pairs of landmarks, that which leaves the fewest near its cut is taken.
    """
    _, first, block, sizes = np.unique(blocks, return_index=True, return_inverse=True, return_counts=True)
    pieces, (one, other) = csgraph.connected_components(graph, directed=False)[1], graph.nonzero()
    main, branching = pieces == np.bincount(pieces).argmax(), np.flatnonzero(np.bincount(one) > 2)
    closeness = overlap - np.minimum(hops_from(graph, branching, overlap), overlap).astype(int)
    costs, halves = 2 * overlap + _BRANCHING_COST * (closeness[one] + closeness[other]), []
    for near, far in itertools.combinations(_landmarks(graph, main), 2):
        order = np.where(main, near - far, len(main) + pieces)[first].argsort(kind="stable")
        before = np.empty_like(sizes)
        before[order] = sizes[order].cumsum() - sizes[order]
        halves.append(_beyond_least_cut(before[block], one, other, costs))

    def larger_half(half: Array) -> int:
        """With what it overlaps."""
        held = [_held(graph, np.flatnonzero(each), overlap) for each in (half, ~half)]
        return max(held) + sum(held)

    return min(halves, key=larger_half)


def _beyond_least_cut(rank: Array, one: Array, other: Array, costs: Array) -> Array:
    """Sites of one `rank` stay together. Those of low rank count as one source, and those of high rank as one sink."""
    first, last = (int((0.5 + side * _SLACK) * len(rank)) for side in (-1, 1))
    vertex, count = np.clip(rank - first + 1, 0, last - first + 1), last - first + 2
    apart = vertex[one] != vertex[other]
    ends = vertex[one[apart]].astype(np.int32), vertex[other[apart]].astype(np.int32)
    capacities = sparse.csr_array((costs[apart].astype(np.int32), ends), (count, count))
    spare = capacities - csgraph.maximum_flow(capacities, 0, count - 1).flow
    spare.eliminate_zeros()
    # Of the vertices that the source cannot reach, those that do not reach the sink either may go to either side.
    reached, reaching = (
        np.isfinite(hops_from(spare, np.array([0]))),
        np.isfinite(hops_from(spare.T, np.array([count - 1]))),
    )
    return min(~reached[vertex], reaching[vertex], key=lambda half: abs(2 * half.sum() - len(half)))


def _landmarks(graph: sparse.csr_array, among: Array) -> list[Array]:
    """The hops from each. Each is the site that is furthest from those before."""
    found = [np.where(among, hops_from(graph, np.flatnonzero(among)[:1]), 0)]
    for _ in range(_LANDMARKS):
        furthest = np.min(found[1:] or found, axis=0).argmax(keepdims=True)
        found.append(np.where(among, hops_from(graph, furthest), 0))
    return found[1:]

"""Finding each query's nearest points, along either traffic wave and on its own road."""

from typing import Any, NamedTuple

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import TILE, absolute, filled, least, load, most, store, where_less
from roadfuse.fusion.smoothing.evidence import DISTANCE, KNOWN, SENSOR, SPEED_M_S, TIME, WINDOW
from roadfuse.fusion.traffic.network import ROAD_SPACING_M

NEIGHBOURS = 24
# Rows of `queries[rows, n]`. A query may use the points known after SINCE and by UNTIL, but for those of one sensor.
AT_M, AT_S, SINCE_S, UNTIL_S, WITHOUT = range(5)
# Rows of a neighbour in `near[tiles, neighbours, rows, TILE]`. One that is missing has a SPAN below 0.
GAP_M, GAP_S, SPAN, WHO, RELATIVE = range(5)
FLOW_M_S = 28.0  # the speed of the wave that travels with the vehicles
_SEARCH_WAVE_M_S = 5.3
_ROAD_M = ROAD_SPACING_M / 2  # what is further away is on another road
_SPARE_POINTS = 100


def nearest(points: Array, queries: Array, scale_m: float, scale_s: float) -> Array:
    """`[queries, NEIGHBOURS]` indices, nearest first and then -1. Points are in order of KNOWN, and of two that are as
    near the later comes first. Queries that may use much the same points share one list of them, in order of place.
    """
    chosen, begun = np.full((queries.shape[1], NEIGHBOURS), -1), 0
    firsts, stops = (points[KNOWN].searchsorted(queries[row], "right") for row in (SINCE_S, UNTIL_S))
    furthest = np.maximum.accumulate(stops)
    while begun < len(chosen):
        reach = furthest[begun] + (stops[begun] - firsts[begun]).clip(0) // 2 + _SPARE_POINTS
        some = slice(begun, int(furthest.searchsorted(reach, "right")))
        first, begun = firsts[some].min(), some.stop
        order = first + points[DISTANCE, first : furthest[begun - 1]].argsort(kind="stable")
        listed, asked = points.take(order, axis=1), np.ascontiguousarray(queries[:, some])
        places = listed[DISTANCE].searchsorted(asked[AT_M])
        _search(chosen[some], listed, order, asked, places, firsts[some], stops[some], scale_m, scale_s)
    return chosen


@helper
def _cost(gap_m: float, gap_s: float, scale_m: float, scale_s: float) -> float:
    wave_s, flow_s = abs(gap_s + gap_m * (1 / _SEARCH_WAVE_M_S)), abs(gap_s - gap_m * (1 / FLOW_M_S)) + scale_s / 2
    return abs(gap_m) * (1 / scale_m) + (wave_s if wave_s < flow_s else flow_s) * (1 / scale_s)


@helper
def _insert(best: Any, held: int, cost: float, number: int, at: int) -> int:
    """Into the lists of the `held` best so far, whose last may fall out. Returns their new length."""
    costs, numbers, places = best
    to = np.uint64(held)
    while to:
        above = to - np.uint64(1)
        if costs[above] < cost or (costs[above] == cost and numbers[above] > number):
            break
        costs[to], numbers[to], places[to] = costs[above], numbers[above], places[above]
        to = above
    costs[to], numbers[to], places[to] = cost, number, at
    return min(held + 1, NEIGHBOURS)


@kernel
def _search(
    chosen: Array,
    points: Array,
    order: Array,
    queries: Array,
    places: Array,
    firsts: Array,
    stops: Array,
    scale_m: float,
    scale_s: float,
) -> None:
    """Each query starts from the last one's neighbours, and looks outward until distance alone rules a point out."""
    best = np.empty(NEIGHBOURS + 1), np.empty(NEIGHBOURS + 1, np.int64), np.empty(NEIGHBOURS + 1, np.int64)
    seen, held, along, times, sensors = np.full(len(order), -1), 0, points[DISTANCE], points[TIME], points[SENSOR]
    for q in range(len(chosen)):
        at_m, at_s, without, first, stop = queries[AT_M, q], queries[AT_S, q], queries[WITHOUT, q], firsts[q], stops[q]
        earlier, held = held, 0
        for k in range(earlier):
            i = np.uint64(best[2][k])
            seen[i] = q
            if first <= order[i] < stop and sensors[i] != without and abs(along[i] - at_m) < _ROAD_M:
                held = _insert(
                    best, held, _cost(along[i] - at_m, times[i] - at_s, scale_m, scale_s), order[i], best[2][k]
                )
        worst = best[0][NEIGHBOURS - 1] if held == NEIGHBOURS else np.inf
        for side in range(-1, 2, 2):
            at = places[q] - (side < 0)
            while 0 <= at < len(order):
                i = np.uint64(at)
                gap_m = along[i] - at_m
                if abs(gap_m) * (1 / scale_m) > worst or abs(gap_m) >= _ROAD_M:
                    break
                cost = _cost(gap_m, times[i] - at_s, scale_m, scale_s)
                if cost <= worst and seen[i] != q and first <= order[i] < stop and sensors[i] != without:
                    held = _insert(best, held, cost, order[i], at)
                    worst = best[0][NEIGHBOURS - 1] if held == NEIGHBOURS else np.inf
                at += side
        for k in range(held):
            chosen[q, k] = best[1][k]


def in_tiles(points: Array, queries: Array, chosen: Array, free_speed: float) -> Array:
    """Each query's neighbours, as seen from it."""
    near = np.zeros((-(-len(chosen) // TILE), NEIGHBOURS, 5, TILE), np.float32)
    near[:, :, SPAN] = -1
    _in_tiles(near, points, queries, chosen, free_speed)
    return near


@kernel
def _in_tiles(near: Array, points: Array, queries: Array, chosen: Array, free_speed: float) -> None:
    for q in range(len(chosen)):
        tile, lane = q // TILE, q % TILE
        for k in range(NEIGHBOURS):
            i = chosen[q, k]
            if i >= 0:
                near[tile, k, GAP_M, lane] = points[DISTANCE, i] - queries[AT_M, q]
                near[tile, k, GAP_S, lane] = points[TIME, i] - queries[AT_S, q]
                near[tile, k, SPAN, lane] = points[WINDOW, i]
                near[tile, k, WHO, lane] = points[SENSOR, i]
                near[tile, k, RELATIVE, lane] = points[SPEED_M_S, i] / free_speed


def by_query(near: Array, row: int, queries: int) -> Array:
    """`[queries, NEIGHBOURS]`."""
    return near[:, :, row].swapaxes(1, 2).reshape(-1, NEIGHBOURS)[:queries]


class Around(NamedTuple):
    """Of each query's neighbours: the least gaps, the fixes and stations, their windows' sum, and the top speed."""

    gap_m: Array
    gap_s: Array
    fixes: Array
    stations: Array
    windows_s: Array
    fastest: Array


def around(near: Array, queries: int) -> Around:
    return Around(*_around(near).reshape(len(Around._fields), -1)[:, :queries])


@kernel
def _around(near: Array) -> Array:
    tiles = len(near)
    out = np.empty((6, tiles, TILE), np.float32)
    for tile in range(tiles):
        gap_m = gap_s = filled(np.inf)
        found = stations = windows_s = fastest = filled(0.0)
        for k in range(NEIGHBOURS):
            row = (tile * NEIGHBOURS + k) * 5
            span = load(near, row + SPAN)
            gap_m = where_less(span, 0.0, gap_m, least(absolute(load(near, row + GAP_M)), gap_m))
            gap_s = where_less(span, 0.0, gap_s, least(absolute(load(near, row + GAP_S)), gap_s))
            found, stations = found + where_less(span, 0.0, 0.0, 1.0), stations + where_less(0.0, span, 1.0, 0.0)
            windows_s, fastest = windows_s + most(span, 0.0), most(load(near, row + RELATIVE), fastest)
        for at, values in enumerate((gap_m, gap_s, found - stations, stations, windows_s, fastest)):
            store(out, at * tiles + tile, values)
    return out

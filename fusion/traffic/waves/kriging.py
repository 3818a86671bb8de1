"""Ordinary kriging from each query's nearest points, with a tile's 64 queries solved side by side.

`tests/fusion/traffic/twin.py` says the same in NumPy.
"""

from typing import Any, NamedTuple

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import TILE, absolute, filled, least, load, most, sqrt, store, where_less
from roadfuse.fusion.numerics.special import exp
from roadfuse.fusion.traffic.waves.evidence import DISTANCE, KNOWN, SENSOR, SPEED_M_S, TIME, WINDOW
from roadfuse.fusion.traffic.waves.shape import Shape

NEIGHBOURS = 24
# Rows of `queries[rows, n]`. A query may use the points known after SINCE and by UNTIL, but for those of one sensor.
AT_M, AT_S, SINCE_S, UNTIL_S, WITHOUT = range(5)
# Rows of a neighbour in `near[tiles, neighbours, rows, TILE]`. One that is missing has a SPAN below 0.
GAP_M, GAP_S, SPAN, WHO, RELATIVE = range(5)
FLOW_M_S = 28.0  # the speed of the wave that travels with the vehicles
_SEARCH_WAVE_M_S = 5.3
_REGIME_WIDTH = 0.04  # of the free speed
_MISSING_NOISE, _LARGEST = 1e8, 1e300
_BETWEEN_REGIMES = 0.6  # of the free speed
_MOST_OVERSHOOT = 1.02  # of the fastest neighbour
_SD_UNIT = 0.05  # of the free speed, for a variance of 1


class Solution(NamedTuple):
    """For each query. `spread` is that of the speeds around it, over the free speed, and `queued` is from 0 to 1."""

    weights: Array  # [queries, neighbours]
    variance: Array
    spread: Array
    queued: Array


def nearest(points: Array, queries: Array, scale_m: float, scale_s: float) -> Array:
    """`[queries, NEIGHBOURS]` indices, nearest first along either wave, then -1. Points are in order of KNOWN."""
    chosen, costs = np.full((queries.shape[1], NEIGHBOURS), -1), np.empty(points.shape[1] + NEIGHBOURS)
    firsts, stops = (points[KNOWN].searchsorted(queries[row], "right") for row in (SINCE_S, UNTIL_S))
    _nearest(chosen, costs, points, queries, firsts, stops, scale_m, scale_s)
    return chosen


@kernel
def _nearest(
    chosen: Array,
    costs: Array,
    points: Array,
    queries: Array,
    firsts: Array,
    stops: Array,
    scale_m: float,
    scale_s: float,
) -> None:
    """The last query's neighbours bound the cost of this one's, which spares sorting in those that cannot stay."""
    places, times, sensors, best = points[DISTANCE], points[TIME], points[SENSOR], costs[points.shape[1] :]
    for q in range(len(chosen)):
        at_m, at_s, without, first, stop = queries[AT_M, q], queries[AT_S, q], queries[WITHOUT, q], firsts[q], stops[q]
        for i in range(np.uint64(first), np.uint64(stop)):
            gap_m, gap_s = places[i] - at_m, times[i] - at_s
            wave_s, flow_s = (
                abs(gap_s + gap_m * (1 / _SEARCH_WAVE_M_S)),
                abs(gap_s - gap_m * (1 / FLOW_M_S)) + scale_s / 2,
            )
            cost = abs(gap_m) * (1 / scale_m) + (wave_s if wave_s < flow_s else flow_s) * (1 / scale_s)
            costs[i] = cost if sensors[i] != without else np.inf
        bound, held = 0.0, 0
        for k in range(NEIGHBOURS):
            usable = q > 0 and first <= chosen[q - 1, k] < stop
            bound = min(max(bound, costs[chosen[q - 1, k]]), _LARGEST) if usable else _LARGEST
        for back in range(np.uint64(max(stop - first, 0))):
            point = np.uint64(stop - 1) - back
            if costs[point] <= bound and (held < NEIGHBOURS or costs[point] < best[NEIGHBOURS - 1]):
                at, held = min(held, NEIGHBOURS - 1), held + 1
                while at > 0 and best[np.uint64(at - 1)] > costs[point]:
                    best[np.uint64(at)], chosen[q, np.uint64(at)] = (
                        best[np.uint64(at - 1)],
                        chosen[q, np.uint64(at - 1)],
                    )
                    at -= 1
                best[np.uint64(at)], chosen[q, np.uint64(at)] = costs[point], point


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


@helper
def _between(queued: Any, free_size: float, queued_size: float) -> Any:
    return exp(queued * np.log(queued_size / free_size)) * free_size


@helper
def _covariance(gap_m: Any, gap_s: Any, span_squared: Any, shape: Any, sizes: Any) -> Any:
    """A term along the jam wave, one along the flow, a slow one of the whole road, and one that stays put."""
    far, blur = absolute(gap_m), span_squared * shape.blur**2
    off_wave, late = gap_s + gap_m * (1 / shape.wave_m_s), gap_m * shape.dispersion_s_m
    off_flow = gap_s - gap_m * (1 / FLOW_M_S)
    wave = sqrt(off_wave * off_wave + late * late + blur) * (-1 / shape.wave_s) - far * (1 / shape.wave_m)
    flow = sqrt(off_flow * off_flow + blur) * (-1 / shape.flow_s) - far * (1 / shape.flow_m)
    slow = absolute(gap_s) * (-1 / shape.slow_s) - far * (1 / shape.slow_m)
    place = absolute(gap_s) * (-1 / shape.place_s) - far * (1 / shape.place_m)
    return sizes[0] * _faded(wave) + sizes[1] * _faded(flow) + sizes[2] * _faded(slow) + sizes[3] * _faded(place)


@helper
def _faded(logs: Any) -> Any:
    """exp, kept from values whose products would be denormal, and so slow."""
    return exp(most(logs, -16.0))


@helper
def _surroundings(near: Array, first: int, shape: Any) -> Any:
    """The weighted mean and spread of the speeds around each query."""
    total, mean, square = filled(1e-33), filled(0.0), filled(0.0)
    for k in range(NEIGHBOURS):
        row = first + 5 * k
        gap_m, gap_s, span = load(near, row + GAP_M), load(near, row + GAP_S), load(near, row + SPAN)
        off_s = least(absolute(gap_s + gap_m * (1 / shape.wave_m_s)), absolute(gap_s - gap_m * (1 / FLOW_M_S)))
        cost = absolute(gap_m) * (1 / shape.regime_m) + off_s / (span * 0.5 + shape.regime_s)
        weight, speed = where_less(span, 0.0, 0.0, exp(most(cost * -1.0, -60.0))), load(near, row + RELATIVE)
        total, mean, square = total + weight, mean + weight * speed, square + weight * speed * speed
    mean = mean / total
    return mean, sqrt(most(square / total - mean * mean, 0.0))


@kernel
def _solve(near: Array, shape: Any) -> Array:
    """`[tiles, NEIGHBOURS + 3, TILE]`: the weights, then the rest of a `Solution`.

    With K = L L' the neighbours' covariance and k theirs with the query, the weights are K^-1 (k + m 1), where m makes
    them add up to 1. `lower` holds L with its diagonal inverted, `toward` L^-1 k, and `ones` L^-1 1.
    """
    count = NEIGHBOURS
    out, lower = np.empty((len(near), count + 3, TILE), np.float32), np.empty((count * count, TILE), np.float32)
    scratch = np.empty((3, count, TILE), np.float32)
    toward, ones, own = scratch[0], scratch[1], scratch[2]
    for tile in range(len(near)):
        first, result = tile * count * 5, tile * (count + 3)
        mean, spread = _surroundings(near, first, shape)
        queued = 1.0 / (_faded(least((mean - shape.queued_below) * (1 / _REGIME_WIDTH), 16.0)) + 1.0)
        sizes = (
            _between(queued, shape.wave_free, shape.wave_queued),
            _between(queued, shape.flow_free, shape.flow_queued),
            _between(queued, 1.0, shape.slow_queued),
            _between(queued, shape.place_free, shape.place_queued),
        )
        station, device = (
            _between(queued, shape.station_free, shape.station_queued),
            _between(queued, shape.device_free, shape.device_queued),
        )
        loop, fix = (
            _between(queued, shape.loop_free, shape.loop_queued),
            _between(queued, shape.fix_free, shape.fix_queued),
        )
        explained, reach, mass = filled(0.0), filled(0.0), filled(0.0)
        for i in range(count):
            row = first + 5 * i
            gap_m, gap_s, span, who = (
                load(near, row + GAP_M),
                load(near, row + GAP_S),
                load(near, row + SPAN),
                load(near, row + WHO),
            )
            apart = load(near, row + RELATIVE) - mean
            lasting = sqrt(where_less(span, 0.5, device, station) * (apart * apart * shape.outlying + 1.0))
            noise = where_less(span, 0.0, _MISSING_NOISE, where_less(span, 0.5, fix, loop * 60.0 / most(span, 10.0)))
            pivot = _covariance(filled(0.0), filled(0.0), span * span, shape, sizes) + lasting * lasting + noise
            along, one = _covariance(gap_m, gap_s, span * span * 0.5, shape, sizes), filled(1.0)
            # What a station alone sees is also true of the road where it stands.
            there = _faded(absolute(gap_m) * (-1 / shape.station_m) - absolute(gap_s) * (1 / shape.sensor_s))
            along = along + where_less(span, 0.5, 0.0, lasting * lasting * there)
            store(own, i, lasting)
            for j in range(i):
                other = first + 5 * j
                between_s, other_span = gap_s - load(near, other + GAP_S), load(near, other + SPAN)
                span_squared = (span * span + other_span * other_span) * 0.5
                entry = _covariance(gap_m - load(near, other + GAP_M), between_s, span_squared, shape, sizes)
                shared = lasting * load(own, j) * _faded(absolute(between_s) * (-1 / shape.sensor_s))
                entry = entry + where_less(absolute(who - load(near, other + WHO)), 0.5, shared, 0.0)
                for k in range(j):
                    entry = entry - load(lower, i * count + k) * load(lower, j * count + k)
                entry = entry * load(lower, j * count + j)
                store(lower, i * count + j, entry)
                pivot, along, one = pivot - entry * entry, along - entry * load(toward, j), one - entry * load(ones, j)
            inverse = 1.0 / sqrt(most(pivot, noise * 0.5))
            along, one = along * inverse, one * inverse
            store(lower, i * count + i, inverse)
            store(toward, i, along)
            store(ones, i, one)
            explained, reach, mass = explained + along * along, reach + along * one, mass + one * one
        multiplier = (1.0 - reach) / mass
        for i in range(count - 1, -1, -1):
            weight = load(toward, i) + multiplier * load(ones, i)
            for j in range(i + 1, count):
                weight = weight - load(lower, j * count + i) * load(out, result + j)
            store(out, result + i, weight * load(lower, i * count + i))
        reading = sizes[0] + sizes[1] + sizes[2] + sizes[3] + station + loop
        store(out, result + count, most(reading - explained, loop) + multiplier * (1.0 - reach))
        store(out, result + count + 1, spread)
        store(out, result + count + 2, queued)
    return out


def by_query(near: Array, row: int, queries: int) -> Array:
    """`[queries, NEIGHBOURS]`."""
    return near[:, :, row].swapaxes(1, 2).reshape(-1, NEIGHBOURS)[:queries]


def solve(near: Array, queries: int, shape: Shape) -> Solution:
    rows = _solve(near, Shape(*map(float, shape))).swapaxes(1, 2).reshape(-1, NEIGHBOURS + 3)[:queries]
    return Solution(rows[:, :NEIGHBOURS], *rows[:, NEIGHBOURS:].T)


class Kriged(NamedTuple):
    """Speed, and the spread of its error up to a factor, in m/s."""

    speed: Array
    sd: Array


def kriged_speed(near: Array, solution: Solution, shape: Shape, free_speed: float) -> Kriged:
    relative = by_query(near, RELATIVE, len(solution.weights))
    warped = (solution.weights * np.log(relative + np.float32(shape.warp))).sum(axis=1, dtype=float)
    speed = np.exp(np.minimum(warped, 1)) - shape.warp
    speed += solution.spread * (shape.lift + shape.sharpening * (speed - _BETWEEN_REGIMES))
    size = shape.sd_free * (shape.sd_queued / shape.sd_free) ** solution.queued + shape.sd_mixed * solution.spread**2
    speed = np.clip(speed, 0, _MOST_OVERSHOOT * relative.max(axis=1))
    return Kriged(free_speed * speed, _SD_UNIT * free_speed * np.sqrt(solution.variance * size))

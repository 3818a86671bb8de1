"""Ordinary kriging from each query's nearest points, with a tile's 64 queries solved side by side.

`tests/fusion/traffic/twin.py` says the same in NumPy.
"""

from typing import Any, NamedTuple

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import TILE, absolute, filled, least, load, most, sqrt, store, where_less
from roadfuse.fusion.numerics.special import exp, exp_within
from roadfuse.fusion.smoothing.neighbours import (
    FLOW_M_S,
    GAP_M,
    GAP_S,
    NEIGHBOURS,
    RELATIVE,
    SPAN,
    WHO,
    Around,
    around,
    by_query,
)
from roadfuse.fusion.smoothing.shape import Shape

_TERMS = 5  # of a covariance
_REGIME_WIDTH = 0.04  # of the free speed
_MISSING_NOISE = 1e8
_BETWEEN_REGIMES = 0.6  # of the free speed
_MOST_OVERSHOOT = 1.02  # of the fastest neighbour
_SD_UNIT = 0.05  # of the free speed, for a variance of 1


class Solution(NamedTuple):
    """For each query. `spread` is that of the speeds around it, over the free speed, and `queued` is from 0 to 1."""

    weights: Array  # [queries, neighbours]
    variance: Array
    spread: Array
    queued: Array
    around: Around


@helper
def _between(queued: Any, free_size: float, queued_size: float) -> Any:
    return exp(queued * np.log(queued_size / free_size)) * free_size


@helper
def _write_logs(terms: Array, pair: int, gap_m: Any, gap_s: Any, span_squared: Any, shape: Any) -> None:
    """A term along the jam wave, one along the flow, a slow one of the whole road, one that stays put, and a
    sensor's own.
    """
    far, blur = absolute(gap_m), span_squared * shape.blur**2
    off_wave, late = gap_s + gap_m * (1 / shape.wave_m_s), gap_m * shape.dispersion_s_m
    off_flow = gap_s - gap_m * (1 / FLOW_M_S)
    row = _TERMS * pair
    store(terms, row, sqrt(off_wave * off_wave + late * late + blur) * (-1 / shape.wave_s) - far * (1 / shape.wave_m))
    store(terms, row + 1, sqrt(off_flow * off_flow + blur) * (-1 / shape.flow_s) - far * (1 / shape.flow_m))
    store(terms, row + 2, absolute(gap_s) * (-1 / shape.slow_s) - far * (1 / shape.slow_m))
    store(terms, row + 3, absolute(gap_s) * (-1 / shape.place_s) - far * (1 / shape.place_m))
    store(terms, row + 4, absolute(gap_s) * (-1 / shape.sensor_s))


@helper
def _write_terms(terms: Array, near: Array, first: int, i: int, shape: Any) -> None:
    """Of neighbour `i` with each earlier one, then with itself, and then with the query."""
    row = first + 5 * i
    gap_m, gap_s, span = load(near, row + GAP_M), load(near, row + GAP_S), load(near, row + SPAN)
    for j in range(i + 1):
        other, other_span = first + 5 * j, load(near, first + 5 * j + SPAN)
        between = gap_m - load(near, other + GAP_M), gap_s - load(near, other + GAP_S)
        _write_logs(terms, j, between[0], between[1], (span * span + other_span * other_span) * 0.5, shape)
    _write_logs(terms, i + 1, gap_m, gap_s, span * span * 0.5, shape)
    # What a station alone sees is also true of the road where it stands.
    store(
        terms, _TERMS * (i + 2) - 1, absolute(gap_m) * (-1 / shape.station_m) - absolute(gap_s) * (1 / shape.sensor_s)
    )
    for at in range(_TERMS * (i + 2)):
        store(terms, at, _faded(load(terms, at)))


@helper
def _covariance(terms: Array, pair: int, sizes: Array) -> Any:
    """Without the sensor's own term."""
    total = load(sizes, 0) * load(terms, _TERMS * pair)
    for at in range(1, _TERMS - 1):
        total = total + load(sizes, at) * load(terms, _TERMS * pair + at)
    return total


@helper
def _faded(logs: Any) -> Any:
    """exp, kept from values whose products would be denormal, and so slow."""
    return exp_within(most(logs, -16.0))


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
    """`[tiles, NEIGHBOURS + 3, TILE]`: the weights, then the variance, spread and `queued` of a `Solution`.

    With K = L L' the neighbours' covariance and k theirs with the query, the weights are K^-1 (k + m 1), where m makes
    them add up to 1. `lower` holds L with its diagonal inverted, `toward` L^-1 k, and `ones` L^-1 1.
    """
    count = NEIGHBOURS
    out, lower = np.empty((len(near), count + 3, TILE), np.float32), np.empty((count * count, TILE), np.float32)
    scratch, terms = np.empty((4, count, TILE), np.float32), np.empty((_TERMS * (count + 1), TILE), np.float32)
    toward, ones, own, sizes = scratch[0], scratch[1], scratch[2], scratch[3]
    for tile in range(len(near)):
        first, result = tile * count * 5, tile * (count + 3)
        mean, spread = _surroundings(near, first, shape)
        queued = 1.0 / (_faded(least((mean - shape.queued_below) * (1 / _REGIME_WIDTH), 16.0)) + 1.0)
        store(sizes, 0, _between(queued, shape.wave_free, shape.wave_queued))
        store(sizes, 1, _between(queued, shape.flow_free, shape.flow_queued))
        store(sizes, 2, _between(queued, 1.0, shape.slow_queued))
        store(sizes, 3, _between(queued, shape.place_free, shape.place_queued))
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
            _write_terms(terms, near, first, i, shape)
            span, apart = load(near, row + SPAN), load(near, row + RELATIVE) - mean
            lasting = sqrt(where_less(span, 0.5, device, station) * (apart * apart * shape.outlying + 1.0))
            noise = where_less(span, 0.0, _MISSING_NOISE, where_less(span, 0.5, fix, loop * 60.0 / most(span, 10.0)))
            store(own, i, lasting)
            for j in range(i):
                shared = load(own, i) * load(own, j) * load(terms, _TERMS * j + 4)
                others = absolute(load(near, row + WHO) - load(near, first + 5 * j + WHO))
                store(lower, i * count + j, _covariance(terms, j, sizes) + where_less(others, 0.5, shared, 0.0))
            for j in range(i):
                entry = load(lower, i * count + j)
                for k in range(j):
                    entry = entry - load(lower, i * count + k) * load(lower, j * count + k)
                store(lower, i * count + j, entry * load(lower, j * count + j))
            pivot, one = _covariance(terms, i, sizes) + lasting * lasting + noise, filled(1.0)
            there = where_less(span, 0.5, 0.0, lasting * lasting * load(terms, _TERMS * (i + 2) - 1))
            along = _covariance(terms, i + 1, sizes) + there
            for j in range(i):
                entry = load(lower, i * count + j)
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
        reading = load(sizes, 0) + load(sizes, 1) + load(sizes, 2) + load(sizes, 3) + station + loop
        store(out, result + count, most(reading - explained, loop) + multiplier * (1.0 - reach))
        store(out, result + count + 1, spread)
        store(out, result + count + 2, queued)
    return out


def solve(near: Array, queries: int, shape: Shape) -> Solution:
    rows = _solve(near, Shape(*map(float, shape))).swapaxes(1, 2).reshape(-1, NEIGHBOURS + 3)[:queries]
    return Solution(rows[:, :NEIGHBOURS], rows[:, -3], rows[:, -2], rows[:, -1], around(near, queries))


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
    speed = np.clip(speed, 0, _MOST_OVERSHOOT * solution.around.fastest)
    return Kriged(free_speed * speed, _SD_UNIT * free_speed * np.sqrt(solution.variance * size))

"""Posterior means and quantiles from integer histograms, which shards can add in any order."""

import math

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel
from roadfuse.fusion.numerics.simd import (
    TILE,
    lane_max,
    lane_min,
    lane_numbers,
    lane_sum,
    least,
    load,
    most,
    multiply_add,
    store,
    to_integer,
)
from roadfuse.fusion.numerics.sums import add

BINS = 96  # centred on even steps from the ensemble's least value to its greatest
LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_COPIES = 4  # neighbouring particles count into different copies, so that none waits for the last one's sum
_UNROLLED = 8
_UNIT = 2.0**30  # a weight of 1


def no_range(outputs: int) -> Array:
    bounds = np.empty((2, outputs), np.float32)
    bounds[0], bounds[1] = np.inf, -np.inf
    return bounds


@kernel
def widen_range(bounds: Array, outputs: Array) -> None:
    """Grow `bounds[2, outputs]` to hold `outputs[tiles, outputs, TILE]`."""
    tiles, count, _ = outputs.shape
    for i in range(count):
        low = high = load(outputs, i)
        for tile in range(1, tiles):
            values = load(outputs, tile * count + i)
            low, high = least(values, low), most(values, high)
        bounds[0, i], bounds[1, i] = min(bounds[0, i], lane_min(low)), max(bounds[1, i], lane_max(high))


@kernel
def accumulate(
    means: Array, counts: Array, outputs: Array, weights: Array, blocks: Array, bounds: Array, rows: Array
) -> None:
    """Add particles to `means[outputs, 2]` and to `counts[rows[output], BINS]`. A row of -1 has no histogram."""
    (tiles, count, _), width = outputs.shape, weights.shape[1]
    mass, bins = np.empty(tiles * TILE, np.uint32), np.empty(tiles * TILE, np.uint32)
    spread, parts = np.zeros(_COPIES * BINS, np.uint32), np.empty(tiles)
    for i in range(count):
        low, high, block = bounds[0, i], bounds[1, i], blocks[i]
        if not low < high:
            continue
        for tile in range(tiles):
            parts[tile] = lane_sum((load(outputs, tile * count + i) - low) * load(weights, tile * width + block))
        for part in parts:
            add(means, i, part)
        if rows[i] < 0:
            continue
        for tile in range(tiles):
            place = multiply_add(load(outputs, tile * count + i) - low, (BINS - 1) / (high - low), 0.5)
            store(bins, tile, to_integer(least(most(place, 0.0), BINS - 1.0)) + (lane_numbers() & (_COPIES - 1)) * BINS)
            store(mass, tile, to_integer(multiply_add(load(weights, tile * width + block), _UNIT, 0.5)))
        for first in range(np.uint64(0), np.uint64(tiles * TILE), np.uint64(_UNROLLED)):
            for lane in range(_UNROLLED):
                at = np.uint64(first) + np.uint64(lane)
                spread[bins[at]] += mass[at]
        own = counts[np.uint64(rows[i])]
        for copy in range(_COPIES):
            for each in range(BINS):
                own[each] += spread[copy * BINS + each]
        spread[:] = 0


@kernel
def quantiles(counts: Array, bounds: Array, rows: Array) -> Array:
    """`[LEVELS, outputs]`, taking the weight as even within a bin."""
    out = np.empty((len(LEVELS), len(rows)))
    for i, row in enumerate(rows):
        low, high = np.float64(bounds[0, i]), np.float64(bounds[1, i])
        total, below, at, own = 0, 0, 0, counts[np.uint64(max(row, 0)) :].reshape(-1)
        for each in range(BINS if row >= 0 else 0):
            total += own[np.uint64(each)]
        for level in range(len(LEVELS)):
            if total == 0:
                out[level, i] = np.nan if low < high else low
                continue
            wanted = math.ceil(LEVELS[level] * total)
            while below + own[np.uint64(at)] < wanted:
                below, at = below + own[np.uint64(at)], at + 1
            place = at - 0.5 + (LEVELS[level] * total - below) / own[np.uint64(at)]
            out[level, i] = min(max(low + place * (high - low) / (BINS - 1), low), high)
    return out

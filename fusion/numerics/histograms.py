"""Posterior means and quantiles from integer histograms, which shards can add in any order."""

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
    mass, bins = np.empty((tiles * width, TILE), np.uint32), np.empty((tiles, TILE), np.uint32)
    spread = np.empty(_COPIES * BINS, np.uint32)
    for row in range(len(mass)):
        store(mass, row, to_integer(multiply_add(load(weights, row), _UNIT, 0.5)))
    for i in range(count):
        low, high = bounds[0, i], bounds[1, i]
        if not low < high:
            continue
        for tile in range(tiles):
            above = load(outputs, tile * count + i) - low
            add(means, i, lane_sum(above * load(weights, tile * width + blocks[i])))
            place = to_integer(least(most(multiply_add(above, (BINS - 1) / (high - low), 0.5), 0.0), BINS - 1.0))
            store(bins, tile, place + (lane_numbers() & (_COPIES - 1)) * BINS)
        if rows[i] >= 0:
            spread[:] = 0
            for tile in range(tiles):
                source = np.uint64(tile * width + blocks[i])
                for lane in range(TILE):
                    spread[bins[tile, lane]] += mass[source, lane]
            for copy in range(_COPIES):
                for at in range(BINS):
                    counts[np.uint64(rows[i]), at] += spread[copy * BINS + at]


@kernel
def quantiles(counts: Array, bounds: Array, rows: Array) -> Array:
    """`[LEVELS, outputs]`, taking the weight as even within a bin."""
    out = np.empty((len(LEVELS), len(rows)))
    for i, row in enumerate(rows):
        low, high = np.float64(bounds[0, i]), np.float64(bounds[1, i])
        total, below, at = 0.0, 0.0, 0
        for each in range(BINS if row >= 0 else 0):
            total += counts[row, each]
        for level in range(len(LEVELS)):
            if total == 0:
                out[level, i] = np.nan if low < high else low
                continue
            while below + counts[row, at] < LEVELS[level] * total:
                below, at = below + counts[row, at], at + 1
            place = at - 0.5 + (LEVELS[level] * total - below) / counts[row, at]
            out[level, i] = min(max(low + place * (high - low) / (BINS - 1), low), high)
    return out

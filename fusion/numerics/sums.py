"""Weighted sums over particles that do not depend on how tiles are grouped into shards.

A tile's sum is a float, taken in a fixed order. Across tiles it is held as two integers, in units of 2^-20 and 2^-62,
and integer addition is associative.
"""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import lane_sum, least, load, most

_COARSE, _FINE = 2.0**20, 2.0**42
LIMIT = 1e12


def zeros(*shape: int) -> Array:
    return np.zeros((*shape, 2), np.int64)


def to_floats(sums: Array) -> Array:
    return (sums[..., 0] + sums[..., 1] / _FINE) / _COARSE


@helper
def add(sums: Array, at: int, value: float) -> None:
    """Add to `sums[at]`, a pair of integers."""
    coarse = np.floor(value * _COARSE + 0.5)
    sums[np.uint64(at), 0] += np.int64(coarse)
    sums[np.uint64(at), 1] += np.int64((value * _COARSE - coarse) * _FINE)


@kernel
def add_weighted(sums: Array, terms: Array, weights: Array, blocks: Array) -> None:
    """sums[r] += sum over particles of weights[tile, blocks[r]] terms[tile, r]. A NaN term counts as -LIMIT."""
    tiles, reports, _ = terms.shape
    for tile in range(tiles):
        for r in range(reports):
            term = least(most(load(terms, tile * reports + r), -LIMIT), LIMIT)
            add(sums, r, lane_sum(term * load(weights, tile * weights.shape[1] + blocks[r])))


@kernel
def add_constant(sums: Array, values: Array) -> None:
    """For a term that is alike for all particles, and so its own mean. Only the shard with tile 0 adds it."""
    for r in range(len(values)):
        add(sums, r, min(values[r], LIMIT) if values[r] > -LIMIT else -LIMIT)

"""Log-weights, float64 `[tiles, blocks, TILE]`: adding likelihoods to them, and normalising over all shards.

Weights span too many powers of ten for one integer, and a sum of floats depends on its order. So `totals` are int64
`[entries, blocks, 3]`: a LEVEL, and the TOTAL and SQUARES of weights relative to it. Entries of one level add exactly.
"""

from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel
from roadfuse.fusion.numerics.simd import (
    TILE,
    lane_max,
    lane_sum,
    least,
    load,
    most,
    multiply_add,
    narrow,
    store,
    widen,
)
from roadfuse.fusion.numerics.special import exp, log
from roadfuse.fusion.numerics.sums import LIMIT

LEVEL, TOTAL, SQUARES = range(3)
_LEVEL_NATS, _LEVELS = 4.0, 8  # tiles further below the heaviest than these levels reach count as nothing
_UNIT = 2.0**31  # a weight at its level; the total of 2^31 particles still fits
_LOWEST_LEVEL = -(2**61)
_SCALES = np.exp(-_LEVEL_NATS * np.arange(_LEVELS)) / _UNIT


def even_weights(first_tile: int, tiles: int, particles: int) -> Array:
    """`[tiles, TILE]` logs. Slots past the last particle pad the last tile and never carry weight."""
    slots = np.arange(first_tile * TILE, (first_tile + tiles) * TILE).reshape(tiles, TILE)
    return np.where(slots < particles, -np.log(particles), -np.inf)


@kernel
def add_likelihoods(
    log_weights: Array,
    log_p0: Array,
    log_floor: Array,
    power: Array,
    sites: Array,
    starts: Array,
    blocks: Array,
    strength: Array,
) -> None:
    """log w += strength power log(p0 + floor), in every block within reach of each report."""
    tiles, reports, _ = log_p0.shape
    for tile in range(tiles):
        for r in range(reports):
            if power[r] == 0:
                continue
            term = least(most(load(log_p0, tile * reports + r), -LIMIT), LIMIT)
            if log_floor[r] > -np.inf:
                high = most(term, log_floor[r])
                term = high + log(exp(least(term, log_floor[r]) - high) + 1.0)
            wide, site = widen(term), sites[r]
            for at in range(starts[site], starts[site + 1]):
                row = tile * log_weights.shape[1] + blocks[at]
                store(log_weights, row, multiply_add(wide, power[r] * strength[at], load(log_weights, row)))


@kernel
def tile_totals(log_weights: Array, totals: Array) -> None:
    """Fill an entry for each tile."""
    tiles, blocks, _ = log_weights.shape
    for tile in range(tiles):
        for block in range(blocks):
            logs = load(log_weights, tile * blocks + block)
            level = np.ceil(lane_max(logs) / _LEVEL_NATS)
            relative = exp(narrow(logs - level * _LEVEL_NATS))
            totals[tile, block, LEVEL] = level
            totals[tile, block, TOTAL] = lane_sum(relative) * _UNIT
            totals[tile, block, SQUARES] = lane_sum(relative * relative) * _UNIT


def added(*parts: Array) -> Array:
    """An entry for each of the highest levels, falling. The result does not depend on how the tiles were grouped."""
    totals = np.concatenate(parts)
    out = np.zeros((_LEVELS, *totals.shape[1:]), np.int64)
    out[..., LEVEL] = totals[..., LEVEL].max(axis=0, initial=_LOWEST_LEVEL) - np.arange(_LEVELS)[:, None]
    _add_by_level(out, totals)
    return out


@kernel
def _add_by_level(out: Array, totals: Array) -> None:
    for entry in range(len(totals)):
        for block in range(totals.shape[1]):
            below = out[0, block, LEVEL] - totals[entry, block, LEVEL]
            if below < _LEVELS:
                out[below, block, TOTAL] += totals[entry, block, TOTAL]
                out[below, block, SQUARES] += totals[entry, block, SQUARES]


@dataclass(frozen=True)
class Normalised:
    """By block. Subtract `peak`, then `log_total`: their sum would lose the second's digits."""

    peak: Array
    log_total: Array
    effective_size: Array


def normalise(whole: Array) -> Normalised:
    """From the `added` totals of all tiles."""
    total = (whole[..., TOTAL] * _SCALES[:, None]).sum(axis=0)
    squares = (whole[..., SQUARES] * (_UNIT * _SCALES[:, None] ** 2)).sum(axis=0)
    return Normalised(whole[0, :, LEVEL] * _LEVEL_NATS, np.log(total), total * total / squares)


def cumulative(whole: Array, before: Array, tiles: Array) -> Array:
    """`[tiles + 1, blocks]`: the share of the weight up to each edge of these tiles, which follow those `before`."""
    running = np.empty((len(before) + len(tiles) + 1, whole.shape[1]))
    _run_up(running, whole, np.concatenate([before, tiles]), _SCALES)
    return running[len(before) :]


@kernel
def _run_up(running: Array, whole: Array, totals: Array, scales: Array) -> None:
    """Each figure is one formula of exact sums, so two shards agree on the edge between them."""
    for block in range(whole.shape[1]):
        sums, total = np.zeros(_LEVELS, np.int64), 0.0
        for below in range(_LEVELS):
            total += whole[below, block, TOTAL] * scales[below]
        running[0, block] = 0
        for entry in range(len(totals)):
            own = whole[0, block, LEVEL] - totals[entry, block, LEVEL]
            if own < _LEVELS:
                sums[own] += totals[entry, block, TOTAL]
            so_far = 0.0
            for below in range(_LEVELS):
                so_far += sums[below] * scales[below]
            running[entry + 1, block] = so_far / total


@kernel
def rescale(log_weights: Array, peak: Array, log_total: Array, weights: Array) -> None:
    """Normalise the logs in place, and write them as float32 weights."""
    tiles, blocks, _ = log_weights.shape
    for tile in range(tiles):
        for block in range(blocks):
            logs = load(log_weights, tile * blocks + block) - peak[block] - log_total[block]
            store(log_weights, tile * blocks + block, logs)
            store(weights, tile * blocks + block, exp(narrow(logs)))

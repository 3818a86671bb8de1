"""Log-weights, float64 `[tiles, blocks, TILE]`: adding likelihoods to them, and normalising over all shards."""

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

PEAK, TOTAL, SQUARES = range(3)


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
    reach: Array,
    ends: Array,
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
            for block in range(reach[site, 0], reach[site, 1]):
                row = tile * log_weights.shape[1] + block
                distance = max(ends[block, 0] - site, site - ends[block, 1], 0)
                store(log_weights, row, multiply_add(wide, power[r] * strength[distance], load(log_weights, row)))


@kernel
def tile_totals(log_weights: Array) -> Array:
    """`[tiles, blocks, 3]`: the peak log-weight, and the sum and sum of squares of the weights relative to it."""
    tiles, blocks, _ = log_weights.shape
    totals = np.empty((tiles * blocks, 3))
    for row in range(tiles * blocks):
        totals[row, PEAK] = lane_max(load(log_weights, row))
        relative = exp(narrow(load(log_weights, row) - totals[row, PEAK]))
        totals[row, TOTAL] = lane_sum(relative)
        totals[row, SQUARES] = lane_sum(relative * relative)
    return totals.reshape(tiles, blocks, 3)


@dataclass(frozen=True)
class Normalised:
    """What the tiles' totals give. Subtract `peak`, then `log_total`: their sum would lose the second's digits."""

    peak: Array  # [blocks]
    log_total: Array
    effective_size: Array
    cumulative: Array  # [tiles + 1, blocks]: the weight before each tile


def normalise(totals: Array) -> Normalised:
    return Normalised(*_normalise(totals))


@kernel
def _normalise(totals: Array) -> tuple[Array, Array, Array, Array]:
    tiles, blocks, _ = totals.shape
    peak, log_total, effective_size = np.full(blocks, -np.inf), np.empty(blocks), np.empty(blocks)
    cumulative = np.zeros((tiles + 1, blocks))
    for block in range(blocks):
        for tile in range(tiles):
            peak[block] = max(peak[block], totals[tile, block, PEAK])
        total = squares = 0.0
        for tile in range(tiles):
            scale = np.exp(totals[tile, block, PEAK] - peak[block])
            total += totals[tile, block, TOTAL] * scale
            squares += totals[tile, block, SQUARES] * scale * scale
            cumulative[tile + 1, block] = total
        for tile in range(tiles):
            cumulative[tile + 1, block] /= total
        log_total[block], effective_size[block] = np.log(total), total * total / squares
    return peak, log_total, effective_size, cumulative


@kernel
def rescale(log_weights: Array, peak: Array, log_total: Array, weights: Array) -> None:
    """Normalise the logs in place, and write them as float32 weights."""
    tiles, blocks, _ = log_weights.shape
    for tile in range(tiles):
        for block in range(blocks):
            logs = load(log_weights, tile * blocks + block) - peak[block] - log_total[block]
            store(log_weights, tile * blocks + block, logs)
            store(weights, tile * blocks + block, exp(narrow(logs)))

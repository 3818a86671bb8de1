"""Exact systematic resampling over all shards, block by block.

The rule is stated in global slots: a survivor stays, and the dead slots in order take the extra copies in order.
A shard knows how many offspring the slots before it have, so it can pair most of its own; the rest go in a parcel.
"""

from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel
from roadfuse.fusion.numerics.simd import TILE

_BATCH = 64  # copies made a row at a time, since neighbouring slots share cache lines and rows do not


@dataclass(frozen=True)
class Surplus:
    """One block's copies that a shard has no slot for. `ranks` count dead slots from the sender's first."""

    ranks: Array
    source: Array  # for each rank, a row of `particles`
    particles: Array  # [distinct, rows of the block]


@kernel
def pair_slots(
    weights: Array, block: int, cumulative: Array, offset: float, particles: int, first_tile: int
) -> tuple[Array, Array, int]:
    """The shard's dead slots, the source slot of each extra copy, and the dead rank that the first extra copy takes.

    Offspring up to a slot are floor(N cumulative weight + offset), pinned to the coordinator's figure at tile edges.
    """
    tiles = len(weights)
    done = begun = min(int(cumulative[0, block] * particles + offset), particles)
    total = min(int(cumulative[tiles, block] * particles + offset), particles) - begun
    dead, extra = np.empty(tiles * TILE + 1, np.int32), np.empty(total + 2, np.int32)
    deaths = copies = 0
    for tile in range(tiles):
        stop = min(int(cumulative[tile + 1, block] * particles + offset), particles)
        lanes = min(TILE, particles - (first_tile + tile) * TILE)
        last = lanes - 1
        while last > 0 and weights[tile, block, last] == 0:
            last -= 1
        running = cumulative[tile, block] * particles + offset
        for lane in range(lanes):
            running += np.float64(weights[tile, block, lane]) * particles
            reached = stop if lane >= last else min(int(running), stop)
            count, done, slot = reached - done, reached, tile * TILE + lane
            dead[deaths] = extra[copies] = extra[copies + 1] = slot  # written ahead, to spare unpredictable branches
            for more in range(2, count - 1):
                extra[copies + more] = slot
            deaths += count == 0
            copies += max(count - 1, 0)
    return dead[:deaths], extra[:copies], begun - first_tile * TILE


@kernel
def resample_block(
    state: Array,
    rows: Array,
    weights: Array,
    block: int,
    cumulative: Array,
    offset: float,
    particles: int,
    first_tile: int,
) -> tuple[Array, Array, int]:
    """Fill the dead slots that the shard's own copies take. Returns what `pair_slots` does."""
    dead, extra, shift = pair_slots(weights, block, cumulative, offset, particles, first_tile)
    flat, stride = state.reshape(-1), np.uint64(state.shape[1] * TILE)
    sources, targets = np.empty(_BATCH, np.uint64), np.empty(_BATCH, np.uint64)
    stop = min(len(extra), len(dead) - shift)
    for first in range(max(0, -shift), stop, _BATCH):
        count = min(_BATCH, stop - first)
        for i in range(count):
            source, target = np.uint64(extra[first + i]), np.uint64(dead[first + i + shift])
            sources[i] = source // np.uint64(TILE) * stride + source % np.uint64(TILE)
            targets[i] = target // np.uint64(TILE) * stride + target % np.uint64(TILE)
        for row in rows:
            start = np.uint64(row * TILE)
            for i in range(count):
                flat[targets[i] + start] = flat[sources[i] + start]
    return dead, extra, shift


def pack(state: Array, rows: Array, deaths: int, extra: Array, shift: int) -> Surplus:
    ranks = np.arange(len(extra)) + shift
    away = (ranks < 0) | (ranks >= deaths)
    slots, source = np.unique(extra[away], return_inverse=True)
    slots = slots[:, None]
    return Surplus(ranks[away].astype(np.int32), source.astype(np.int32), state[slots // TILE, rows, slots % TILE])


def unpack(state: Array, rows: Array, dead: Array, surplus: Surplus, shift: int) -> None:
    """Take the copies that are meant for these dead slots. `shift` turns the sender's ranks into the receiver's."""
    ranks = surplus.ranks + shift
    mine = (ranks >= 0) & (ranks < len(dead))
    slots = dead[ranks[mine]][:, None]
    state[slots // TILE, rows, slots % TILE] = surplus.particles[surplus.source[mine]]


def routes(deaths: Array, copies: Array) -> list[list[tuple[int, Array]]]:
    """From each shard's counts, `[shards, blocks]`: for each receiver, its senders and their `shift` by block."""
    dead_stop, copy_stop = deaths.cumsum(axis=0), copies.cumsum(axis=0)
    dead_first, copy_first = dead_stop - deaths, copy_stop - copies
    plan = []
    for receiver in range(len(deaths)):
        overlap = np.minimum(copy_stop, dead_stop[receiver]) > np.maximum(copy_first, dead_first[receiver])
        senders = [int(sender) for sender in np.flatnonzero(overlap.any(axis=1)) if sender != receiver]
        plan.append([(sender, dead_first[sender] - dead_first[receiver]) for sender in senders])
    return plan

"""Exact systematic resampling over all shards, block by block.

The rule is stated in global slots: a survivor stays, and the dead slots in order take the extra copies in order.
A shard knows how many offspring the slots before it have, so it can pair most of its own; the rest go in a parcel.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.thread_pool import ThreadPool
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import TILE

_BATCH = 64  # copies made a row at a time, since neighbouring slots share cache lines and rows do not
_BLOCK, _RANK, _SLOT = range(3)  # of a copy that has no slot in its shard


@dataclass(frozen=True)
class Parcel:
    """Copies on their way to other shards. A `rank` counts a block's dead slots from the first of whoever holds it."""

    block: Array
    rank: Array
    source: Array  # for each copy, a row of `particles`
    particles: Array  # [distinct, rows of a block]

    @property
    def bytes(self) -> int:
        return sum(each.nbytes for each in vars(self).values())

    def moved(self, by_block: Array) -> "Parcel":
        return Parcel(self.block, self.rank + by_block[self.block], self.source, self.particles)

    def part(self, deaths: Array, within: bool) -> list["Parcel"]:
        """The copies for the holder's own dead slots, or the others, if there are any."""
        if not (chosen := ((self.rank >= 0) & (self.rank < deaths[self.block])) == within).any():
            return []
        used = np.zeros(len(self.particles), bool)
        used[source := self.source[chosen]] = True
        return [
            Parcel(self.block[chosen], self.rank[chosen], used.cumsum(dtype=np.int32)[source] - 1, self.particles[used])
        ]

    @staticmethod
    def joined(parcels: Sequence["Parcel"]) -> list["Parcel"]:
        """As one, if there are any."""
        if len(parcels) < 2:
            return list(parcels)
        firsts = np.cumsum([0, *(len(each.particles) for each in parcels)]).tolist()
        columns = [(p.block, p.rank, p.source + at, p.particles) for p, at in zip(parcels, firsts, strict=False)]
        return [Parcel(*map(np.concatenate, zip(*columns, strict=True)))]


class Resampler:
    """For one shard. It remembers its dead slots, for the copies that other shards will send."""

    def __init__(self, setup: Setup, tiles: range, pool: ThreadPool) -> None:
        self._setup, self._first_tile, self._pool = setup, tiles.start, pool
        self._dead = np.empty((setup.blocks, len(tiles) * TILE + 1), np.int32)

    def resample(
        self, state: Array, weights: Array, blocks: Array, cumulative: Array, offset: float
    ) -> tuple[Array, list[Parcel]]:
        """Returns the number of dead slots by block, and the copies that belong in other shards."""
        setup, threads = self._setup, self._pool.threads
        (rows, counts), deaths = setup.block_rows, np.zeros(setup.blocks, np.int64)
        edges = cumulative * setup.particles + offset
        # With too few blocks to go round, each thread pairs all the slots and copies some of the rows.
        parts = 1 if len(blocks) >= threads else threads
        groups = np.array_split(blocks, min(4 * threads, len(blocks))) if parts == 1 and threads > 1 else [blocks]

        def work(tasks: Iterator[tuple[Array, int]]) -> list[Array]:
            found = []
            for some, part in tasks:
                dead = np.empty_like(self._dead) if part else self._dead
                copied = np.stack([counts * part // parts, counts * (part + 1) // parts])
                place = setup.particles, self._first_tile
                away = _resample(state, weights, some, edges, *place, rows, copied, dead, deaths)
                found += [] if part else [away]
            return found

        done = self._pool.run(work, [(some, part) for some in groups for part in range(parts)])
        away = np.concatenate([each for found in done for each in found])
        return deaths, [self._packed(state, away)] if len(away) else []

    def _packed(self, state: Array, away: Array) -> Parcel:
        distinct, source = np.unique(away[:, _BLOCK] << 32 | away[:, _SLOT], return_inverse=True)
        rows, slots = self._setup.block_rows[0][distinct >> 32], distinct[:, None] & 0xFFFFFFFF
        block, rank = away[:, [_BLOCK, _RANK]].T.astype(np.int32)
        return Parcel(block, rank, source.astype(np.int32), state[slots // TILE, rows, slots % TILE])

    def receive(self, state: Array, parcel: Parcel) -> None:
        rows, slots = self._setup.block_rows[0][parcel.block], self._dead[parcel.block, parcel.rank][:, None]
        real = np.arange(rows.shape[1]) < self._setup.block_rows[1][parcel.block, None]
        state.reshape(-1)[((slots // TILE * np.int64(state.shape[1]) + rows) * TILE + slots % TILE)[real]] = (
            parcel.particles[parcel.source][real]
        )


@helper
def _pair_slots(
    weights: Array, block: int, edges: Array, particles: int, first_tile: int, dead: Array, extra: Array
) -> Any:
    """Fill in the dead slots and the source slot of each extra copy, and return how many there are of each.

    Offspring up to a slot are floor(N cumulative weight + offset), pinned to `edges` at the ends of each tile.
    """
    done, deaths, copies = min(int(edges[0, block]), particles), 0, 0
    for tile in range(len(weights)):
        running, stop = edges[tile, block], min(int(edges[tile + 1, block]), particles)
        lanes = min(TILE, particles - (first_tile + tile) * TILE)
        last = lanes - 1
        while last > 0 and weights[tile, block, last] == 0:
            last -= 1
        for lane in range(lanes):
            running += np.float64(weights[tile, block, lane]) * particles
            reached = stop if lane >= last else min(int(running), stop)
            count, done, slot = reached - done, reached, tile * TILE + lane
            dead[block, deaths] = extra[copies] = extra[copies + 1] = slot  # ahead, to spare unpredictable branches
            for more in range(2, count - 1):
                extra[copies + more] = slot
            deaths += count == 0
            copies += max(count - 1, 0)
    return deaths, copies


@kernel
def _resample(
    state: Array,
    weights: Array,
    blocks: Array,
    edges: Array,
    particles: int,
    first_tile: int,
    rows: Array,
    copied: Array,
    dead: Array,
    deaths: Array,
) -> Array:
    """Fill the dead slots that the shard's own copies take, in each block's `rows` from `copied[0]` to `copied[1]`.
    Returns the other copies.
    """
    first_slot, stop_slot = first_tile * TILE, min((first_tile + len(state)) * TILE, particles)
    leaving = most = 0
    for block in blocks:
        begun, ended = min(int(edges[0, block]), particles), min(int(edges[len(state), block]), particles)
        leaving, most = leaving + max(first_slot - begun, 0) + max(ended - stop_slot, 0), max(most, ended - begun)
    away, extra, starts = np.empty((leaving, 3), np.int64), np.empty(most + 2, np.int32), np.empty(2 * _BATCH, np.int64)
    flat, stride, left = state.reshape(-1), state.shape[1] * TILE, 0
    for block in blocks:
        count, copies = _pair_slots(weights, block, edges, particles, first_tile, dead, extra)
        deaths[block], shift, held = count, min(int(edges[0, block]), particles) - first_slot, 0
        for copy in range(copies):
            source, rank = extra[copy], copy + shift
            if 0 <= rank < count:
                starts[held] = source // TILE * stride + source % TILE
                starts[_BATCH + held] = dead[block, rank] // TILE * stride + dead[block, rank] % TILE
                held += 1
            else:
                away[left, _BLOCK], away[left, _RANK], away[left, _SLOT] = block, rank, source
                left += 1
            if held == _BATCH or copy == copies - 1:
                for at in range(copied[0, block], copied[1, block]):
                    row = rows[block, at] * TILE
                    for i in range(np.uint64(held)):
                        flat[np.uint64(starts[i + np.uint64(_BATCH)] + row)] = flat[np.uint64(starts[i] + row)]
                held = 0
    return away[:left]

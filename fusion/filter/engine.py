"""What a caller drives, wherever the filter runs; and the engine that runs it in this process."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from roadfuse.fusion.filter.coordinator import Coordinator, Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.simd import TILE

Piece = tuple[int, Array, Array]  # the first tile, state and log-weights
BUSY_FACTOR = 120  # work that is known to be alive may take this many time limits
_PIECE_BYTES = 32 * 2**20
_PARTICLES_WORTH_A_SHARD = 8192  # below this, a second shard costs more in calls than it saves


class Engine(Protocol):
    shards: int

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        """One update for each batch."""

    def snapshot(self) -> tuple[dict[str, Array], Iterator[Piece]]:
        """The coordinator's memory and the ensemble. Read the pieces before the next `run`."""

    def restore(self, memory: dict[str, Array], pieces: Iterable[Piece]) -> None: ...

    def close(self) -> None: ...


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def default_shards(setup: Setup, cores: int) -> int:
    """Each shard also costs the coordinator time, so the best number grows as a root: see `docs/cluster.md`."""
    return max(1, min(cores, setup.particles // _PARTICLES_WORTH_A_SHARD, math.isqrt(setup.particles // 1000)))


def export_ranges(setup: Setup, shards: list[range]) -> Iterator[tuple[int, range]]:
    """The ensemble as pieces of bounded size: a shard and some of its tiles."""
    size = max(1, _PIECE_BYTES // (4 * TILE * len(setup.row_sites)))
    for shard, tiles in enumerate(shards):
        for at in range(0, len(tiles), size):
            yield shard, tiles[at : at + size]


def share_out(pieces: Iterable[Piece], shards: list[range]) -> Iterator[tuple[int, Piece]]:
    """Cut pieces, saved by any number of shards, at these shards' edges."""
    for first, state, log_weights in pieces:
        for shard, tiles in enumerate(shards):
            part = slice(max(tiles.start - first, 0), max(min(tiles.stop - first, len(state)), 0))
            if part.start < part.stop:
                yield shard, (first + part.start, state[part], log_weights[part])


class ThreadShards:
    """Shards in this process. The kernels release the GIL, so threads use the cores."""

    def __init__(self, setup: Setup, count: int) -> None:
        self.tiles = setup.split(count)
        self.members = [Shard(setup, tiles) for tiles in self.tiles]
        self.pool = ThreadPoolExecutor(len(self.tiles))

    def call(self, method: str, own: Sequence[Any] | None, *shared: Any) -> list[Any]:
        def on(i: int) -> Any:
            return getattr(self.members[i], method)(*(() if own is None else (own[i],)), *shared)

        others = [self.pool.submit(on, i) for i in range(1, len(self.members))]
        try:
            return [on(0), *(other.result() for other in others)]
        finally:
            wait(others)  # after an error too, so that none is still writing when a state is loaded


class InlineEngine:
    def __init__(self, setup: Setup, shards: int | None = None) -> None:
        self._shards = ThreadShards(setup, shards or default_shards(setup, usable_cores()))
        self._coordinator = Coordinator(setup, self._shards)
        self.shards = len(self._shards.tiles)

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        return [self._coordinator.step(batch) for batch in batches]

    def snapshot(self) -> tuple[dict[str, Array], Iterator[Piece]]:
        ranges = export_ranges(self._coordinator.setup, self._shards.tiles)
        return self._coordinator.memory(), ((t.start, *self._shards.members[s].export(t)) for s, t in ranges)

    def restore(self, memory: dict[str, Array], pieces: Iterable[Piece]) -> None:
        self._coordinator.recall(memory)
        for shard, piece in share_out(pieces, self._shards.tiles):
            self._shards.members[shard].restore(*piece)

    def close(self) -> None:
        self._shards.pool.shutdown(cancel_futures=True)


def sample_of(batch: Batch) -> Batch:
    """A few reports of each group, for `warm_up`."""
    return {name: reports.take(np.arange(min(len(reports), 4))) for name, reports in batch.items()}


def warm_up(setup: Setup, sample: Batch) -> None:
    """Compile or load this process's kernels by a first update of one tile, so that no real update waits for them."""
    small = replace(setup, particles=TILE, resample_below=2)
    Coordinator(small, ThreadShards(small, 1)).step(sample)

"""What a caller drives, wherever the filter runs; and the engine that runs it in this process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from roadfuse.fusion.filter.coordinator import Coordinator, Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.filter.tree import Branch, children
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.numerics.simd import TILE

Piece = tuple[int, Array, Array]  # the first tile, state and log-weights
BUSY_FACTOR = 120  # work that is known to be alive may take this many time limits
_PIECE_BYTES = 32 * 2**20


class Engine(Protocol):
    shards: int

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        """One update for each batch."""

    def snapshot(self) -> tuple[dict[str, Array], Iterator[Piece]]:
        """The coordinator's memory and the ensemble. Read the pieces before the next `run`."""

    def restore(self, memory: dict[str, Array], pieces: Iterable[Piece]) -> None: ...

    def visit(self, work: Callable[[Shard], Any]) -> list[Any]:
        """Do this with every shard at once, where it is."""

    def close(self) -> None: ...


def pieces_of(setup: Setup, tiles: range) -> list[range]:
    """Runs of a bounded size."""
    size = max(1, _PIECE_BYTES // (4 * TILE * len(setup.row_sites)))
    return [tiles[at : at + size] for at in range(0, len(tiles), size)]


def share_out(pieces: Iterable[Piece], shards: list[range]) -> Iterator[tuple[int, Piece]]:
    """Cut pieces, saved by any number of shards, at these shards' edges."""
    for first, state, log_weights in pieces:
        for shard, tiles in enumerate(shards):
            part = slice(max(tiles.start - first, 0), max(min(tiles.stop - first, len(state)), 0))
            if part.start < part.stop:
                yield shard, (first + part.start, state[part], log_weights[part])


class _ThreadLink:
    def __init__(self, branch: Branch, pool: ThreadPoolExecutor) -> None:
        self._branch, self._pool = branch, pool

    def ask(self, method: str, *arguments: Any) -> Callable[[], Any]:
        return self._pool.submit(getattr(self._branch, method), *arguments).result


class InlineEngine:
    """By default, one shard with a thread for each core."""

    def __init__(self, setup: Setup, shards: int | None = None, cores: int | None = None) -> None:
        cores = cores or usable_cores()
        self.shards = min(shards or (1 if setup.thread_safe else setup.lone_shards(cores)), setup.tiles)
        self._members = [Shard(setup, tiles, max(cores // self.shards, 1)) for tiles in setup.split([1] * self.shards)]
        self._pool, branches = ThreadPoolExecutor(self.shards), dict[int, Branch]()
        for at, below in reversed(list(enumerate(children(self.shards)))):
            branches[at] = Branch(self._members[at], [_ThreadLink(branches[each], self._pool) for each in below])
        self._coordinator = Coordinator(setup, branches[0], overlap=cores > 1)

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        return self._coordinator.run(batches)

    def snapshot(self) -> tuple[dict[str, Array], Iterator[Piece]]:
        pieces = ((t.start, *shard.export(t)) for shard in self._members for t in pieces_of(shard.setup, shard.tiles))
        return self._coordinator.memory(), pieces

    def restore(self, memory: dict[str, Array], pieces: Iterable[Piece]) -> None:
        self._coordinator.recall(memory)
        for shard, piece in share_out(pieces, [shard.tiles for shard in self._members]):
            self._members[shard].restore(*piece)

    def visit(self, work: Callable[[Shard], Any]) -> list[Any]:
        return list(self._pool.map(work, self._members))

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        for shard in self._members:
            shard.close()


def sample_of(batch: Batch) -> Batch:
    """A few reports of each group, for `warm_up`."""
    return {name: reports.take(np.arange(min(len(reports), 4))) for name, reports in batch.items()}


def warm_up(setup: Setup, sample: Batch) -> None:
    """Compile or load this process's kernels by a first update of one tile, so that no real update waits for them."""
    small = replace(setup, particles=TILE, resample_below=2)
    InlineEngine(small, cores=1).run([sample])

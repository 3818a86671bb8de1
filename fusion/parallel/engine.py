"""What a caller drives, wherever the filter runs; and the engine that runs it in this process."""

import itertools
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.intake import refuse_unfit
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.particles import Particles
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.parallel.borders import AbandonedError
from roadfuse.fusion.parallel.region import Region
from roadfuse.fusion.parallel.tree import DirectLink
from roadfuse.fusion.parallel.worker import REFERENCE_ARRAYS, Worker, shares_of
from roadfuse.fusion.parallel.zones import Zoning

BUSY_FACTOR = 120  # work that is known to be alive may take this many time limits
_PIECE_BYTES = 32 * 2**20

Role = Literal["worker", "region"]  # a shard's `Worker`, or the `Region` that has this shard as its root
Calls = dict[int, tuple[Any, ...]]  # by shard: the name of a method, and the arguments
Answers = Iterator[tuple[int, Callable[[], Any]]]  # each shard as it is done, and what gives its answer or its error


class Piece(NamedTuple):
    """Some tiles of one zone."""

    zone: int
    first_tile: int
    state: Array
    log_weights: Array

    def within(self, tiles: range) -> "list[Piece]":
        """Its part in these tiles, if it has any."""
        first, stop = max(tiles.start - self.first_tile, 0), min(tiles.stop - self.first_tile, len(self.state))
        return [Piece(self.zone, self.first_tile + first, self.state[first:stop], self.log_weights[first:stop])] * (
            first < stop
        )


def pieces_of(setup: Setup, tiles: range) -> list[range]:
    """Runs of a bounded size."""
    size = max(1, _PIECE_BYTES // (4 * TILE * len(setup.row_sites)))
    return [tiles[at : at + size] for at in range(0, len(tiles), size)]


class Engine(ABC):
    """It hands each region its reports and gathers the results. There is a shard for each of `threads`."""

    def __init__(self, setup: Setup, threads: Sequence[int]) -> None:
        self._setup, self._zoning, self._shares, self.shards = (
            setup,
            Zoning(setup),
            shares_of(setup, threads),
            len(threads),
        )
        self._roots = {at: share.zones for at, share in enumerate(self._shares) if not share.tiles.start}
        self._runs, self._updates = itertools.count(), 0

    @abstractmethod
    def _started(self, role: Role, calls: Calls) -> Answers: ...

    @abstractmethod
    def follow_changes(self) -> None:
        """Have the shards use the set-up's dynamics and sensor groups as they are now, in the caller's hands."""

    @abstractmethod
    def close(self) -> None: ...

    def _ask(self, role: Role, calls: Calls) -> list[Any]:
        answers = dict(self._started(role, calls))
        return [answers[shard]() for shard in calls]

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        """One update for each batch."""
        if self._setup.zones == 1:
            return list(self._ask("region", {0: ("run", batches)})[0])
        for update, batch in enumerate(batches, self._updates):
            refuse_unfit(self._setup, update, batch)
        split = [self._zoning.split(batch) for batch in batches]
        found = self._run_zones({zone: [own[zone] for own, _ in split] for zone in range(self._setup.zones)})
        self._updates += len(batches)
        by_update = zip(*(found[zone] for zone in range(self._setup.zones)), strict=True)
        return [
            self._zoning.gathered(parts, batch, routes)
            for parts, batch, (_, routes) in zip(by_update, batches, split, strict=True)
        ]

    def _run_zones(self, batches: dict[int, list[Batch]]) -> dict[int, list[Update]]:
        """When one region fails the others are told to stop waiting for it, and its error is raised once they have."""
        run, found, errors = next(self._runs), dict[int, list[Update]](), list[Exception]()
        calls = {at: ("run_zones", run, {zone: batches[zone] for zone in zones}) for at, zones in self._roots.items()}
        try:
            for _, answer in self._started("region", calls):
                try:
                    found |= answer()
                except Exception as error:
                    if not errors:
                        self._abandon(run)
                    errors.append(error)
        except KeyboardInterrupt:
            self._abandon(run)
            raise
        if errors:
            raise min(errors, key=lambda error: isinstance(error, AbandonedError))
        return found

    def _abandon(self, run: int) -> None:
        self._ask("worker", dict.fromkeys(range(self.shards), ("mailbox.abandon", run)))

    def snapshot(self) -> tuple[dict[str, Array], Iterator[Piece]]:
        """The coordinators' memories and the ensemble. Read the pieces before the next `run`."""
        found = self._ask("region", dict.fromkeys(self._roots, ("memory",)))
        found += self._ask("worker", dict.fromkeys(self._roots, ("export_references",)))
        memories = (each for by_zone in found for each in by_zone.items())
        memory = {_prefix(zone) + name: value for zone, own in memories for name, value in own.items()}
        return memory, (
            Piece(zone, tiles.start, *self._ask("worker", {at: ("export", zone, tiles)})[0])
            for at, share in enumerate(self._shares)
            for zone in share.zones
            for tiles in pieces_of(self._zoning.zones[zone].setup, share.tiles)
        )

    def unsaved(self) -> list[str]:
        """What the gates have learned that a snapshot does not hold."""
        by_region = self._ask("region", dict.fromkeys(self._roots, ("unsaved",)))
        return sorted({name for found in by_region for name in found})

    def particles(self) -> Particles:
        """The whole ensemble, gathered in this process."""
        setup, (memory, pieces) = self._setup, self.snapshot()
        state, log_weights = (
            aligned((setup.tiles, len(setup.row_sites), TILE)),
            np.empty((setup.tiles, setup.blocks, TILE)),
        )
        for piece in pieces:
            tiles = slice(piece.first_tile, piece.first_tile + len(piece.state))
            for whole, part, (places, own) in zip(
                (state, log_weights), (piece.state, piece.log_weights), self._zoning.places(piece.zone), strict=True
            ):
                whole[tiles, places[own]] = part[:, own]
        return Particles.of(setup, int(memory["updates"][0]), state, log_weights)

    def restore(self, memory: dict[str, Array], pieces: Iterable[Piece]) -> None:
        """From what any number of shards saved."""
        own = [
            {name.removeprefix(_prefix(zone)): each for name, each in memory.items() if _zone_of(name) == zone}
            for zone in range(self._setup.zones)
        ]
        references = [[each.pop(name) for name in REFERENCE_ARRAYS if name in each] for each in own]
        self._ask("region", {at: ("recall", {z: own[z] for z in zones}) for at, zones in self._roots.items()})
        self._updates = int(memory["updates"][0])
        for piece in pieces:
            holders = [(at, share.tiles) for at, share in enumerate(self._shares) if piece.zone in share.zones]
            self._ask("worker", {at: ("restore", *part) for at, tiles in holders for part in piece.within(tiles)})
        calls = {at: ("restore_references", {z: references[z] for z in zones}) for at, zones in self._roots.items()}
        self._ask("worker", calls)

    def visit(self, work: Callable[[Shard], Any]) -> list[Any]:
        """Do this with every zone's tiles in every shard at once, where they are."""
        by_shard = self._ask("worker", dict.fromkeys(range(self.shards), ("visit", work)))
        return [each for found in by_shard for each in found]


def _prefix(zone: int) -> str:
    return f"(zone) {zone}/" if zone else ""


def _zone_of(name: str) -> int:
    return int(name.split("/")[0].split()[1]) if name.startswith("(zone) ") else 0


class _ThreadLink(NamedTuple):
    workers: list[Worker]
    number: int
    pool: ThreadPoolExecutor

    def ask(self, method: str, *arguments: Any) -> Callable[[], Any]:
        return self.pool.submit(DirectLink(self.workers[self.number]).ask(method, *arguments)).result


class InlineEngine(Engine):
    """By default, one shard with a thread for each core."""

    def __init__(self, setup: Setup, shards: int | None = None, cores: int | None = None) -> None:
        cores = cores or usable_cores()
        count = setup.usable_shards(shards or (1 if setup.thread_safe or setup.zones > 1 else setup.lone_shards(cores)))
        super().__init__(setup, [max(cores // count, 1)] * count)
        self._pool, self._workers = ThreadPoolExecutor(count + 1), list[Worker]()  # one is always free for messages
        links, self._regions = {at: _ThreadLink(self._workers, at, self._pool) for at in range(count)}, {}
        for at, share in enumerate(self._shares):
            zones = [self._zoning.zones[zone] for zone in share.zones]
            self._workers.append(Worker(zones, share, links))
            if at in self._roots:
                self._regions[at] = Region(zones, share.threads, DirectLink(self._workers[at]))

    def _started(self, role: Role, calls: Calls) -> Answers:
        parts = self._workers if role == "worker" else self._regions
        work = {at: DirectLink(parts[at]).ask(*each) for at, each in calls.items()}
        if len(work) == 1:  # in the caller's thread, where Ctrl-C reaches it
            return iter(work.items())
        started = {self._pool.submit(each): at for at, each in work.items()}
        return ((started[each], each.result) for each in as_completed(started))

    def follow_changes(self) -> None:
        """Its shards hold the caller's own objects."""

    def close(self) -> None:
        for each in self._workers:
            each.mailbox.abandon(sys.maxsize)  # another thread may be part of the way through a run
        self._pool.shutdown(cancel_futures=True)
        for region in self._regions.values():
            region.close()
        for each in self._workers:
            each.close()


def sample_of(batch: Batch) -> Batch:
    """A few reports of each group, for `warm_up`."""
    return {name: reports.take(np.arange(min(len(reports), 4))) for name, reports in batch.items()}


def warm_up(setup: Setup, sample: Batch) -> None:
    """Compile or load this process's kernels by a first update of one tile, so that no real update waits for them."""
    small = replace(setup, particles=TILE, resample_below=2, zone_sites=None)
    InlineEngine(small, cores=1).run([sample])

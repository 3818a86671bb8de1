"""What one shard holds, in a thread or a process of its own: some tiles of each zone of its region."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from roadfuse.fusion.filter.coordinator import Coordinator, Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Judged
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.filter.thread_pool import ThreadPool
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.borders import AbandonedError, Border, Mailbox, Post
from roadfuse.fusion.parallel.tree import Branch, Link, children
from roadfuse.fusion.parallel.zones import Zone


class Share(NamedTuple):
    """One shard's work. `below` are the shards under it in its tree, and `holders` has, by zone, that of its tiles."""

    zones: range
    tiles: range
    threads: int
    below: list[int]
    holders: list[int]


def shares_of(setup: Setup, threads: Sequence[int]) -> list[Share]:
    """For a number of shards that is usable. Those of one region follow each other, and take work by their threads."""
    width = max(len(threads) // setup.zones, 1)
    regions, runs = _split(setup.zones, threads[::width]), _split(setup.tiles, threads[:width])
    firsts = [number * width for number, region in enumerate(regions) for _ in region]
    return [
        Share(
            region,
            runs[at],
            threads[number * width + at],
            [number * width + each for each in below],
            [first + at for first in firsts],
        )
        for number, region in enumerate(regions)
        for at, below in enumerate(children(width))
    ]


def _split(count: int, shares: Sequence[int]) -> list[range]:
    """At least one for each."""
    ends = (count - len(shares)) * np.cumsum([0, *shares]) // sum(shares) + np.arange(len(shares) + 1)
    return list(itertools.starmap(range, itertools.pairwise(ends.tolist())))


class Worker:
    """`links` are to the other shards, by number. That with a zone's first tiles has its coordinator too."""

    def __init__(self, zones: Sequence[Zone], share: Share, links: Mapping[int, Link]) -> None:
        self.mailbox, safe = Mailbox(), all(zone.setup.thread_safe for zone in zones)
        self._pool = ThreadPool(min(share.threads, len(zones)) if safe else 1)
        threads, below = share.threads // self._pool.threads, [links[each] for each in share.below]
        self.shards = {zone.number: Shard(zone.setup, share.tiles, threads) for zone in zones}
        self._coordinators: dict[int, Coordinator] = {}
        posts: dict[int, Post] = {
            each.zone: self.mailbox.put
            if each.zone in share.zones
            else functools.partial(links[share.holders[each.zone]].ask, "mailbox.put")
            for zone in zones
            for each in zone.lent
        }
        # Zones that other shards wait for go first.
        for zone in sorted(zones, key=lambda zone: all(each.zone in share.zones for each in zone.lent)):
            self.branch = Branch(self.shards[zone.number], below)  # a shard that is below another has only one zone
            branches = [self.branch]
            if not share.tiles.start:
                coordinator = self._coordinators[zone.number] = Coordinator(zone.setup, self.branch, threads > 1)
                branches = coordinator.branches
            for channel, branch in enumerate(branches):
                branch.border = Border(zone.lent, zone.borrowed, self.mailbox, posts, channel)

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        """For a filter that is not cut into zones."""
        return self._coordinators[0].run(batches)

    def run_zones(self, run: int, batches: Mapping[int, Sequence[Batch]]) -> dict[int, list[Update]]:
        """A zone begins an update once its neighbours have ended the last. All borders are up to date at the end."""
        count, updates = len(next(iter(batches.values()))), dict[int, list[Update]]()
        filtered: dict[int, list[tuple[Update, Judged]]] = {zone: [] for zone in batches}

        def take_turn(turn: int, zone: int) -> None:
            coordinator = self._coordinators[zone]
            if turn:
                self.mailbox.take(run, (turn, zone))  # another thread may have had the zone's last turn
                for branch in coordinator.branches:
                    branch.take_border((run, turn))
            if turn == count:
                updates[zone] = coordinator.corrected(filtered.pop(zone))
                return
            filtered[zone].append(coordinator.filter(batches[zone][turn]))
            for branch in coordinator.branches:
                branch.send_border([], (run, turn + 1))
            self.mailbox.put(run, (turn + 1, zone), None)

        def work(turns: Iterator[tuple[int, int]]) -> bool:
            try:
                for each in turns:
                    take_turn(*each)
            except AbandonedError:
                return False
            except BaseException:
                self.mailbox.abandon(run)
                raise
            return True

        if not all(self._pool.run(work, list(itertools.product(range(count + 1), self._coordinators)))):
            raise AbandonedError
        return updates

    def memory(self) -> dict[int, dict[str, Array]]:
        return {zone: each.memory() for zone, each in self._coordinators.items()}

    def recall(self, memories: Mapping[int, dict[str, Array]]) -> None:
        for zone, memory in memories.items():
            self._coordinators[zone].recall(memory)

    def export(self, zone: int, tiles: range) -> tuple[Array, Array]:
        return self.shards[zone].export(tiles)

    def restore(self, zone: int, first_tile: int, state: Array, log_weights: Array) -> None:
        self.shards[zone].restore(first_tile, state, log_weights)

    def visit(self, work: Callable[[Shard], Any]) -> list[Any]:
        return [work(each) for each in self.shards.values()]

    def close(self) -> None:
        self._pool.close()
        for each in self.shards.values():
            each.close()

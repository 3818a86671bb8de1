"""What one shard holds, in a thread or a process of its own: some tiles of each zone of its region."""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from roadfuse.fusion.filter.coordinator import GUARD
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.part_copies import copied
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.borders import Border, Mailbox, Post
from roadfuse.fusion.parallel.tree import FILTER, REFERENCE, Branch, Link, children
from roadfuse.fusion.parallel.zones import Zone

REFERENCE_ARRAYS = f"{GUARD}/state", f"{GUARD}/log_weights"  # their names in a checkpoint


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


def zone_threads(zones: Sequence[Zone], threads: int) -> int:
    """How many of these zones are worked on at once."""
    return min(threads, len(zones)) if all(zone.setup.thread_safe for zone in zones) else 1


class Worker:
    """`links` are to the other shards, by number. That with a zone's first tiles has its guard's particles too."""

    def __init__(self, zones: Sequence[Zone], share: Share, links: Mapping[int, Link]) -> None:
        self.mailbox = Mailbox()
        threads, below = share.threads // zone_threads(zones, share.threads), [links[each] for each in share.below]
        self.shards = {zone.number: Shard(zone.setup, share.tiles, threads) for zone in zones}
        self._references: dict[int, Shard] = {}
        self._branches: dict[tuple[int, int], Branch] = {}
        posts: dict[int, Post] = {
            each.zone: self.mailbox.put
            if each.zone in share.zones
            else functools.partial(links[share.holders[each.zone]].ask, "mailbox.put")
            for zone in zones
            for each in zone.lent
        }
        for zone in zones:
            border = functools.partial(Border, zone.lent, zone.borrowed, self.mailbox, posts)
            self._branches[zone.number, FILTER] = Branch(self.shards[zone.number], below, border(FILTER))
            if zone.setup.guard and not share.tiles.start:
                setup = copied(zone.setup.guard.setup)  # it may run beside the filter, so they share no part
                self._references[zone.number] = Shard(setup, range(setup.tiles))
                self._branches[zone.number, REFERENCE] = Branch(self._references[zone.number], [], border(REFERENCE))

    def adopt(self, zones: Sequence[Zone]) -> None:
        for zone in zones:
            self.shards[zone.number].adopt(zone.setup)

    def on_branch(self, zone: int, ensemble: int, method: str, *arguments: Any) -> Any:
        return operator.methodcaller(method, *arguments)(self._branches[zone, ensemble])

    def export_references(self) -> dict[int, dict[str, Array]]:
        return {
            zone: dict(zip(REFERENCE_ARRAYS, each.export(each.tiles), strict=True))
            for zone, each in self._references.items()
        }

    def restore_references(self, saved: Mapping[int, list[Array]]) -> None:
        """One that was not saved starts as copies of the filter's first tile."""
        for zone, each in self._references.items():
            state, log_weights = saved[zone] or (self.shards[zone].state[[0] * len(each.tiles)], each.even_weights)
            each.restore(0, state, log_weights)

    def export(self, zone: int, tiles: range) -> tuple[Array, Array]:
        return self.shards[zone].export(tiles)

    def restore(self, zone: int, first_tile: int, state: Array, log_weights: Array) -> None:
        self.shards[zone].restore(first_tile, state, log_weights)

    def visit(self, work: Callable[[Shard], Any]) -> list[Any]:
        return [work(each) for each in self.shards.values()]

    def close(self) -> None:
        for each in self.shards.values():
            each.close()

"""Once an update, each zone gets from its neighbours the particles of the sites that it holds but they own."""

import threading
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

from roadfuse.fusion.filter.prediction import gather
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.numerics.arrays import Array

Stamp = tuple[int, int]  # the number of a run of updates, and of an update within it
Post = Callable[[int, Hashable, Any], Any]  # a `Mailbox.put`, here or in another process


class AbandonedError(Exception):
    """Another zone has failed, so what this one waits for will not come."""


class Overlap(NamedTuple):
    """What a zone shares with another, in its own numbering. The `outer_rows` are those that every update spoils."""

    zone: int
    rows: Array
    outer_rows: Array
    blocks: Array


class Mailbox:
    """Holds messages until they are taken. Each belongs to a run of updates."""

    def __init__(self) -> None:
        self._changed, self._abandoned = threading.Condition(), -1
        self._held: dict[tuple[int, Hashable], Any] = {}

    def put(self, run: int, key: Hashable, message: Any) -> None:
        with self._changed:
            if run > self._abandoned:
                self._held[run, key] = message
                self._changed.notify_all()

    def take(self, run: int, key: Hashable) -> Any:
        with self._changed:
            self._changed.wait_for(lambda: (run, key) in self._held or run <= self._abandoned)
            if run <= self._abandoned:
                raise AbandonedError
            return self._held.pop((run, key))

    def abandon(self, run: int) -> None:
        with self._changed:
            self._abandoned, self._held = run, {}
            self._changed.notify_all()


class Border(NamedTuple):
    """Of one shard of a zone. `posts` are by zone, and `ensemble` tells a filter's messages from its guard's."""

    lent: Sequence[Overlap]
    borrowed: Sequence[Overlap]
    mailbox: Mailbox
    posts: Mapping[int, Post]
    ensemble: int

    def send(self, shard: Shard, stamp: Stamp) -> None:
        """After an update with no reports, the others have worked out all but the outer rows for themselves."""
        for each in self.lent:
            rows, blocks = (each.rows, each.blocks) if shard.disturbed else (each.outer_rows, each.blocks[:0])
            message = shard.disturbed, gather(shard.state, rows), shard.log_weights.take(blocks, axis=1)
            self.posts[each.zone](stamp[0], (stamp[1], self.ensemble, shard.zone, each.zone), message)

    def take(self, shard: Shard, stamp: Stamp) -> None:
        for each in self.borrowed:
            whole, state, log_weights = self.mailbox.take(stamp[0], (stamp[1], self.ensemble, each.zone, shard.zone))
            rows, blocks = (each.rows, each.blocks) if whole else (each.outer_rows, each.blocks[:0])
            shard.overwrite(rows, state, blocks, log_weights)

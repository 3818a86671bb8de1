"""Shards as a binary tree: orders go down it and sums come up, so that none has more than three others to talk to.

A branch is a run of tiles: its own shard's, then those of the branches below it. So the copies that resampling moves
between neighbours turn round at the lowest branch that holds both.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from roadfuse.fusion.filter import weights
from roadfuse.fusion.filter.likelihoods import Factors
from roadfuse.fusion.filter.messages import Plan, Settled, Summary, Task, by_group, widest
from roadfuse.fusion.filter.resampling import Parcel
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.borders import Border, Stamp

FILTER, REFERENCE = range(2)  # a zone's ensembles: the filter's own, and that of its guard


def children(shards: int) -> list[list[int]]:
    """For each shard, those directly below it. Shard 0 is the root."""
    below: list[list[int]] = [[] for _ in range(shards)]

    def hang(first: int, stop: int) -> None:
        middle = (first + stop + 2) // 2
        for start, end in ((first + 1, middle), (middle, stop)):
            if start < min(end, stop):
                below[first].append(start)
                hang(start, end)

    hang(0, shards)
    return below


class Link(Protocol):
    """To a `Worker` in another thread or process."""

    def ask(self, method: str, *arguments: Any) -> Callable[[], Any]:
        """Start a call. The result is a function that waits for the answer."""


class DirectLink(NamedTuple):
    """To an object in this process. The call is made by the thread that waits for its answer."""

    target: object

    def ask(self, method: str, *arguments: Any) -> Callable[[], Any]:
        return functools.partial(operator.attrgetter(method)(self.target), *arguments)


class Branch:
    """A shard and all below it. The topmost is its coordinator's `Root`."""

    def __init__(self, shard: Shard, below: Sequence[Link], border: Border) -> None:
        self.shard, self._below, self.border = shard, below, border
        self._waiting: list[Parcel] = []
        self._deaths = np.zeros((1 + len(below), shard.setup.blocks), np.int64)

    def predict(self, arriving: list[Parcel], task: Task) -> tuple[dict[str, Array], Array]:
        own, *theirs = self._deliveries(arriving)

        def work() -> Any:
            self.shard.receive(own)
            return self.shard.predict(task)

        totals, ranges = zip(*self._all(work, "predict", [(each, task) for each in theirs]), strict=True)
        return by_group(totals), widest(ranges)

    def weigh(self, factors: dict[str, Factors]) -> tuple[Array, Array | None]:
        answers = self._all(lambda: self.shard.weigh(factors), "weigh", [(factors,)] * len(self._below))
        self._totals, ranges = zip(*answers, strict=True)
        if not self._below:
            return self._totals[0], ranges[0]
        return weights.added(*self._totals), None if ranges[0] is None else widest(ranges)

    def settle(self, before: Array, plan: Plan) -> Settled:
        def work() -> Settled:
            summary, deaths, leaving = self.shard.settle(before, plan)
            return Settled(summary, deaths, leaving, sum(parcel.bytes for parcel in leaving))

        orders = [(weights.added(before, *self._totals[: 1 + at]), plan) for at in range(len(self._below))]
        parts: list[Settled] = self._all(work, "settle", orders)
        self._deaths = np.stack([part.deaths for part in parts])
        deaths, firsts = self._deaths.sum(axis=0), self._deaths.cumsum(axis=0) - self._deaths
        moving = Parcel.joined(
            [p.moved(first) for part, first in zip(parts, firsts, strict=True) for p in part.leaving]
        )
        self._waiting, leaving = ([part for p in moving for part in p.part(deaths, within)] for within in (True, False))
        summary = Summary.of([part.summary for part in parts])
        return Settled(summary, deaths, leaving, sum(part.bytes_moved for part in parts))

    def receive(self, arriving: list[Parcel]) -> None:
        own, *theirs = self._deliveries(arriving)
        self._all(lambda: self.shard.receive(own), "receive", [(each,) for each in theirs])

    def send_border(self, arriving: list[Parcel], stamp: Stamp) -> None:
        """Deliver the last resampling's copies, and have each shard send the other zones what they hold of it."""
        own, *theirs = self._deliveries(arriving)

        def work() -> None:
            self.shard.receive(own)
            self.border.send(self.shard, stamp)

        self._all(work, "send_border", [(each, stamp) for each in theirs])

    def take_border(self, stamp: Stamp) -> None:
        self._all(lambda: self.border.take(self.shard, stamp), "take_border", [(stamp,)] * len(self._below))

    def forget(self) -> None:
        self._waiting = []
        self._all(lambda: None, "forget", [()] * len(self._below))

    def _deliveries(self, arriving: list[Parcel]) -> list[list[Parcel]]:
        parcels, self._waiting = Parcel.joined([*arriving, *self._waiting]), []
        return [
            [part for parcel in parcels for part in parcel.moved(deaths - stop).part(deaths, True)]
            for deaths, stop in zip(self._deaths, self._deaths.cumsum(axis=0), strict=True)
        ]

    def _all(self, own: Callable[[], Any], method: str, theirs: Sequence[tuple[Any, ...]]) -> list[Any]:
        """After an error too it waits for every answer, so that none is still writing when a state is loaded."""
        call = "on_branch", self.shard.zone, FILTER, method
        asked = [link.ask(*call, *arguments) for link, arguments in zip(self._below, theirs, strict=True)]
        answers, errors = [], []
        for answer in (own, *asked):
            try:
                answers.append(answer())
            except Exception as error:
                errors.append(error)
        if errors:
            raise errors[0]
        return answers

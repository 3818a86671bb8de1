"""What every source of reports, simulated or recorded, gives for one update."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array

PROBE, LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED = "probe", "loop", "loop_flow", "loop_speed"  # the road's sensor groups
RAMP = "ramp"
_FED = {"loops": (LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, RAMP), "probes": (PROBE,), "nothing": ()}
MOST_HELD_REPORTS = 5_000_000  # a larger day is made again for each reader, rather than held
_UPDATES_AHEAD, _REPORTS_AHEAD, _SECONDS_AHEAD = 256, 100_000, 2.0


@dataclass(frozen=True)
class Labels:
    """What a simulation knows of each report. `fault` indexes `names`, and is -1 for a healthy report."""

    true_value: Array
    fault: Array
    names: tuple[str, ...]

    @property
    def faulty(self) -> Array:
        return self.fault >= 0

    def take(self, rows: Array) -> "Labels":
        return Labels(self.true_value[rows], self.fault[rows], self.names)

    @staticmethod
    def join(parts: Sequence["Labels"]) -> "Labels":
        """Of parts with the same `names`."""
        true_value, fault = map(np.concatenate, zip(*((each.true_value, each.fault) for each in parts), strict=True))
        return Labels(true_value, fault, parts[0].names)


@dataclass(frozen=True)
class Emission:
    """Only `reports` goes to the filter. `truth` is `[quantities, links]` at the update's end."""

    reports: dict[str, Reports] = field(default_factory=dict)
    labels: dict[str, Labels] = field(default_factory=dict)
    truth: Array | None = None

    def healthy(self) -> "Emission":
        """Without the faulty reports: the input of the `clean` floor."""
        rows = {name: np.flatnonzero(labels.fault < 0) for name, labels in self.labels.items()}
        reports = {name: self.reports[name].take(keep) for name, keep in rows.items()}
        return Emission(reports, {name: self.labels[name].take(keep) for name, keep in rows.items()}, self.truth)

    def only(self, groups: Sequence[str]) -> "Emission":
        reports = {name: each for name, each in self.reports.items() if name in groups}
        return Emission(reports, {name: each for name, each in self.labels.items() if name in groups}, self.truth)


class Source(Protocol):
    def emit(self, update: int) -> Emission:
        """The same for the same update, in whatever order they are asked for."""


@dataclass(frozen=True)
class Feed:
    """A run's reports. The last `ahead` of its `updates` have none. `only` is the scenario's `filter.feed`.
    With `sourced`, some reports name their provider.
    """

    source: Source
    updates: int
    only: str = "all"
    ahead: int = 0
    sourced: bool = False

    def fed(self, emission: Emission) -> Emission:
        """What the filter gets of one of the source's emissions."""
        if self.only == "all":
            return emission
        return emission.healthy() if self.only == "clean" else emission.only(_FED[self.only])

    def emit(self, update: int) -> Emission:
        return self.fed(self.source.emit(update))


def read_ahead(source: Source, first: int, stop: int) -> list[Emission]:
    """At least one update from `first` on, and more while they are small and quick to make."""
    emissions, reports, until = [], 0, time.monotonic() + _SECONDS_AHEAD
    for update in range(first, min(stop, first + _UPDATES_AHEAD)):
        emissions.append(source.emit(update))
        reports += sum(map(len, emissions[-1].reports.values()))
        if reports > _REPORTS_AHEAD or time.monotonic() > until:
            break
    return emissions


@dataclass(frozen=True)
class Stored:
    """Emissions that were made once and kept."""

    emissions: Sequence[Emission]

    def emit(self, update: int) -> Emission:
        return self.emissions[update]


class Kept:
    """A source that is slow to replay, with its emissions kept while they fit. Its readers then share one pass.

    A copy that goes to another process has what was kept, and a source that has not started.
    """

    def __init__(self, source: Source) -> None:
        self._unstarted, self._emissions, self._reports = source, list[Emission](), 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_running"}

    @cached_property
    def _running(self) -> Source:
        return copy.deepcopy(self._unstarted)

    def keep(self, updates: int) -> None:
        """Make the first so many now, or as many as fit."""
        while len(self._emissions) < updates and self._reports <= MOST_HELD_REPORTS:
            self._emissions.append(self._running.emit(len(self._emissions)))
            self._reports += sum(map(len, self._emissions[-1].reports.values()))

    def emit(self, update: int) -> Emission:
        self.keep(update + 1)
        return self._emissions[update] if update < len(self._emissions) else self._running.emit(update)


class Sensors(Protocol):
    """A source, wherever it runs."""

    def read(self, first: int, stop: int) -> list[Emission]: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class InlineSensors:
    source: Source

    def read(self, first: int, stop: int) -> list[Emission]:
        return read_ahead(self.source, first, stop)

    def close(self) -> None:
        """There is nothing to release."""

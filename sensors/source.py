"""What every source of reports, simulated or recorded, gives for one update."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array

PROBE, LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED = "probe", "loop", "loop_flow", "loop_speed"  # the road's sensor groups
RAMP = "ramp"
_FED = {"loops": (LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, RAMP), "probes": (PROBE,), "nothing": ()}
_UPDATES_AHEAD, _REPORTS_AHEAD = 256, 100_000


@dataclass(frozen=True)
class Labels:
    """What a simulation knows of each report. `fault` indexes `names`, and is -1 for a healthy report."""

    true_value: Array
    fault: Array
    names: tuple[str, ...]

    def take(self, rows: Array) -> "Labels":
        return Labels(self.true_value[rows], self.fault[rows], self.names)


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
    """At least one update from `first` on, and more while they are small."""
    emissions, reports = [], 0
    for update in range(first, min(stop, first + _UPDATES_AHEAD)):
        emissions.append(source.emit(update))
        reports += sum(map(len, emissions[-1].reports.values()))
        if reports > _REPORTS_AHEAD:
            break
    return emissions


@dataclass(frozen=True)
class Stored:
    """Emissions that were made once and kept."""

    emissions: Sequence[Emission]

    def emit(self, update: int) -> Emission:
        return self.emissions[update]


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

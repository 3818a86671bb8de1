"""One run, built and ready to start: a feed of reports, a filter, and a list of outputs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from roadfuse.experiments.storage.parquet import Tables, write_tables
from roadfuse.experiments.units import Clock
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.parallel.pool import Pool
from roadfuse.sensors.source import Emission, Feed

Subject = TypeVar("Subject")  # a Scenario or a System
Keys = dict[str, Any]  # of the summary


class Totals(dict[str, Any]):
    """What outputs have counted in some of a run's rows."""

    def __missing__(self, name: str) -> int:
        return 0

    def merge(self, other: Mapping[str, Any]) -> None:
        """Take in the totals of the rows that follow. Numbers and arrays are added, and lists are joined."""
        for name, value in other.items():
            self[name] = self[name] + value if name in self else value


@dataclass(frozen=True)
class Staged:
    """A run whose rows are all stored in `folder`. `pool` is for any long work that is left."""

    folder: Path
    totals: Totals
    pool: Pool
    clock: Clock

    def write(self, parts: Iterable[Tables]) -> None:
        write_tables(self.folder, parts, self.clock.stamp)


def _nothing(*given: Any) -> dict[str, Any]:
    return {}


@dataclass(frozen=True)
class Output(Generic[Subject]):
    """One thing that a run gives its user. It names its `tables`, and fills in the stages that it needs.

    `rows` makes its rows for some updates, as the run goes. `take` is shown all outputs' rows a part at a time, and
    returns totals that merge with those of the other parts. It may move rows into its own tables, and the outputs after
    it then do not see those. `scores` turns the totals into keys of the summary.
    `finish` works from the stored tables: it may write more of them, and returns more keys.
    """

    tables: tuple[str, ...] = ()
    rows: Callable[["Job[Subject]", Sequence[Update], Sequence[Emission]], Tables] = _nothing
    take: Callable[["Job[Subject]", Tables], Mapping[str, Any]] = _nothing
    scores: Callable[["Job[Subject]", Totals], Keys] = _nothing
    finish: Callable[["Job[Subject]", Staged], Keys] = _nothing


@dataclass(frozen=True)
class Job(Generic[Subject]):
    """`kind` is simulation, recorded or system. Each stage of the `outputs` is done in their order."""

    kind: str
    scenario: Subject
    setup: Setup
    feed: Feed
    outputs: Sequence[Output[Subject]]
    identity: dict[str, Any]  # all that the results depend on
    files: Sequence[Path] = ()  # that it was read from
    about: Keys = field(default_factory=dict)
    clock: Clock = field(default_factory=Clock)
    stored: dict[str, Any] | None = None  # what a resumed run takes from the first one
    clean_floor: bool = False  # whether to score the same filter again, fed only the healthy reports

    @property
    def tables(self) -> list[str]:
        return [name for output in self.outputs for name in output.tables]

    @property
    def updates(self) -> int:
        """Those that have data. The feed's last may be a forecast."""
        return self.feed.updates - self.feed.ahead

    def rows(self, updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
        """`emissions` are as the filter was fed them."""
        return {name: rows for each in self.outputs for name, rows in each.rows(self, updates, emissions).items()}

    def take(self, part: Tables, totals: Totals) -> None:
        for output in self.outputs:
            totals.merge(output.take(self, part))

    def scores(self, totals: Totals) -> Keys:
        return {name: value for each in self.outputs for name, value in each.scores(self, totals).items()}

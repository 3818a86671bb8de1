"""One run, built and ready to start."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from roadfuse.experiments.results.run_tables import tables_of
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Tables
from roadfuse.experiments.units import Clock
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.sensors.files.recorded import Recorded
from roadfuse.sensors.source import Emission, Feed


@dataclass(frozen=True)
class Recording:
    """What a run on recorded data has beyond a simulation."""

    clock: Clock
    held_out: dict[tuple[str, str], Recorded]  # by kind and quantity
    suspects: dict[str, str]  # loops whose files show a fault, and which
    stored: dict[str, Any]  # what a resumed run takes from the first one
    ahead_s: Sequence[float] = ()  # of the forecasts, on a learned road


@dataclass(frozen=True)
class Job:
    """`identity` is all that the results depend on, `files` are what it was read from, and `about` goes into the
    summary. `counted` says whether any sensor tells how many vehicles there are.
    """

    scenario: Scenario
    setup: Setup
    feed: Feed
    identity: dict[str, Any]
    files: Sequence[Path]
    counted: bool
    about: dict[str, Any] = field(default_factory=dict)
    recording: Recording | None = None

    def tables(self, updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
        return tables_of(self.scenario, self.setup, self.feed.sourced, updates, emissions)

"""One run, ready to start: what to filter, with what, and what else to work out from the estimate."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from roadfuse.experiments.running.filters import gate_name, name_of
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.fusion.filter.layout import Setup
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, PROBE, Emission, Source

Extras = Callable[[Path], dict[str, Any]]  # adds tables to the results in a folder, and gives keys for the summary
_FEEDS = {"loops": (LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED), "probes": (PROBE,), "nothing": ()}


@dataclass(frozen=True)
class Job:
    """The last `forecast_updates` of `updates` have no reports. `inputs` are what results depend on beyond the
    scenario, and `files` are what it was read from. `tables` are those that it writes beyond every run's, and `about`
    goes into the summary. `stamp` turns seconds into timestamps, if the input was dated.
    """

    scenario: Scenario
    setup: Setup
    sources: Sequence[Source]
    updates: int
    tables: tuple[str, ...]
    files: Sequence[Path]
    simulated: bool = True
    forecast_updates: int = 0
    counted: bool = True  # whether any sensor tells how many vehicles there are
    inputs: dict[str, Any] = field(default_factory=dict)
    about: dict[str, Any] = field(default_factory=dict)
    suspects: dict[str, str] = field(default_factory=dict)  # loops whose files show a fault, and which
    stamp: Callable[[Any], pa.Array] | None = None
    extras: Extras | None = None

    def identity(self) -> dict[str, Any]:
        return {"command": "run" if self.simulated else "estimate"} | self.scenario.identity() | {"inputs": self.inputs}

    def gate_names(self) -> dict[str, str]:
        """Of the probes and of the loops."""
        groups, settings = self.setup.groups, self.scenario.settings
        used = {"probes" if name == PROBE else "loops": name_of(group.gate) for name, group in groups.items()}
        return {
            kind: used.get(kind) or gate_name(self.scenario, getattr(settings, kind), not self.simulated)
            for kind in ("probes", "loops")
        }

    def fed(self, emission: Emission) -> Emission:
        """The part of an emission that `filter.feed` lets through."""
        feed = self.scenario.settings.filter.feed
        return emission if feed == "all" else emission.healthy() if feed == "clean" else emission.only(_FEEDS[feed])

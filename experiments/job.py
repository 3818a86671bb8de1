"""One run, ready to start: what to filter, with what, and what else to work out from the estimate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from roadfuse.experiments import assembly
from roadfuse.experiments.scenario import Scenario
from roadfuse.fusion.layout import Setup
from roadfuse.sensors.faults import Fault
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, PROBE, Emission, Source

Extras = tuple[dict[str, pa.Table], dict[str, Any]]  # more tables, and more keys for the summary
_FEEDS = {"loops": (LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED), "probes": (PROBE,), "nothing": ()}


@dataclass(frozen=True)
class Job:
    """The last `forecast_updates` of `updates` have no reports. `inputs` are what results depend on beyond the
    scenario, and `about` goes into the summary. `stamp` turns seconds into timestamps, if the input was dated.
    """

    scenario: Scenario
    setup: Setup
    sources: Sequence[Source]
    updates: int
    simulated: bool = True
    forecast_updates: int = 0
    inputs: dict[str, Any] = field(default_factory=dict)
    about: dict[str, Any] = field(default_factory=dict)
    suspects: dict[str, str] = field(default_factory=dict)  # loops whose files show a fault, and which
    stamp: Callable[[Any], pa.Array] | None = None
    extras: Callable[[Path], Extras] | None = None

    def identity(self) -> dict[str, Any]:
        return self.scenario.identity() | {"inputs": self.inputs}

    def fed(self, emission: Emission) -> Emission:
        """The part of an emission that `filter.feed` lets through."""
        feed = self.scenario.settings.filter.feed
        return emission if feed == "all" else emission.healthy() if feed == "clean" else emission.only(_FEEDS[feed])


def simulation_job(scenario: Scenario, faults: Mapping[str, Fault] | None = None) -> Job:
    setup, sources = assembly.simulation_setup(scenario), assembly.simulated_sources(scenario, faults)
    return Job(scenario, setup, sources, assembly.update_count(scenario))


CLEAN_FLOOR = {"filter.feed": "clean", "filter.gate": "none", "probes.gate": "none", "loops.gate": "none"}


def wants_clean_floor(job: Job) -> bool:
    settings = job.scenario.settings
    if not job.simulated or settings.filter.feed != "all":
        return False
    if settings.filter.clean_floor is not None:
        return settings.filter.clean_floor
    faulty = settings.probes.fault_rate or settings.loops.fault_rate or settings.attacks
    return bool(faulty) and settings.filter.particles <= 8192 and settings.probes.devices is None

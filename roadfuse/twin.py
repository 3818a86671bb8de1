"""A twin experiment from Python: simulate a day, assimilate its reports, score the result."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from roadfuse.experiments.api import simulations
from roadfuse.experiments.api.delivery import Delivery
from roadfuse.experiments.api.result import Result
from roadfuse.experiments.jobs.system_job import system_job
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.jobs.twins import day_key, job_of
from roadfuse.experiments.runner.hosts import Placement
from roadfuse.experiments.scenario.filters import named_groups
from roadfuse.experiments.scenario.scenario import Scenario, require_scenario
from roadfuse.experiments.scenario.system import System
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.fusion.gates.reports import Reports
from roadfuse.sensors.kinds.faults import Fault
from roadfuse.sensors.source import LOOP_DENSITY, PROBE

_LOG = logging.getLogger("roadfuse")
_SCORES = ("rmse", "mape_pct", "clean_mape_pct", "label_error_pct", "oracle_label_error_pct", "coverage_90")


class Day:
    """A simulated day. It is made as it is read, the same each time, so it costs no memory."""

    def __init__(self, scenario: Scenario | System, faults: Mapping[str, Fault] | None = None) -> None:
        if not isinstance(scenario, System):
            require_scenario(scenario)
        self.scenario: Any = simulations.with_faults(scenario, faults) if faults else scenario
        self._feed = job_of(self.scenario).feed

    def __len__(self) -> int:
        return self._feed.updates

    def __getitem__(self, update: int) -> dict[str, Reports]:
        """One update's reports by group, as `Filter.step` takes them."""
        return self._feed.source.emit(range(len(self))[update]).reports


def simulate(scenario: Scenario | System, *, faults: Mapping[str, Fault] | None = None) -> Day:
    """The truth and its reports. `faults` adds to the library that `probes.faults` and `loops.faults` choose from."""
    return Day(scenario, faults)


def assimilate(
    day: Day,
    changes: Mapping[str, Any] | None = None,
    *,
    groups: Mapping[str, SensorGroup] | None = None,
    engine: str = "ray",
    shards: int | None = None,
    address: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> Result:
    """Filter a day. `changes` are dotted keys that leave the day as it is, as in `{"filter.gate": "soft"}`.

    `groups` replaces the sensor groups `probe` or `loop`. With `out`, the files and the report are written there.
    """
    if not isinstance(day, Day):
        raise InputError(f"assimilate takes a Day, not a {type(day).__name__}. Make one with simulate(scenario).")
    if groups is not None and (idle := named_groups(groups).keys() - {PROBE, LOOP_DENSITY}):
        _LOG.warning("A simulated day has no reports for the group %r, so it does nothing.", min(map(str, idle)))
    scenario = day.scenario.changed({} if changes is None else changes)
    if day_key(scenario) != day_key(day.scenario):
        raise InputError("These changes would alter the simulated day. Make them in load_scenario, and simulate again.")
    if isinstance(scenario, System) and groups is not None:
        raise InputError("A System has its own groups. Give these to System, or change filter.gate.")
    job = system_job(scenario) if isinstance(scenario, System) else simulation_job(scenario, groups)
    return simulations.run(job, Placement(engine, shards, address), Delivery(out or None, overwrite=overwrite))


def score(result: Result) -> dict[str, float]:
    """The headline scores beside their floors. `result.summary` has the rest."""
    if not isinstance(result, Result):
        raise InputError(f"score takes what assimilate returns, not a {type(result).__name__}.")
    return {name: result.summary[name] for name in _SCORES if result.summary.get(name) is not None}

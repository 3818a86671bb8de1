"""A twin experiment from Python: simulate a day, assimilate its reports, score the result."""

import copy
import logging
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.api import simulations
from roadfuse.experiments.api.delivery import Delivery
from roadfuse.experiments.api.result import Result
from roadfuse.experiments.jobs.day_files import write_day
from roadfuse.experiments.jobs.system_job import system_job
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.jobs.twins import day_key, job_of
from roadfuse.experiments.runner.hosts import Placement
from roadfuse.experiments.scenario.filters import named_groups
from roadfuse.experiments.scenario.scenario import Scenario, require_scenario
from roadfuse.experiments.scenario.system import System
from roadfuse.experiments.storage.versions import dotted
from roadfuse.fusion.errors import InputError, user_path
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.kinds.faults import Fault
from roadfuse.sensors.source import Emission, Kept, Labels

_LOG = logging.getLogger("roadfuse")
_BELIEFS = re.compile(r"noise\.|corridor\.(links|demand|splits|capacity)|(loops|probes)\.noise")
_SCORES = (
    "rmse",
    "mape_pct",
    "clean_mape_pct",
    "label_error_pct",
    "oracle_label_error_pct",
    "coverage_90",
    "attack_error_m_s",
)


class Day:
    """A simulated day, the same each time it is read: it gives copies.

    In the `ctm` world it is made as it is read, so it costs no memory. Any other world runs once, and its day is kept.
    """

    def __init__(self, scenario: Scenario | System, faults: Mapping[str, Fault] | None = None) -> None:
        if not isinstance(scenario, System):
            require_scenario(scenario)
        self.scenario: Any = simulations.with_faults(scenario, faults) if faults else scenario
        self._job = job_of(self.scenario)

    def __len__(self) -> int:
        return self._job.feed.updates

    def __getitem__(self, update: int) -> dict[str, Reports]:
        """One update's reports by group, as `Filter.step` takes them."""
        return copy.deepcopy(self._emission(update).reports)

    def truth(self, update: int) -> dict[str, Array]:
        """The true state at that update's end, by quantity, with a value for each link or site."""
        truth = self._emission(update).truth
        assert truth is not None
        return dict(zip(self._job.setup.dynamics.quantities, truth.copy(), strict=False))

    def labels(self, update: int) -> dict[str, Labels]:
        """By group: each report's `true_value`, whether it is `faulty`, and its `fault`, an index of `names` or -1."""
        return copy.deepcopy(self._emission(update).labels)

    def write(self, folder: str | Path, *, overwrite: bool = False) -> Path:
        """Write `loops.csv` and `probes.csv`, which `estimate` reads, and `truth.csv`. Returns the folder."""
        if isinstance(self.scenario, System):
            raise InputError("Only a road's day can be written as loop and probe files. Read a System's by update.")
        write_day(self.scenario, self._job.feed.source, path := user_path(folder), overwrite)
        return path

    def _emission(self, update: int) -> Emission:
        return self._job.feed.source.emit(range(len(self))[update])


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
    """Filter a day. `changes` are dotted keys, as in `{"filter.gate": "soft"}`. The day stays as it is, so a change
    of the road's tables or of any noise changes only what the filter believes.

    `groups` replaces some of the day's sensor groups. With `out`, the files and the report are written there.
    """
    if not isinstance(day, Day):
        raise InputError(f"assimilate takes a Day, not a {type(day).__name__}. Make one with simulate(scenario).")
    if groups is not None and (idle := named_groups(groups).keys() - day._job.setup.groups.keys()):
        _LOG.warning("A simulated day has no reports for the group %r, so it does nothing.", min(map(str, idle)))
    scenario = day.scenario.changed({} if changes is None else changes)
    true, believed = dotted(day.scenario.settings.model_dump()), dotted(scenario.settings.model_dump())
    differing = {key: value for key, value in true.items() if _BELIEFS.match(key) and believed[key] != value}
    if day_key(scenario.changed(differing)) != day_key(day.scenario):
        raise InputError("These changes would alter the simulated day. Make them in load_scenario, and simulate again.")
    if differing and not np.array_equal(scenario.corridor.edges_m, day.scenario.corridor.edges_m):
        raise InputError("The filter's links must have the same lengths as the day's. Change only their other columns.")
    if isinstance(scenario, System) and groups is not None:
        raise InputError("A System has its own groups. Give these to System, or change filter.gate.")
    job = system_job(scenario) if isinstance(scenario, System) else simulation_job(scenario, groups)
    if isinstance(source := day._job.feed.source, Kept):
        source.keep(len(day))  # here, and not in an actor that ends with the run
    if differing or isinstance(source, Kept):
        about = {"day_settings": differing} if differing else {}
        job = replace(job, feed=replace(job.feed, source=source), about=job.about | about)
    return simulations.run(job, Placement(engine, shards, address), Delivery(out or None, overwrite=overwrite))


def score(result: Result) -> dict[str, float]:
    """The headline scores beside their floors. `result.summary` has the rest."""
    if not isinstance(result, Result):
        raise InputError(f"score takes what assimilate returns, not a {type(result).__name__}.")
    return {name: result.summary[name] for name in _SCORES if result.summary.get(name) is not None}

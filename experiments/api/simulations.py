"""Simulated days: one, a grid of them, or the paper's study."""

import copy
import functools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.api import flag_keys
from roadfuse.experiments.api.callbacks import SIMULATION
from roadfuse.experiments.api.delivery import Delivery
from roadfuse.experiments.api.loading import loaded
from roadfuse.experiments.api.own_scores import scoring_of
from roadfuse.experiments.api.result import Result
from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs.twins import Twin
from roadfuse.experiments.pipeline import run_job
from roadfuse.experiments.runner.hosts import Placement
from roadfuse.experiments.scenario.parts import fault_library, role_of
from roadfuse.experiments.scenario.scenario import Scenario, load_scenario, scenario_from
from roadfuse.experiments.scenario.system import System
from roadfuse.experiments.studies import paper
from roadfuse.experiments.studies.grid import expand, plan, read_grid
from roadfuse.experiments.studies.study import run_study
from roadfuse.fusion.errors import InputError, user_path, whole_number
from roadfuse.sensors.kinds.faults import Fault


def run(job: Job[Any], placement: Placement, output: Delivery) -> Result:
    return output.filled(SIMULATION, functools.partial(run_job, job, placement))


def reproduce(scenario: Path | None, changes: dict[str, Any], placement: Placement, output: Delivery) -> Result:
    base = load_scenario(scenario, {"filter.kind": "bootstrap"} | changes)
    runs = plan(base, paper.runs(base))
    return output.filled(SIMULATION, lambda to, watcher: run_study("reproduce", base, runs, placement, to, watcher))


def sweep(
    scenario: Scenario | System | str | Path | None = None,
    *,
    gate: Any = None,
    alpha: Iterable[float] | float | None = None,
    filter: Iterable[str] | str | None = None,
    particles: Iterable[int] | int | None = None,
    interval: Iterable[float] | float | None = None,
    seed: Iterable[int] | int | None = None,
    world: Any = None,
    world_seed: Iterable[int] | int | None = None,
    set: Mapping[str, Any] | None = None,
    faults: Mapping[str, Fault] | None = None,
    grid: str | Path | None = None,
    max_runs: int = 10_000,
    score: Any = None,
    keep_tables: bool = False,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    csv: bool = False,
    engine: str = "ray",
    shards: int | None = None,
    address: str | None = None,
    timeout: float = 30,
) -> Result:
    """Run every combination of some settings and seeds, as `roadfuse sweep` does. Each takes one value or several.

    `set` has any other scenario keys, and wins over the TOML file `grid`. The result's `results` has a row for each
    run, and its `groups` the means over seeds. A gate, model, fault, attack or world may be an object of your own, of
    which each run gets a copy; a dict names gates and models. `faults` adds to the library, as for `simulate`.

    `score` is a function from a run's `Result` to a number, or a list of them, or a dict by name. Each gets a column
    `own_NAME`. With `keep_tables`, each run's tables stay in a folder of its own within `out`.
    """
    named = {"gate": gate, "alpha": alpha, "filter": filter, "particles": particles, "interval": interval}
    given = flag_keys.by_key(set, **named, seed=seed, world=world, world_seed=world_seed)
    files = [] if grid is None else [user_path(grid)]
    values = (read_grid(files[0]) if files else {}) | {key: _several(key, each) for key, each in given.items()}
    expanded = expand(values, whole_number("--max-runs", max_runs, 0, 2**62))
    fixed = {key: each[0] for key, each in values.items() if len(each) == 1}
    base = with_faults(
        scenario.changed(fixed) if isinstance(scenario, System) else scenario_from(scenario, fixed), faults
    )
    runs, placement = plan(base, expanded), Placement(engine, shards, address, timeout)
    if keep_tables and out is None:
        raise InputError("keep_tables needs a folder. Give it as out.")
    scoring = scoring_of(score, bool(keep_tables), placement)
    return Delivery(out, resume, overwrite, csv).filled(
        SIMULATION, lambda to, watcher: run_study("sweep", base, runs, placement, to, watcher, files, scoring)
    )


def with_faults(twin: Twin, faults: Mapping[str, Fault] | None) -> Twin:
    parts = {**twin.parts, **fault_library(faults)}
    if isinstance(twin, Scenario):
        return replace(twin, parts=parts)
    (twin := copy.copy(twin)).parts = parts
    return twin


def _several(key: str, given: Any) -> list[Any]:
    if isinstance(given, Mapping) and role_of(key) not in (None, "faults"):
        return [loaded(key, value, str(name)) for name, value in given.items()]
    values = given if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else [given]
    return [loaded(key, value.item() if isinstance(value, np.generic) else value) for value in values]

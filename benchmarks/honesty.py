"""Whether p-values and intervals mean what they say in a world that is not the filter's model: `docs/accuracy.md`.

Name some of freeway, i210 and evidence to make only those tables. SUMO takes many minutes over I-210.
"""

import sys
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from benchmarks import roads, sumo_day
from benchmarks.common import i210, job_of, print_table
from roadfuse import Scenario, sweep
from roadfuse.experiments.jobs.day_files import write_day
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.runner.batch_driver import run_in_memory
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.traffic.model import DENSITY, SPEED
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.source import Source, Stored

Keys = dict[str, Any]
Figures = dict[str, float]
Filtering = Callable[[Scenario, Source, Keys], Tables]
QUEUED_M_S = 17.0
FLEETS: dict[str, Keys] = {"snapshots": {}, "trips": {"probes.mode": "trips"}}
SOLD = {"probes.mode": "trips", "probes.penetration": 0.05, "probes.every_s": 15, "time.interval_s": 30}
_PARTICLES, _SEED = {"filter.particles": 256}, 1
_CAPACITIES, _TRUE_CAPACITY = [0.8, 0.85, 0.9, 0.95, 1.0], 0.9


def by_run(scenario: Scenario, day: Source, keys: Keys) -> Tables:
    job = simulation_job(scenario.changed(_PARTICLES | keys))
    return run_in_memory(replace(job, feed=replace(job.feed, source=day)))


def by_estimate(scenario: Scenario, day: Source, keys: Keys) -> Tables:
    """From the day's files alone, with nothing of its scenario. The estimate is given at the truth's places."""
    fed, keys = keys.get("filter.feed"), {name: value for name, value in keys.items() if name != "filter.feed"}
    if fed == "clean":
        day = Stored([day.emit(update).healthy() for update in range(simulation_job(scenario).feed.updates)])
    with tempfile.TemporaryDirectory() as scratch:
        write_day(scenario, day, folder := Path(scratch), overwrite=False)
        inputs = Inputs([folder / "loops.csv"], [] if fed == "loops" else [folder / "probes.csv"], direction=1)
        tables = run_in_memory(job_of(Request(inputs, changes=_PARTICLES | keys)))
        truth = csv.read_csv(folder / "truth.csv")
    places = column(truth, "time_s"), column(truth, "position_m")
    names = [f"{name}{end}" for name in (SPEED, DENSITY) for end in ("_p05", "", "_p95")]
    estimate = {name: roads.interpolated(tables["estimate"], name)(*places) for name in names}
    return tables | {"truth": truth, "estimate": pa.table(estimate)}


def figures(tables: Tables) -> Figures:
    """Errors and intervals, without the first update and empty links; and the share of the probes under two levels."""
    truth, estimate = tables["truth"], tables["estimate"]
    scored = (column(truth, "time_s") > column(truth, "time_s")[0]) & (column(truth, DENSITY) > 0.01)
    queued, found = (column(truth, SPEED) < QUEUED_M_S)[scored], {}
    for label, name in (("speed", SPEED), ("density", DENSITY)):
        true = column(truth, name)[scored]
        low, middle, high = (column(estimate, f"{name}{end}")[scored] for end in ("_p05", "", "_p95"))
        held = (low <= true) & (true <= high)
        found |= {f"{label} error": np.abs(middle - true).mean(), f"{label} width": (high - low).mean()}
        found |= {f"{label} held": held.mean(), f"{label} held in queues": held[queued].mean()}
    found["mape"] = 100 * np.mean(np.abs(middle - true) / true)
    if len(probes := tables["decisions"].filter(pc.field("kind") == "probe")):
        found |= {f"under {level}": np.mean(column(probes, "statistic") < level) for level in (0.01, 0.1)}
    return found


def day_of(scenario: Scenario, fault_rate: float) -> tuple[Scenario, Source]:
    scenario = scenario.changed({"probes.fault_rate": fault_rate})
    return scenario, simulation_job(scenario).feed.source


def without_faults(scenario: Scenario, filtering: Filtering) -> tuple[Figures, Figures]:
    """Of `predictive`, and of the loops alone."""
    day, keys = day_of(scenario, 0), {"filter.gate": "predictive"}
    return figures(filtering(*day, keys)), figures(filtering(*day, keys | {"filter.feed": "loops"}))


def with_faults(scenario: Scenario, filtering: Filtering) -> tuple[Figures, Figures]:
    """The figures of `trust` and of `none` over those of `clean`, with the paper's faults on 30% of the devices."""
    day = day_of(scenario, 0.3)
    clean, trust, none = (
        figures(filtering(*day, {"filter.gate": gate, "filter.feed": feed}))
        for gate, feed in (("trust", "clean"), ("trust", "all"), ("none", "all"))
    )
    names = ("speed error", "density error", "mape")
    return {name: trust[name] / clean[name] for name in names}, {name: none[name] / clean[name] for name in names}


def honesty_row(label: str, scenario: Scenario, filtering: Filtering) -> list[str]:
    ours, loops = without_faults(scenario, filtering)
    cells = [label, f"{ours['under 0.01']:.3f} / {ours['under 0.1']:.3f}"]
    for name in ("speed", "density"):
        cells.append(f"{ours[f'{name} held']:.0%} / {ours[f'{name} held in queues']:.0%}")
    cells.append(" / ".join(f"{ours[name] / loops[name]:.2f}" for name in ("speed width", "density width")))
    return cells + [" / ".join(f"{ratio:.2f}" for ratio in each.values()) for each in with_faults(scenario, filtering)]


def freeway_rows() -> Iterator[list[str]]:
    scenario = sumo_day.lane_drop(_SEED)
    yield honesty_row("Lane drop, `estimate`", scenario.changed(SOLD), by_estimate)
    for name, fleet in reversed(FLEETS.items()):
        yield honesty_row(f"Lane drop, `run`, {name}", scenario.changed(fleet), by_run)


def i210_rows() -> Iterator[list[str]]:
    scenario = sumo_day.i210_morning(_SEED)
    for loops in (12, 41):
        for name, fleet in FLEETS.items():
            yield honesty_row(f"I-210, {loops} loops, {name}", scenario.changed(fleet | {"loops.count": loops}), by_run)


def capacities_chosen(scenario: Scenario, seeds: range) -> list[float]:
    """For each day with 10% less capacity than the scenario says, the factor that has the greatest log evidence."""
    keys = _PARTICLES | {"world.capacity": _TRUE_CAPACITY, "filter.capacity": _CAPACITIES}
    rows = sweep(scenario, world_seed=seeds, set=keys, engine="inline").results.to_pylist()
    by_day = ([row for row in rows if row["world_seed"] == seed] for seed in seeds)
    return [max(day, key=lambda row: row["log_evidence"])["filter.capacity"] for day in by_day]


def evidence_rows() -> Iterator[tuple[int, str]]:
    for loops in (12, 41):
        keys = {"time.start_s": 18000, "time.duration_s": 14400, "loops.count": loops}
        yield loops, f"{capacities_chosen(i210().changed(keys), range(20, 30)).count(_TRUE_CAPACITY)} of 10"


HEADER = (
    "Road",
    "False alarms at 0.01 / 0.1",
    "Speed held, all / in queues",
    "Density held",
    "Width ÷ loops alone: speed / density",
    "`trust` ÷ `clean`: speed / density / MAPE",
    "`none` ÷ `clean`",
)

if __name__ == "__main__":
    wanted = sys.argv[1:] or ["freeway", "i210", "evidence"]
    for name, rows in (("i210", i210_rows), ("freeway", freeway_rows)):
        if name in wanted:
            print_table(HEADER, rows())
    if "evidence" in wanted:
        print_table(("Loops on I-210, in the `ctm` world", "Days on which the true capacity wins"), evidence_rows())

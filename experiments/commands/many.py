"""The commands that do many runs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from roadfuse.experiments.commands import options, terminal
from roadfuse.experiments.commands.options import KEYS, Changes, Output, Where, flag, pairs

MOST_RUNS = 10_000


def reproduce(
    output: Output,
    changes: Changes,
    where: Where,
    scenario: options.ScenarioPath = None,
    world_seed: options.WorldSeed = None,
) -> None:
    """Run the paper's study: three tests, three levels and five seeds, with its bootstrap filter."""
    from roadfuse.experiments.scenario.scenario import load_scenario
    from roadfuse.experiments.studies import grid, paper, study

    base = load_scenario(scenario, {"filter.kind": "bootstrap"} | changes.keys(world_seed=world_seed))
    runs, placement, to = grid.plan(base, paper.runs(base)), where.placement(), output.destination()
    arguments = "reproduce", base, runs, placement, to
    _check(terminal.work_in(to.folder, "Runs", lambda watcher: study.run_study(*arguments, watcher)))


def _values(meaning: str, metavar: str = "VALUES") -> Any:
    return flag(meaning, metavar=metavar, panel="Grid (values between commas; 0..4 is a range)")


@dataclass
class Axes:
    gate: Annotated[list[str] | None, _values("Gates, as in none,fisher,soft.")] = None
    alpha: Annotated[list[str] | None, _values("Levels.")] = None
    filter: Annotated[list[str] | None, _values("local, bootstrap or both.")] = None
    particles: Annotated[list[str] | None, _values("Ensemble sizes.")] = None
    interval: Annotated[list[str] | None, _values("Seconds between updates.")] = None
    seed: Annotated[list[str] | None, _values("Seeds of the filter.")] = None
    world_seed: Annotated[list[str] | None, _values("Seeds of the simulated day.")] = None
    set: Annotated[list[str] | None, _values("Any scenario key. Repeatable.", "KEY=VALUES")] = None
    grid: Annotated[Path | None, _values("A TOML file of keys and lists. Flags win over it.", "FILE")] = None

    def values(self) -> dict[str, list[Any]]:
        from roadfuse.experiments.studies.grid import parse_values, read_grid

        given: dict[str, list[Any]] = {}
        flags = [(key, text) for name, key in KEYS.items() for text in getattr(self, name) or ()]
        for key, text in flags + pairs(self.set, "--set"):
            given.setdefault(key, []).extend(parse_values(text))
        return (read_grid(self.grid) if self.grid else {}) | given


def sweep(
    output: Output,
    axes: Axes,
    where: Where,
    scenario: options.ScenarioPath = None,
    max_runs: Annotated[int, flag(f"Refuse a larger grid. Default {MOST_RUNS:,}.")] = MOST_RUNS,
) -> None:
    """Run every combination of some settings and seeds."""
    from roadfuse.experiments.scenario.scenario import load_scenario
    from roadfuse.experiments.studies import grid, study

    values = axes.values()
    expanded = grid.expand(values, max_runs)
    base = load_scenario(scenario, {key: each[0] for key, each in values.items() if len(each) == 1})
    runs, placement, to = grid.plan(base, expanded), where.placement(), output.destination()
    arguments, read = ("sweep", base, runs, placement, to), [axes.grid] if axes.grid else []
    _check(terminal.work_in(to.folder, "Runs", lambda watcher: study.run_study(*arguments, watcher, read)))


def _check(summary: dict[str, Any]) -> None:
    if summary["failed"]:
        terminal.tell(f"{summary['failed']} of {summary['runs']} runs failed. The report and results.parquet say why.")
    if summary["failed"] == summary["runs"]:
        raise typer.Exit(1)

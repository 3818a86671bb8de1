"""`roadfuse sweep`."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import roadfuse
from roadfuse.experiments.api.callbacks import SIMULATION
from roadfuse.experiments.api.flag_keys import KEYS
from roadfuse.experiments.cli import options, terminal
from roadfuse.experiments.cli.options import Out, Where, flag, pairs


def _values(meaning: str, metavar: str = "VALUES") -> Any:
    return flag(meaning, metavar=metavar, panel="Grid (values between commas; 0..4 is a range)")


@dataclass
class Axes:
    gate: Annotated[list[str] | None, _values("Gates, as in none,fisher,mine.py:MyGate.")] = None
    alpha: Annotated[list[str] | None, _values("Levels.")] = None
    filter: Annotated[list[str] | None, _values("local, bootstrap or both.")] = None
    particles: Annotated[list[str] | None, _values("Ensemble sizes.")] = None
    interval: Annotated[list[str] | None, _values("Seconds between updates.")] = None
    seed: Annotated[list[str] | None, _values("Seeds of the filter.")] = None
    world: Annotated[list[str] | None, _values("Worlds, as in ctm,sumo,mine.py:MyWorld.")] = None
    world_seed: Annotated[list[str] | None, _values("Seeds of the simulated day.")] = None
    set: Annotated[list[str] | None, _values("Any scenario key. Repeatable.", "KEY=VALUES")] = None
    grid: Annotated[Path | None, _values("A TOML file of keys and lists. Flags win over it.", "FILE")] = None

    def values(self) -> dict[str, list[Any]]:
        from roadfuse.experiments.studies.grid import parse_values

        given: dict[str, list[Any]] = {}
        flags = [(key, text) for name, key in KEYS.items() for text in getattr(self, name) or ()]
        for key, text in flags + pairs(self.set, "--set"):
            given.setdefault(key, []).extend(parse_values(text))
        return given


def sweep(
    out: Out,
    axes: Axes,
    where: Where,
    scenario: options.ScenarioPath = None,
    max_runs: Annotated[int, flag("Refuse a larger grid. Default 10,000.", metavar="N")] = 10_000,
    csv: options.Csv = False,
    score: Annotated[
        list[str] | None, flag("A function of your own that scores a run's Result. Repeatable.", metavar="FILE.py:NAME")
    ] = None,
    keep_tables: Annotated[bool, flag("Keep each run's tables, in a folder of its own.", "--keep-tables")] = False,
) -> None:
    """Run every combination of some settings and seeds."""
    with terminal.working("Runs", SIMULATION) as show:
        given: dict[str, Any] = {"set": axes.values(), "grid": axes.grid, "score": score, "keep_tables": keep_tables}
        show(roadfuse.sweep(scenario, max_runs=max_runs, csv=csv, **given, **vars(out), **vars(where)))

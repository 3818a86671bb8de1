"""A grid of settings, from flags or TOML, as a list of runs."""

import itertools
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from roadfuse.experiments.jobs.twins import Twin, day_key, job_of
from roadfuse.experiments.scenario.keys import parse_value
from roadfuse.experiments.scenario.parts import Own
from roadfuse.experiments.scenario.scenario import read_toml
from roadfuse.experiments.storage.versions import FORMAT_VERSION, refuse_later
from roadfuse.fusion.errors import InputError

Grid = dict[str, list[Any]]
SEEDS = ("world.seed", "filter.seed")
_LONGEST_RANGE = 10**6


@dataclass(frozen=True)
class Run:
    """Runs with the same `group` differ only in their seeds. Those with the same `day` share truth and reports."""

    number: int
    changes: dict[str, Any]
    scenario: Twin
    group: str
    day: str
    memory_bytes: int
    particles: int


def plan(base: Twin, runs: list[tuple[str, dict[str, Any]]]) -> list[Run]:
    """Check each run's settings, given its group and its changes. Each value is tried once before the bulk of them."""
    firsts = {
        (key, repr(value)): number
        for number, (_, changes) in reversed(list(enumerate(runs)))
        for key, value in changes.items()
    }
    planned, roads = {}, dict[str, Twin]()
    for number in dict.fromkeys([*sorted(firsts.values()), *range(len(runs))]):
        group, changes = runs[number]
        tables = {key: value for key, value in changes.items() if key.startswith("corridor")}
        if repr(tables) not in roads:
            roads[repr(tables)] = base.changed(tables)
        scenario = roads[repr(tables)].changed(changes)
        setup = job_of(scenario).setup
        planned[number] = Run(number, changes, scenario, group, day_key(scenario), setup.bytes_needed, setup.particles)
    return [planned[number] for number in range(len(runs))]


def expand(grid: Grid, most_runs: int) -> list[tuple[str, dict[str, Any]]]:
    if (count := math.prod(map(len, grid.values()))) > most_runs:
        raise InputError(
            f"The grid has {count:,} runs, over the limit of {most_runs:,}. Shrink it, or raise --max-runs."
        )
    for key, values in grid.items():
        if not values or len(set(map(repr, values))) < len(values):
            raise InputError(f"The grid gives {key} no value, or one of them twice. List each value once.")
    keys = sorted(grid, key=lambda key: key in SEEDS)
    named = [key for key in keys if key not in SEEDS and len(grid[key]) > 1]
    runs = [dict(zip(keys, values, strict=True)) for values in itertools.product(*(grid[key] for key in keys))]
    return [(", ".join(f"{key} = {shown(run[key])}" for key in named) or "all runs", run) for run in runs]


def shown(value: Any) -> Any:
    """With each of the user's own parts as its name."""
    if isinstance(value, dict):
        own = [name for name, each in value.items() if isinstance(each, Own)]
        return own[0] if len(own) == len(value) == 1 else {name: shown(each) for name, each in value.items()}
    return (
        [shown(each) for each in value] if isinstance(value, list) else str(value) if isinstance(value, Own) else value
    )


def parse_values(text: str) -> list[Any]:
    """Values between commas. `3..5` stands for 3, 4 and 5."""
    if isinstance(whole := parse_value(f"[{text}]"), list):
        return whole
    values: list[Any] = []
    for part in map(str.strip, re.split(r",(?![^(]*\))", text)):
        if span := re.fullmatch(r"(\d+)(?:\.\.|-)(\d+)", part):
            if not 0 <= int(span[2]) - int(span[1]) < _LONGEST_RANGE:
                raise InputError(f"The range {part} is backwards or too long. Give one such as 0..4.")
            values += range(int(span[1]), int(span[2]) + 1)
        else:
            values.append(parse_value(part))
    return values


def read_grid(path: Path) -> Grid:
    """Each key of the file is a scenario key, with a list of its values."""
    raw = read_toml(path)
    refuse_later(path, raw.pop("format_version", FORMAT_VERSION))
    return _flattened(raw, "")


def _flattened(raw: Mapping[str, Any], prefix: str) -> Grid:
    grid: Grid = {}
    for key, value in raw.items():
        if isinstance(value, dict):
            grid |= _flattened(value, f"{prefix}{key}.")
        else:
            grid[prefix + key] = value if isinstance(value, list) else [value]
    return grid

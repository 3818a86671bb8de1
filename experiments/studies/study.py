"""A study into a folder. Each run is saved as it ends, so that a resumed study does only the rest."""

import contextlib
import hashlib
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from roadfuse.experiments.jobs.twins import Twin, filter_facts
from roadfuse.experiments.results.publishing import Destination, Work, complete
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.experiments.runner.hosts import Placement, starting
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage import files
from roadfuse.experiments.storage.parquet import write_tables
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.studies import paper, statistics
from roadfuse.experiments.studies.grid import SEEDS, Run, shown
from roadfuse.experiments.studies.schedule import Scores, do_runs
from roadfuse.fusion.errors import InputError


def run_study(
    kind: str,
    base: Twin,
    runs: Sequence[Run],
    placement: Placement,
    to: Destination,
    watcher: Watcher,
    inputs: Sequence[Path] = (),
) -> dict[str, Any]:
    """`kind` is sweep or reproduce, and `inputs` are files beyond the scenarios'. Returns the summary."""

    def do(progress: Progress) -> dict[str, Any]:
        with starting(placement, max(len(runs), placement.shards or 1)):
            day = paper.day_tables(base) if kind == "reproduce" and isinstance(base, Scenario) else {}
            rows = _rows(runs, _finish(runs, progress.path, placement, watcher))
        groups = statistics.summarise(rows)
        tables = {"results": _table(rows)} | ({"groups": _table(groups)} if groups else {})
        write_tables(progress.staging, [tables | day])
        keys = dict.fromkeys(key for run in runs for key in run.changes)
        swept = [key for key in keys if key not in SEEDS and len({repr(row[key]) for row in rows}) > 1]
        return {
            "runs": len(runs),
            "failed": sum(row["error"] is not None for row in rows),
            "swept": swept,
            "groups": groups,
            "floors": statistics.floors(rows),
        }

    identity = {"command": kind, "grid": _digest([run.changes for run in runs])} | base.identity()
    identity["content of the tables"] = _digest(
        [r.scenario.road.digests for r in runs if isinstance(r.scenario, Scenario)]
    )
    tables = ("results", "groups", *["truth", "reports"] * (kind == "reproduce"))
    read = [*inputs, *dict.fromkeys(path for run in runs for path in run.scenario.files)]
    return complete(Work(kind, base, identity, tables, read, do), to)


def _digest(content: Any) -> str:
    return "sha256:" + hashlib.sha256(json.dumps(content, sort_keys=True, default=repr).encode()).hexdigest()


def _finish(runs: Sequence[Run], folder: Path, placement: Placement, watcher: Watcher) -> dict[int, Scores]:
    """Every run's scores or error, by number. Those that the folder holds are not done again."""
    done = {}
    for run in runs:
        with contextlib.suppress(InputError):  # not yet done, or damaged
            if "error" not in (saved := files.read_json(folder / f"run-{run.number:06}.json")):
                done[run.number] = saved

    def save(run: Run, scores: Scores) -> None:
        files.write_json(folder / f"run-{run.number:06}.json", scores)
        done[run.number] = scores
        watcher.advance(len(done), len(runs))
        if "error" in scores:
            watcher.tell(f"Run {run.number} ({run.group}) failed: {scores['error']}")

    if done:
        watcher.tell(f"Going on with {len(runs) - len(done)} of {len(runs)} runs.")
    watcher.advance(len(done), len(runs))
    do_runs([run for run in runs if run.number not in done], placement, save, watcher.tell)
    return done


def _rows(runs: Sequence[Run], done: dict[int, Scores]) -> list[statistics.Row]:
    keys = list(dict.fromkeys(key for run in runs for key in run.changes))
    scores = dict.fromkeys([*statistics.SCORES, *(name for each in done.values() for name in each), "error"])
    scores.pop("format_version", None)
    days = {day: number for number, day in enumerate(dict.fromkeys(run.day for run in runs))}
    rows = []
    for run in runs:
        row = {"run": run.number, "group": run.group, "day": days[run.day]} | filter_facts(run.scenario)
        row |= {key: shown(run.changes.get(key)) for key in keys} | {
            name: done[run.number].get(name) for name in scores
        }
        rows.append(row | {"settings": run.scenario.settings.model_dump_json()})
    return rows


def _table(rows: Sequence[statistics.Row]) -> pa.Table:
    """A column of tables or of mixed kinds is written as JSON."""
    columns = {}
    for name in rows[0]:
        values = [row[name] for row in rows]
        kinds = {type(value) for value in values} - {type(None)}
        if not kinds:
            columns[name] = pa.array(values, pa.string() if name in ("error", "baseline") else pa.float64())
        elif kinds in ({str}, {bool}) or kinds <= {int, float} or name.startswith("roc_"):
            columns[name] = pa.array(values)
        else:
            columns[name] = pa.array([value if isinstance(value, str) else json.dumps(value) for value in values])
    return pa.table(columns)

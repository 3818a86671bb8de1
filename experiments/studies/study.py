"""A study into a folder. Each run is saved as it ends, so that a resumed study does only the rest."""

import contextlib
import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from roadfuse.experiments.jobs.twins import Twin, filter_facts, job_of
from roadfuse.experiments.results.publishing import Destination, Work, complete
from roadfuse.experiments.results.run_folders import keep_files, remove_run, require_room_for_run
from roadfuse.experiments.runner.batch_driver import Watcher, score_job
from roadfuse.experiments.runner.hosts import Placement, starting
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage import files
from roadfuse.experiments.storage.parquet import write_tables
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.studies import paper, statistics
from roadfuse.experiments.studies.grid import SEEDS, Run, shown
from roadfuse.experiments.studies.schedule import Perform, Scores, do_runs
from roadfuse.fusion.errors import InputError

OWN_SCORES, FILES = "own_scores", "files"  # among a run's scores: the user's by name, and the contents of its files


@dataclass(frozen=True)
class Scoring:
    """How a run is done. `own` describes each of the user's scores. With `keeps`, each run's files come back."""

    perform: Perform = score_job
    own: dict[str, str] = field(default_factory=dict)
    keeps: bool = False


def run_study(
    kind: str,
    base: Twin,
    runs: Sequence[Run],
    placement: Placement,
    to: Destination,
    watcher: Watcher,
    inputs: Sequence[Path] = (),
    scoring: Scoring | None = None,
) -> dict[str, Any]:
    """`kind` is sweep or reproduce, and `inputs` are files beyond the scenarios'. Returns the summary."""
    scoring = scoring or Scoring()

    def do(progress: Progress) -> dict[str, Any]:
        with starting(placement, max(len(runs), placement.shards or 1)):
            day = paper.day_tables(base) if kind == "reproduce" and isinstance(base, Scenario) else {}
            rows = _rows(runs, _finish(runs, scoring, progress.path, placement, to, watcher), scoring)
        if to.overwrite or to.resume:
            _remove_earlier_runs(to.folder, rows, read)
        groups = statistics.summarise(rows, [_own_column(name) for name in scoring.own])
        tables = {"results": _table(rows)} | ({"groups": _table(groups)} if groups else {})
        write_tables(progress.staging, [tables | day])
        keys = dict.fromkeys(key for run in runs for key in run.changes)
        swept = [key for key in keys if key not in SEEDS and len({repr(row[key]) for row in rows}) > 1]
        return {
            "runs": len(runs),
            "failed": sum(row["error"] is not None for row in rows),
            "swept": swept,
            "groups": groups,
            "own_scores": [_own_column(name) for name in scoring.own],
            "floors": statistics.floors(rows),
        }

    identity = {"command": kind, "grid": _digest([run.changes for run in runs])} | base.identity()
    identity["content of the tables"] = _digest(
        [r.scenario.road.digests for r in runs if isinstance(r.scenario, Scenario)]
    )
    identity |= {"own scores": _digest(scoring.own), "keeps tables": scoring.keeps}
    tables = ("results", "groups", *["truth", "reports"] * (kind == "reproduce"))
    read = [*inputs, *dict.fromkeys(path for run in runs for path in run.scenario.files)]
    return complete(Work(kind, base, identity, tables, read, do), to)


def _digest(content: Any) -> str:
    return "sha256:" + hashlib.sha256(json.dumps(content, sort_keys=True, default=repr).encode()).hexdigest()


def _own_column(name: str) -> str:
    """So that a user's score never takes the place of one of roadfuse's."""
    return f"own_{name}"


def _kept_folder(run: Run) -> str:
    return f"run-{run.number:06}"


def _remove_earlier_runs(folder: Path, rows: Sequence[statistics.Row], inputs: Sequence[Path]) -> None:
    """Those that an earlier sweep kept would pass for the runs of this one that have their numbers."""
    kept = {row.get("folder") for row in rows}
    for path in folder.glob("run-" + "[0-9]" * 6):
        if path.name not in kept:
            remove_run(path, inputs)


def _finish(
    runs: Sequence[Run], scoring: Scoring, folder: Path, placement: Placement, to: Destination, watcher: Watcher
) -> dict[int, Scores]:
    """Every run's scores or error, by number. Those that the folder holds are not done again."""
    done = {}
    for run in runs:
        with contextlib.suppress(InputError):  # not yet done, or damaged
            if "error" not in (saved := files.read_json(folder / f"run-{run.number:06}.json")):
                done[run.number] = saved
    waiting = [run for run in runs if run.number not in done]
    for run in waiting if scoring.keeps else ():
        require_room_for_run(to.folder / _kept_folder(run), job_of(run.scenario).kind, to, run.scenario.files)

    def save(run: Run, scores: Scores) -> None:
        if made := scores.pop(FILES, None):
            keep_files(to.folder / _kept_folder(run), made)
            scores["folder"] = _kept_folder(run)
        scores |= {_own_column(name): value for name, value in scores.pop(OWN_SCORES, {}).items()}
        files.write_json(folder / f"run-{run.number:06}.json", scores)
        done[run.number] = scores
        watcher.advance(len(done), len(runs))
        if "error" in scores:
            watcher.tell(f"Run {run.number} ({run.group}) failed: {scores['error']}")

    if done:
        watcher.tell(f"Going on with {len(runs) - len(done)} of {len(runs)} runs.")
    watcher.advance(len(done), len(runs))
    do_runs(waiting, scoring.perform, placement, save, watcher.tell)
    return done


def _rows(runs: Sequence[Run], done: dict[int, Scores], scoring: Scoring) -> list[statistics.Row]:
    keys = list(dict.fromkeys(key for run in runs for key in run.changes))
    found = (name for run in runs for name in done[run.number])
    scores = dict.fromkeys([*statistics.SCORES, *found, *map(_own_column, scoring.own), "error"])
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

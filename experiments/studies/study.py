"""A study into a folder. Each run is saved as it ends, so that a resumed study does only the rest."""

import hashlib
import json
from collections.abc import Callable, Sequence
from typing import Any

import pyarrow as pa

from roadfuse.experiments import assembly, files, folders
from roadfuse.experiments.engines import Placement
from roadfuse.experiments.records import Tables
from roadfuse.experiments.results import write_parquet
from roadfuse.experiments.runner import Destination, Watcher
from roadfuse.experiments.scenario import Scenario
from roadfuse.experiments.studies import statistics
from roadfuse.experiments.studies.grid import SEEDS, Run
from roadfuse.experiments.studies.schedule import Scores, do_runs
from roadfuse.fusion.errors import InputError


def run_study(
    kind: str,
    base: Scenario,
    runs: Sequence[Run],
    placement: Placement,
    to: Destination,
    watcher: Watcher,
    more_tables: Callable[[Scenario], Tables] = lambda base: {},
) -> dict[str, Any]:
    """Returns the summary. The caller holds the claim on the folder."""
    grid = hashlib.sha256(json.dumps([run.changes for run in runs], sort_keys=True, default=str).encode()).hexdigest()
    identity = {"command": kind, "grid": f"sha256:{grid}"} | base.identity()
    if folders.begin(to.folder, identity, to.resume, to.overwrite):
        progress, done = to.folder / files.PROGRESS, {}
        for run in runs:
            try:
                if "error" not in (saved := files.read_json(progress / f"run-{run.number:06}.json")):
                    done[run.number] = saved
            except InputError:  # not yet done, or damaged
                continue

        def save(run: Run, scores: Scores) -> None:
            files.write_json(progress / f"run-{run.number:06}.json", scores)
            done[run.number] = scores
            watcher.advance(len(done), len(runs))
            if "error" in scores:
                watcher.tell(f"Run {run.number} ({run.group}) failed: {scores['error']}")

        if done:
            watcher.tell(f"Going on with {len(runs) - len(done)} of {len(runs)} runs.")
        watcher.advance(len(done), len(runs))
        if left := [run for run in runs if run.number not in done]:
            with folders.tidy_if_refused(to.folder):
                do_runs(base, left, placement, save, watcher.tell)
        rows = _rows(base, runs, done)
        groups = statistics.summarise(rows)
        tables = {"results": _table(rows)} | ({"groups": _table(groups)} if groups else {})
        files.remove(progress / "results")
        write_parquet(progress / "results", [tables | more_tables(base)])
        keys = dict.fromkeys(key for run in runs for key in run.changes)
        swept = [key for key in keys if key not in SEEDS and len({repr(row[key]) for row in rows}) > 1]
        summary = {"kind": kind, "runs": len(runs), "failed": sum(row["error"] is not None for row in rows)}
        summary |= {"swept": swept, "groups": groups, "settings": base.settings.model_dump(mode="json")}
        folders.publish(to.folder, progress / "results", base, summary | {"identity": identity, "command": to.command})
    return files.read_json(to.folder / folders.SUMMARY)


def _rows(base: Scenario, runs: Sequence[Run], done: dict[int, Scores]) -> list[statistics.Row]:
    keys = list(dict.fromkeys(key for run in runs for key in run.changes))
    scores = dict.fromkeys([*statistics.SCORES, *(name for each in done.values() for name in each), "error"])
    scores.pop("format_version", None)
    days = {day: number for number, day in enumerate(dict.fromkeys(run.day for run in runs))}
    rows = []
    for run in runs:
        scenario = base.changed(run.changes)
        settings = scenario.settings
        row = {
            "run": run.number,
            "group": run.group,
            "day": days[run.day],
            "gate": assembly.gate_name(scenario, settings.probes),
            "alpha": settings.probes.alpha or settings.filter.alpha,
            "filter": settings.filter.kind,
            "particles": settings.filter.particles,
            "seed": settings.filter.seed,
            "world_seed": settings.world.seed,
        }
        row |= {key: run.changes.get(key) for key in keys} | {name: done[run.number].get(name) for name in scores}
        rows.append(row | {"settings": settings.model_dump_json()})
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

"""The one path of a job that has been read and built: run, store, score. Its caller draws the report."""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from roadfuse.experiments.running import loop
from roadfuse.experiments.running.hosts import Host, InlineHost, Placement, check_memory, hosting_one
from roadfuse.experiments.running.job import Job
from roadfuse.experiments.running.loop import Unsaved, Watcher
from roadfuse.experiments.running.rows import QUARTILES
from roadfuse.experiments.running.simulation import clean_floor
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scoring import measures
from roadfuse.experiments.scoring.scores import Scorer
from roadfuse.experiments.scoring.sensor_health import sensor_tables, suspects
from roadfuse.experiments.storage import contents, files
from roadfuse.experiments.storage.csv_copies import write_csv
from roadfuse.experiments.storage.folder import RESULTS, Folder, claimed
from roadfuse.experiments.storage.journal import Journal
from roadfuse.experiments.storage.parquet import Tables, write_tables
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.storage.shares import Shares
from roadfuse.fusion.filter.coordinator import PHASES
from roadfuse.fusion.filter.protocols import Reseedable
from roadfuse.fusion.gates.protocols import Reviewing


@dataclass(frozen=True)
class Destination:
    folder: Path
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: int | None = None
    command: Sequence[str] = ()  # the arguments that started it, for the report
    csv: bool = False  # a copy of each table
    checkpoint_to: str | None = None  # where shards write their own shares


@dataclass(frozen=True)
class Work:
    """What a run or a study will put in a folder. `do` writes the tables in `staging`, and returns the summary."""

    kind: str
    scenario: Scenario | None
    identity: dict[str, Any]
    tables: Sequence[str]
    inputs: Sequence[Path]
    do: Callable[[Progress], dict[str, Any]]


def complete(work: Work, to: Destination) -> dict[str, Any]:
    """Do what is left of the work, and put it in place of the folder's results. Returns the summary."""
    with claimed(to.folder, RESULTS, work.inputs) as folder:
        progress = Progress(folder.path)
        resumed = to.resume and not to.overwrite and progress.resumes(work.identity)
        if not resumed or progress.under_way:
            # Where the user's own scenario stands in the folder, the copy takes another name.
            suffix = "" if all(map(folder.is_free, contents.scenario_files())) else ".used"
            texts = work.scenario.texts(suffix) if work.scenario else {}
            folder.check([contents.SUMMARY, *texts, *_names(work, to)], to.overwrite or resumed)
            if not resumed:
                progress.begin(work.identity, to.overwrite)
            with progress.cleared_if_useless(resumed):
                progress.clear_staging()
                summary = work.do(progress) | {"kind": work.kind, "command": to.command, "identity": work.identity}
            settings = work.scenario.settings.model_dump(mode="json") if work.scenario else {}
            _publish(folder, progress.staging, texts, summary | {"settings": settings})
            progress.clear()
        if to.csv:
            write_csv_copies(folder)
        return contents.read_summary(folder.path)


def _names(work: Work, to: Destination) -> list[str]:
    tables = [f"{name}.{ending}" for name in work.tables for ending in ("parquet", "csv")[: 1 + to.csv]]
    return tables + contents.report_files(work.kind)


def _publish(folder: Folder, staging: Path, scenario_texts: dict[str, str], summary: dict[str, Any]) -> None:
    for name, text in scenario_texts.items():
        (staging / name).write_bytes(text.encode(errors="replace"))
    digests = {name: files.digest(staging / name) for name in scenario_texts}
    files.write_json(staging / contents.SUMMARY, summary | {"scenario_files": digests})
    names = [*(path.name for path in staging.glob("*.parquet")), *scenario_texts, contents.SUMMARY]
    folder.publish({name: staging / name for name in names})


def write_csv_copies(folder: Folder) -> None:
    """One beside each result table."""
    copies = {
        name.replace(".parquet", ".csv"): folder.path / name for name in folder.written() if name.endswith(".parquet")
    }
    folder.check(copies, overwrite=True)
    for name, source in copies.items():
        with folder.writing(name) as file:
            write_csv(source, file)


def run_job(job: Job, placement: Placement, to: Destination, watcher: Watcher) -> dict[str, Any]:
    """Filter a job into a folder, with checkpoints on the way. Returns the summary."""
    check_memory(job.setup.particles, job.setup.bytes_needed, placement)

    def do(progress: Progress) -> dict[str, Any]:
        events, sample = [], functools.cache(functools.partial(loop.first_sample, job))

        def tell(message: str) -> None:
            events.append(message)
            watcher.tell(message)

        shares = Shares.under(to.checkpoint_to, to.folder) if to.checkpoint_to else None
        journal = Journal(progress.path, to.checkpoint_every, job.setup.bytes_needed // 2, shares)
        with hosting_one(job.setup, placement, sample, tell) as host:
            # Before the run itself, while Ray is still starting.
            floor = clean_floor(job)
            clean = {"clean_mape_pct": score_job(floor, InlineHost(placement.cores), None)["mape_pct"]} if floor else {}
            facts = loop.run(job, host, placement.shards, journal, replace(watcher, tell=tell), sample())
        summary = _store_and_score(job, journal.tables(), progress.staging) | clean
        journal.clear_shares()
        engine = "inline" if isinstance(host, InlineHost) else "ray"
        facts |= {"engine": engine, "checkpoint_seconds": journal.checkpoint_seconds, "events": events}
        return _described(job) | summary | facts

    kind, tables = "simulation" if job.simulated else "recorded", (*contents.RUN_TABLES, *measures.TABLES, *job.tables)
    return complete(Work(kind, job.scenario, job.identity(), tables, job.files, do), to)


def score_job(job: Job, host: Host, shards: int | None) -> dict[str, Any]:
    """Run a simulation for its scores alone."""
    facts = loop.run(job, host, shards, keeper := Unsaved(lambda: Scorer(job)), Watcher(), {})
    return keeper.sink.scores() | keeper.sink.roc() | {"filter_seconds": facts["filter_seconds"]}


def _store_and_score(job: Job, parts: Iterable[Tables], staging: Path) -> dict[str, Any]:
    """Write every table of a run. Returns what they add to the summary."""
    scorer, totals = Scorer(job), Counter[str]()
    end_s = job.setup.start_s + (job.updates - job.forecast_updates + 0.5) * job.setup.interval_s

    def scored(tables: Tables) -> Tables:
        scorer.append(tables)
        for name in ("bytes_moved", *(f"{phase}_s" for phase in PHASES)):
            totals[name] += pc.sum(tables["updates"][name]).as_py()
        if not job.simulated and "uncorrected" not in tables:  # a part from format 1, which corrected nothing
            tables["uncorrected"] = tables["estimate"].select(["time_s", "link", "position_m", *QUARTILES])
        if job.forecast_updates:
            ahead = pc.field("time_s") > end_s
            tables["forecast"] = tables["estimate"].filter(ahead)
            tables["estimate"], tables["updates"] = tables["estimate"].filter(~ahead), tables["updates"].filter(~ahead)
        return tables

    write_tables(staging, map(scored, parts), job.stamp)
    write_tables(staging, ({"sensors": table} for table in sensor_tables(staging / "decisions.parquet", job.suspects)))
    more = job.extras(staging) if job.extras else {}
    more |= measures.add_measures(job, staging) | suspects(staging / "sensors.parquet")
    phases = {phase: totals[f"{phase}_s"] for phase in PHASES}
    return scorer.scores() | more | {"phase_seconds": phases, "bytes_moved": totals["bytes_moved"]}


def _described(job: Job) -> dict[str, Any]:
    return job.about | {
        "updates": job.updates - job.forecast_updates,
        "interval_s": job.setup.interval_s,
        "start_s": job.setup.start_s,
        "links": job.scenario.corridor.links,
        "holds_incidents": isinstance(job.setup.dynamics, Reseedable)
        and any(isinstance(group.gate, Reviewing) for group in job.setup.groups.values()),
        "gates": job.gate_names(),
    }

"""The stages of a run, in order: read, build, run, store, score, draw. A simulation has nothing to read."""

import contextlib
import functools
import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from roadfuse.experiments.job import Job, Keys, Staged, Totals
from roadfuse.experiments.jobs.learned.learned_job import learned
from roadfuse.experiments.jobs.learned.past_days import Days, read_days, read_network_days
from roadfuse.experiments.jobs.recorded.network_reading import read_roads
from roadfuse.experiments.jobs.recorded.recorded_job import recorded_job
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.experiments.jobs.recorded.resuming import Earlier
from roadfuse.experiments.results.publishing import Destination, Work, complete, require_room
from roadfuse.experiments.results.run_tables import ESTIMATE, TRUTH
from roadfuse.experiments.results.scores import ERRORS
from roadfuse.experiments.runner import batch_driver
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.experiments.runner.hosts import Host, InlineHost, Placement, check_memory, hosting, hosting_one, starting
from roadfuse.experiments.runner.journal import Journal
from roadfuse.experiments.storage import old_formats
from roadfuse.experiments.storage.parquet import Tables, write_tables
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.storage.shard_files import ShardFiles
from roadfuse.experiments.units import system_of
from roadfuse.fusion.forecast.predicting import FORESTS
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.parallel.engine import BUSY_FACTOR, sample_of
from roadfuse.fusion.parallel.pool import Pool
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.log import ReadLog


def estimate(request: Request, log: ReadLog, placement: Placement, to: Destination, watcher: Watcher) -> dict[str, Any]:
    """Read the files and build their job, then go on as any job does. Returns the summary."""
    require_room(to, "recorded", request.files())
    watcher.stage("Reading")
    roads = read_roads(request, log)
    with starting(placement, placement.shards or 1):
        watcher.stage("Calibrating")
        job = recorded_job(request, roads, log, Earlier.of(to.folder) if to.resume else None)
        for message in log.messages():
            watcher.tell(message)
        watcher.stage("Starting")
        return run_job(job, placement, to, watcher)


def learn(
    inputs: Inputs,
    network: bool,
    changes: dict[str, Any],
    units: str | None,
    log: ReadLog,
    placement: Placement,
    to: Destination,
    watcher: Watcher,
) -> dict[str, Any]:
    """Read past days, learn their road or their `network`, and store it. Returns the summary."""
    require_room(to, "learned", inputs.files())
    with hosting(placement, usable_cores(), watcher.tell) as host:
        watcher.stage("Reading")
        days: dict[str | None, Days] = read_network_days(inputs, log) if network else {None: read_days(inputs, log)}
        if next(iter(days.values())).clock.zone == "UTC" and not inputs.hints.timezone:
            log.note(
                "The times name no local zone, so the days are learned in UTC. Rush hours then seem to move when the "
                "clocks change, and weekends begin at the wrong hour. Add --timezone, as in --timezone America/Denver."
            )
        for message in (told := log.messages()):
            watcher.tell(message)
        watcher.stage("Learning")
        with contextlib.closing(host.pool(len(FORESTS))) as pool:
            scenario, tables, summary = learned(days, inputs, changes, log, pool, BUSY_FACTOR * placement.timeout_s)
    for message in (each for each in log.messages() if each not in told):
        watcher.tell(message)
    summary |= {"units": units or system_of(log.files), "notes": log.messages(), "broken_lines": log.broken}

    def do(progress: Progress) -> dict[str, Any]:
        write_tables(progress.staging, [tables])
        return summary

    identity = {
        "command": "learn",
        "inputs": inputs.identity() | {"network": network},
        "set": json.dumps(changes, default=repr),
    }
    return complete(Work("learned", scenario, identity, list(tables), inputs.files(), do), to)


def run_job(
    job: Job[Any], placement: Placement, to: Destination, watcher: Watcher, given: Host | None = None
) -> dict[str, Any]:
    """Run, store and score a job that is built, on the `given` host or on one of its own. Returns the summary."""
    check_memory(job.setup.particles, job.setup.bytes_needed, placement)
    events: list[str] = []

    def tell(message: str) -> None:
        events.append(message)
        watcher.tell(message)

    def do(progress: Progress) -> dict[str, Any]:
        shard_files = ShardFiles.under(to.checkpoint_to, to.folder) if to.checkpoint_to else None
        journal = Journal(progress.path, to.checkpoint_every, job.setup.bytes_needed // 2, shard_files)
        sample = functools.cache(lambda: sample_of(job.feed.emit(0).reports))
        with contextlib.ExitStack() as stack:
            host = given or stack.enter_context(hosting_one(job.setup, placement, sample, tell, job.kind == "recorded"))
            summary = job.about | _clean_floor(job, placement)  # first, while Ray is still starting
            summary |= batch_driver.run(job, host, placement.shards, journal, replace(watcher, tell=tell), sample())
            spread = min(summary["shards"], job.setup.zones) > 1  # only then is the rest worth sending away too
            with contextlib.closing((host if spread else InlineHost(placement.cores)).pool(1)) as pool:
                summary |= _store(job, journal, progress, pool)
        journal.clear_shard_files()
        summary |= {"engine": placement.engine, "events": events}
        return summary | {"checkpoint_seconds": journal.checkpoint_seconds}

    return complete(Work(job.kind, job.scenario, job.identity, job.tables, job.files, do, job.stored), to)


def _clean_floor(job: Job[Any], placement: Placement) -> Keys:
    if not job.clean_floor:
        return {}
    floor = replace(job, setup=replace(job.setup, guard=None), feed=replace(job.feed, only="clean"))
    floor = replace(floor, outputs=[ESTIMATE, TRUTH, ERRORS])
    return {"clean_mape_pct": batch_driver.score_job(floor, InlineHost(placement.cores), None)["mape_pct"]}


def _store(job: Job[Any], journal: Journal, progress: Progress, pool: Pool) -> Keys:
    """Write the journal's parts as whole tables, and let each output finish. Returns their keys for the summary."""
    staged = Staged(progress.staging, Totals(), pool, job.clock)

    def parts() -> Iterator[Tables]:
        for part in old_formats.upgraded(journal.tables(), progress.stored(), job.tables, job.feed.sourced):
            job.take(part, staged.totals)
            yield part

    staged.write(parts())
    keys = job.scores(staged.totals)
    for output in job.outputs:
        keys |= output.finish(job, staged)
    return keys


def draw(folder: Path, csv: bool = False, units: str | None = None) -> None:
    """The report, from the folder alone. Its libraries load only now."""
    from roadfuse.experiments.report.pages import draw_report

    draw_report(folder, csv, units)

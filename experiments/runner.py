"""Running a job into a folder: checkpoints as it goes, recovery from losses, and the results at the end."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from roadfuse.experiments import assembly, files, folders, results
from roadfuse.experiments.drive import Drive, first_sample
from roadfuse.experiments.engines import Host, InlineHost, Placement, Tell, check_fits, hosting
from roadfuse.experiments.job import CLEAN_FLOOR, Job, wants_clean_floor
from roadfuse.experiments.journal import Journal
from roadfuse.experiments.scores import Scorer
from roadfuse.fusion.errors import ClusterError
from roadfuse.fusion.reports import Batch

RETRIES = 5  # in a row, with no new checkpoint between them


@dataclass(frozen=True)
class Watcher:
    """Who hears of a run's progress, as work done out of a total, and of its mishaps."""

    advance: Callable[[int, int], None] = lambda done, total: None
    tell: Tell = lambda message: None


@dataclass(frozen=True)
class Destination:
    folder: Path
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: int | None = None
    command: Sequence[str] = ()  # the arguments that started it, for the report


def run_job(job: Job, placement: Placement, to: Destination, watcher: Watcher) -> dict[str, Any]:
    """Returns the summary. The caller holds the claim on the folder."""
    check_fits(job.setup, placement)
    identity = {"command": "run"} | job.identity()
    if folders.begin(to.folder, identity, to.resume, to.overwrite):
        progress, events, sample = to.folder / files.PROGRESS, [], first_sample(job)

        def tell(message: str) -> None:
            events.append(message)
            watcher.tell(message)

        journal = Journal(progress, to.checkpoint_every, job.setup.bytes_needed // 2)
        with folders.tidy_if_refused(to.folder), hosting(job.setup, placement, sample, tell) as host:
            facts = _filter(job, host, placement.shards, sample, journal, replace(watcher, tell=tell))
        summary = results.stage_tables(job, journal.tables(), progress / "results")
        if wants_clean_floor(job):
            floor = job.scenario.changed(CLEAN_FLOOR)
            clean = replace(job, scenario=floor, setup=assembly.simulation_setup(floor))
            summary["clean_mape_pct"] = score_job(clean, InlineHost(), None)["mape_pct"]
        summary |= facts | {"engine": placement.engine, "checkpoint_seconds": journal.checkpoint_seconds}
        summary |= {
            "kind": "simulation" if job.simulated else "recorded",
            "events": events,
            "command": to.command,
        } | _described(job)
        folders.publish(to.folder, progress / "results", job.scenario, summary | {"identity": identity})
    return files.read_json(to.folder / folders.SUMMARY)


def _filter(
    job: Job, host: Host, shards: int | None, sample: Batch, journal: Journal, watcher: Watcher
) -> dict[str, Any]:
    """After a loss, all actors are made anew and the run goes back to its last checkpoint."""
    losses, in_a_row, furthest = 0, 0, -1
    while True:
        try:
            with (
                contextlib.closing(host.sensors(job.sources)) as sensors,
                contextlib.closing(host.engine(job.setup, shards, sample)) as engine,
            ):
                drive = Drive(job, engine, sensors, *journal.rewind(engine, watcher.tell))
                if drive.done or losses:
                    watcher.tell(f"Going on from update {drive.done} of {job.updates}, on {engine.shards} shard(s).")
                if drive.done > furthest:
                    in_a_row, furthest = min(in_a_row, 1), drive.done
                watcher.advance(drive.done, job.updates)
                for tables in drive.batches(journal.every):
                    journal.add(tables)
                    if drive.done < job.updates:
                        journal.checkpoint_if_due(engine, drive.done, drive.seconds)
                    watcher.advance(drive.done, job.updates)
                return {"filter_seconds": drive.seconds, "shards": engine.shards, "recoveries": losses}
        except ClusterError as error:
            losses, in_a_row = losses + 1, in_a_row + 1
            if in_a_row > RETRIES:
                raise ClusterError(f"Gave up after {RETRIES} retries that got no further: {error}.") from None
            watcher.tell(f"Lost an actor or a node ({error}). Recovering.")


def score_job(job: Job, host: Host, shards: int | None) -> dict[str, Any]:
    """Run a simulation for its scores alone."""
    scorer = Scorer(job)
    with (
        contextlib.closing(InlineHost().sensors(job.sources)) as sensors,
        contextlib.closing(host.engine(job.setup, shards, {})) as engine,
    ):
        drive = Drive(job, engine, sensors)
        for tables in drive.batches():
            scorer.add(tables)
    return scorer.scores() | scorer.roc() | {"filter_seconds": drive.seconds}


def _described(job: Job) -> dict[str, Any]:
    settings, setup = job.scenario.settings, job.setup
    gates = {
        name: assembly.gate_name(job.scenario, getattr(settings, name), not job.simulated)
        for name in ("probes", "loops")
    }
    return job.about | {
        "updates": job.updates - job.forecast_updates,
        "interval_s": setup.interval_s,
        "start_s": setup.start_s,
        "links": job.scenario.corridor.links,
        "gates": gates,
        "settings": settings.model_dump(mode="json"),
    }

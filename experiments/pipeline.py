"""The stages of a run, in order: read, build, run, store, score, draw. A simulation has nothing to read."""

import contextlib
import functools
import json
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from roadfuse.experiments.jobs.learned.learned_job import learned
from roadfuse.experiments.jobs.learned.past_days import Days, read_days, read_network_days
from roadfuse.experiments.jobs.recorded import holdout
from roadfuse.experiments.jobs.recorded.network_job import network_job
from roadfuse.experiments.jobs.recorded.network_reading import read_roads
from roadfuse.experiments.jobs.recorded.recorded_job import Request, recorded_job
from roadfuse.experiments.jobs.recorded.resuming import Earlier
from roadfuse.experiments.jobs.system_job import SystemJob
from roadfuse.experiments.jobs.twin_job import wants_clean_floor
from roadfuse.experiments.results import by_road, contest_tables, measures, unusual
from roadfuse.experiments.results.ahead import Forecaster, ahead_tables
from roadfuse.experiments.results.hindsight_table import hindsight
from roadfuse.experiments.results.publishing import Destination, Work, complete, require_room
from roadfuse.experiments.results.scores import Scorer, score_job
from roadfuse.experiments.results.sensor_health import sensor_tables, suspects
from roadfuse.experiments.results.source_records import source_table
from roadfuse.experiments.results.system_scores import SystemScorer
from roadfuse.experiments.results.travel_times import SPEEDS, travel_times, trip_keys
from roadfuse.experiments.runner import batch_driver
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.experiments.runner.hosts import InlineHost, Placement, check_memory, hosting, hosting_one, starting
from roadfuse.experiments.runner.job import Job
from roadfuse.experiments.runner.journal import Journal
from roadfuse.experiments.scenario.filters import gate_names
from roadfuse.experiments.storage import contents
from roadfuse.experiments.storage.old_formats import upgraded
from roadfuse.experiments.storage.parquet import Tables, read_maps, write_tables
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.storage.shard_files import ShardFiles
from roadfuse.experiments.units import Clock, system_of
from roadfuse.fusion.filter.coordinator import PHASES
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Reseedable
from roadfuse.fusion.forecast.predicting import FORESTS
from roadfuse.fusion.gates.protocols import Reviewing
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.parallel.engine import BUSY_FACTOR, sample_of
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.source import Feed


def estimate(request: Request, log: ReadLog, placement: Placement, to: Destination, watcher: Watcher) -> dict[str, Any]:
    """Read the files and build their job, then go on as any job does. Returns the summary."""
    watcher.stage("Reading")
    if request.is_network:
        build = functools.partial(network_job, request, read_roads(request, log), log)
    else:
        build = functools.partial(recorded_job, request, request.read(log), log)
    with starting(placement, placement.shards or 1):
        watcher.stage("Calibrating")
        job = build(Earlier.of(to.folder) if to.resume else None)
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
    require_room(to, inputs.files())
    with hosting(placement, usable_cores(), watcher.tell) as host:
        watcher.stage("Reading")
        days: dict[str | None, Days] = read_network_days(inputs, log) if network else {None: read_days(inputs, log)}
        if next(iter(days.values())).clock.zone == "UTC" and not inputs.hints.timezone:
            log.note("Days are taken to begin at midnight UTC. If the road's clock is another, add --timezone.")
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


def run_job(job: Job, placement: Placement, to: Destination, watcher: Watcher) -> dict[str, Any]:
    """Run, store and score a job that is built. Returns the summary."""
    check_memory(job.setup.particles, job.setup.bytes_needed, placement)
    recording, setup = job.recording, job.setup
    clock, suspect_loops = (recording.clock, recording.suspects) if recording else (Clock(), {})

    def do(progress: Progress) -> dict[str, Any]:
        shard_files = ShardFiles.under(to.checkpoint_to, to.folder) if to.checkpoint_to else None
        journal = Journal(progress.path, to.checkpoint_every, setup.bytes_needed // 2, shard_files)
        summary = _described(job) | _run(job, placement, journal, watcher)
        scorer, folder = Scorer(job.scenario.settings, setup), progress.staging
        summary |= _store(journal.tables(), folder, setup, job.feed, clock, scorer) | scorer.scores()
        write_tables(folder, ({"sensors": t} for t in sensor_tables(folder / "decisions.parquet", suspect_loops)))
        if recording:  # only a network that was spread over shards is worth sending away again
            spread = min(summary["shards"], setup.zones) > 1
            _add_hindsight(job, clock, folder, placement if spread else Placement("inline", cores=placement.cores))
        summary |= suspects(folder / "sensors.parquet") | _score(job, clock, folder)
        journal.clear_shard_files()
        return summary

    own = (
        ["hindsight", "uncorrected", "travel_time", *["holdout"] * bool(recording.held_out)] if recording else ["truth"]
    )
    tables = (*contents.RUN_TABLES, *measures.TABLES, *own, *["forecast"] * bool(job.feed.ahead))
    tables += ("reference", *contest_tables.TABLES) * bool(setup.guard) + ("sources",) * job.feed.sourced
    tables += ("network",) * bool(job.scenario.road_names)
    if recording and job.scenario.history:
        tables += ("station_estimates", *["ahead"] * bool(recording.ahead_s))
    kind, stored = ("recorded", recording.stored) if recording else ("simulation", None)
    return complete(Work(kind, job.scenario, job.identity, tables, job.files, do, stored), to)


def run_system(job: SystemJob, placement: Placement, to: Destination, watcher: Watcher) -> dict[str, Any]:
    """The same for a system that is not a road."""

    def do(progress: Progress) -> dict[str, Any]:
        journal, scorer = Journal(progress.path, None, job.setup.bytes_needed // 2), SystemScorer(job)
        sample = functools.cache(lambda: sample_of(job.feed.emit(0).reports))
        with hosting_one(job.setup, placement, sample, watcher.tell) as host:
            facts = batch_driver.run(job, host, placement.shards, journal, watcher, sample())
        for part in journal.tables():
            scorer.append(part)
        write_tables(progress.staging, journal.tables())
        return facts | scorer.scores()

    return complete(Work("system", job.system, job.system.identity(), contents.SYSTEM_TABLES, (), do), to)


def _run(job: Job, placement: Placement, journal: Journal, watcher: Watcher) -> dict[str, Any]:
    """Filter the reports into the journal. Returns facts for the summary."""
    events, facts, sample = [], dict[str, Any](), functools.cache(lambda: sample_of(job.feed.emit(0).reports))

    def tell(message: str) -> None:
        events.append(message)
        watcher.tell(message)

    with hosting_one(job.setup, placement, sample, tell, bool(job.recording)) as host:
        if not job.recording and wants_clean_floor(job.scenario.settings):  # first, while Ray is still starting
            floor = replace(job, setup=replace(job.setup, guard=None), feed=replace(job.feed, only="clean"))
            facts["clean_mape_pct"] = score_job(floor, InlineHost(placement.cores), None)["mape_pct"]
        facts |= batch_driver.run(job, host, placement.shards, journal, replace(watcher, tell=tell), sample())
    engine = "inline" if isinstance(host, InlineHost) else "ray"
    return facts | {"engine": engine, "checkpoint_seconds": journal.checkpoint_seconds, "events": events}


def _store(
    parts: Iterable[Tables], folder: Path, setup: Setup, feed: Feed, clock: Clock, scorer: Scorer
) -> dict[str, Any]:
    """Write the journal's parts as whole tables, and show each to the scorer. Returns the filter's costs."""
    totals, end_s = Counter[str](), setup.start_s + (feed.updates - feed.ahead + 0.5) * setup.interval_s

    def finished(tables: Tables) -> Tables:
        scorer.append(tables := upgraded(tables, bool(setup.guard), feed.sourced))
        for name in ("bytes_moved", *(f"{phase}_s" for phase in PHASES)):
            totals[name] += pc.sum(tables["updates"][name]).as_py()
        if feed.ahead:
            ahead = pc.field("time_s") > end_s
            tables["forecast"] = tables["estimate"].filter(ahead)
            tables |= {
                name: tables[name].filter(~ahead) for name in tables.keys() & {"estimate", "updates", "reference"}
            }
        return tables

    write_tables(folder, map(finished, parts), clock.stamp)
    return {"phase_seconds": {phase: totals[f"{phase}_s"] for phase in PHASES}, "bytes_moved": totals["bytes_moved"]}


def _add_hindsight(job: Job, clock: Clock, folder: Path, placement: Placement) -> None:
    with hosting(placement, 1, lambda message: None) as host, contextlib.closing(host.pool(1)) as pool:
        write_tables(folder, hindsight(job.scenario, job.setup, job.feed, folder, pool), clock.stamp)


def _score(job: Job, clock: Clock, folder: Path) -> dict[str, Any]:
    """Add the tables that are worked out from the stored estimate. Returns their keys for the summary."""
    scenario, setup, feed, recording = job.scenario, job.setup, job.feed, job.recording
    best = folder / ("hindsight.parquet" if recording else "estimate.parquet")
    maps = read_maps([best, *[folder / "forecast.parquet"] * bool(feed.ahead)], SPEEDS)
    if scenario.road_names:
        trips, own_trips = by_road.road_trips(scenario, maps, feed.updates - feed.ahead)
    else:
        trips = own_trips = travel_times(maps, scenario.corridor.length_m)[: feed.updates - feed.ahead]
    tables, keys = measures.measures(scenario, setup.interval_s, clock, job.counted, best, trips, bool(recording))
    if setup.guard:
        found, about = contest_tables.contests(folder, setup.interval_s, clock)
        tables, keys = tables | found, keys | about
    if scenario.road_names:
        tables["network"], keys["roads"] = by_road.link_table(scenario), len(scenario.road_names)
    if feed.sourced:
        tables["sources"] = source_table(folder / "sensors.parquet")
    if recording:
        tables["travel_time"], keys = own_trips, keys | ({} if scenario.road_names else trip_keys(trips, clock.text))
        keys["notes"] = [*job.about["notes"], *filter(None, [keys.get("closure")])]
        if forecaster := Forecaster.of(scenario, recording.ahead_s):
            end_s = setup.start_s + (feed.updates - feed.ahead) * setup.interval_s
            write_tables(folder, ahead_tables(forecaster, folder, setup.start_s, setup.interval_s, end_s), clock.stamp)
            keys["against_usual"] = unusual.departure(folder, forecaster.history.period_s)
        if held := recording.held_out:
            maps = read_maps([folder / "estimate.parquet"], {quantity for _, quantity in held})
            tables["holdout"], keys["holdout"] = holdout.score(held, maps, scenario, setup.start_s, setup.interval_s)
    write_tables(folder, [tables], clock.stamp)
    return keys


def draw(folder: Path, csv: bool = False, units: str | None = None) -> None:
    """The report, from the folder alone. Its libraries load only now."""
    from roadfuse.experiments.report.pages import draw_report

    draw_report(folder, csv, units)


def _described(job: Job) -> dict[str, Any]:
    return job.about | {
        "updates": job.feed.updates - job.feed.ahead,
        "interval_s": job.setup.interval_s,
        "start_s": job.setup.start_s,
        "sourced": job.feed.sourced,
        "links": job.scenario.corridor.links,
        "holds_incidents": isinstance(job.setup.dynamics, Reseedable)
        and any(isinstance(group.gate, Reviewing) for group in job.setup.groups.values()),
        "gates": gate_names(job.scenario, job.setup.groups, bool(job.recording)),
    }

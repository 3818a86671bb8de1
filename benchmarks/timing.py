"""Timing on one core. Rivals take turns and each counts by its best, since a shared machine's speed wanders."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from benchmarks.common import i210
from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.studies.schedule import make_day
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.parallel.engine import InlineEngine, sample_of, warm_up
from roadfuse.sensors.source import Stored


def pin(cores: int) -> None:
    """This process and those that it starts. Call it before anything makes threads."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])


def stored_job(keys: Mapping[str, Any]) -> Job:
    """The I-210 morning, with its reports made beforehand and its kernels loaded."""
    job = simulation_job(i210().changed(keys))
    job = replace(job, feed=replace(job.feed, source=make_day(job.scenario) or Stored([])))
    warm_up(job.setup, sample_of(job.feed.emit(0).reports))
    return job


def link_updates(job: Job) -> float:
    return float(job.setup.particles * job.setup.dynamics.sites * job.setup.steps * job.feed.updates)


def whole_filter(job: Job) -> list[Update]:
    return InlineEngine(job.setup, cores=1).run(
        [job.feed.source.emit(update).reports for update in range(job.feed.updates)]
    )


def seconds_of(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def best_of(rounds: int, rivals: Mapping[Any, Callable[[], float]]) -> dict[Any, float]:
    """Each rival returns its own seconds."""
    times = [{name: rival() for name, rival in rivals.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in rivals}

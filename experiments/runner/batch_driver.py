"""The one loop that feeds a job's reports to a runner, and takes it up again after a loss."""

import contextlib
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa

from roadfuse.experiments.job import Job, Keys, Totals
from roadfuse.experiments.runner.hosts import Host, InlineHost, Tell
from roadfuse.experiments.runner.stepping import Runner
from roadfuse.experiments.storage.parquet import Tables
from roadfuse.fusion.errors import ClusterError
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.gates.reports import Batch
from roadfuse.sensors.source import Emission, Feed, Sensors

RETRIES = 5  # in a row, with no new checkpoint between them
# Updates go to the engine in batches of about this long, which spares round trips. Zones all wait at each one's end.
_BATCH_S, _ZONED_BATCH_S = 0.4, 4.0
_MOST_ROWS = 500_000


@dataclass(frozen=True)
class Watcher:
    """Callbacks for a run's progress (work done out of a total), its notes and the name of its stage."""

    advance: Callable[[int, int], None] = lambda done, total: None
    tell: Tell = lambda message: None
    stage: Tell = lambda name: None


class Recorder(Protocol):
    """Takes a run's tables as they come. `every` is the number of updates between checkpoints, if that is fixed."""

    every: int | None

    def add(self, tables: Tables) -> None: ...

    def is_due(self, done: int) -> bool: ...

    def checkpoint(self, runner: Runner, seconds: float) -> None: ...

    def rewind(self, runner: Runner, tell: Tell) -> float:
        """Put a new runner where the run can go on from. Returns the seconds spent by then."""


class _Unsaved:
    """A recorder with no checkpoints. It keeps the job's rows if asked to, and else only their totals."""

    every: int | None = None

    def __init__(self, job: Job[Any], keep: bool) -> None:
        self._job, self._keep, self.totals, self.parts = job, keep, Totals(), list[Tables]()

    def add(self, tables: Tables) -> None:
        if self._keep:
            self.parts.append(tables)
        else:
            self._job.take(tables, self.totals)

    def is_due(self, done: int) -> bool:
        return False

    def checkpoint(self, runner: Runner, seconds: float) -> None:
        """It is never due."""

    def rewind(self, runner: Runner, tell: Tell) -> float:
        self.totals, self.parts = Totals(), []
        return 0.0


def run(
    job: Job[Any], host: Host, shards: int | None, recorder: Recorder, watcher: Watcher, sample: Batch
) -> dict[str, Any]:
    """After a loss, all actors are made anew and the run goes back to its last checkpoint. Returns facts for the
    summary.
    """
    losses, in_a_row, furthest = 0, 0, -1
    feed = job.feed
    while True:
        try:
            with (
                ThreadPoolExecutor(1) as beside,  # it ends last: closing the engine is what frees it from a lost actor
                contextlib.closing(host.sensors(feed.source)) as sensors,
                contextlib.closing(Runner(job.setup, host, shards, sample)) as runner,
            ):
                seconds = recorder.rewind(runner, watcher.tell)
                if (done := runner.done) or losses:
                    watcher.tell(f"Going on from update {done} of {feed.updates}, on {runner.shards} shard(s).")
                if done > furthest:
                    in_a_row, furthest = min(in_a_row, 1), done
                batches = _Batches(feed, sensors, recorder.every, done, job.setup)
                seconds = _feed(job.rows, runner, beside, batches, recorder, watcher, seconds)
                return {"filter_seconds": seconds, "shards": runner.shards, "recoveries": losses}
        except ClusterError as error:
            losses, in_a_row = losses + 1, in_a_row + 1
            if in_a_row > RETRIES:
                raise ClusterError(f"Gave up after {RETRIES} retries that got no further: {error}.") from None
            watcher.tell(f"Lost an actor or a node ({error}). Recovering.")


def run_in_memory(job: Job[Any], shards: int | None = 1) -> Tables:
    """All the rows of a small job, from this process."""
    run(job, InlineHost(), shards, recorder := _Unsaved(job, keep=True), Watcher(), {})
    return {name: pa.concat_tables(part[name] for part in recorder.parts) for name in recorder.parts[0]}


def score_job(job: Job[Any], host: Host, shards: int | None) -> Keys:
    """Run a job for its scores alone."""
    facts = run(job, host, shards, recorder := _Unsaved(job, keep=False), Watcher(), {})
    return job.scores(recorder.totals) | {"filter_seconds": facts["filter_seconds"]}


class _Batches:
    """The emissions from update `done` on, in batches of up to `size` that end at every fixed checkpoint."""

    def __init__(self, feed: Feed, sensors: Sensors, every: int | None, done: int, setup: Setup) -> None:
        self.feed, self.sensors, self.every, self.done, self.size = feed, sensors, every, done, 1
        self._batch_s, self._most = _ZONED_BATCH_S if setup.zones > 1 else _BATCH_S, _MOST_ROWS / setup.dynamics.sites
        self._ready = deque[Emission]()

    def take(self) -> list[Emission]:
        if self.done == self.feed.updates:
            return []
        if not self._ready:
            self._ready.extend(self.sensors.read(self.done, self.feed.updates))
        to_checkpoint = self.every - self.done % self.every if self.every else self.size
        count = min(self.size, to_checkpoint, len(self._ready))
        self.done += count
        return [self.feed.fed(self._ready.popleft()) for _ in range(count)]

    def pace(self, count: int, seconds: float) -> None:
        self.size = max(1, int(min(self._batch_s * count / seconds, self._most)))


def _feed(
    tabulate: Callable[..., Tables],
    runner: Runner,
    beside: Executor,
    batches: _Batches,
    recorder: Recorder,
    watcher: Watcher,
    seconds: float,
) -> float:
    """To the end. While the engine has one batch, this thread stores the last and makes the next. Returns the seconds
    from the run's first update to its last.
    """

    def filtered(emissions: list[Emission]) -> list[Update]:
        now = time.perf_counter()
        updates = runner.step([emission.reports for emission in emissions])
        batches.pace(len(updates), time.perf_counter() - now)
        return updates

    watcher.advance(done := batches.done, batches.feed.updates)
    emissions, unstored = batches.take(), None
    began = time.perf_counter() - seconds
    while emissions:
        running = beside.submit(filtered, emissions)
        if unstored:
            recorder.add(tabulate(*unstored))
        following = batches.take()
        unstored, done, emissions = (running.result(), emissions), done + len(emissions), following
        seconds = time.perf_counter() - began
        if not emissions or recorder.is_due(done):
            recorder.add(tabulate(*unstored))
            unstored = None
            if emissions:
                recorder.checkpoint(runner, seconds)
        watcher.advance(done, batches.feed.updates)
    return seconds

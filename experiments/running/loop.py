"""The one loop that feeds a job's reports to an engine, and takes it up again after a loss."""

import contextlib
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import pyarrow as pa

from roadfuse.experiments.running.hosts import Host, InlineHost, Tell
from roadfuse.experiments.running.job import Job
from roadfuse.experiments.running.rows import tables_of
from roadfuse.experiments.storage.parquet import Tables
from roadfuse.fusion.errors import ClusterError
from roadfuse.fusion.filter.engine import Engine, sample_of
from roadfuse.fusion.gates.reports import Batch
from roadfuse.sensors.source import Emission, Sensors, merged

RETRIES = 5  # in a row, with no new checkpoint between them
_BATCH_S = 0.4  # updates go to the engine in batches of about this long, which spares round trips
_MOST_ROWS = 500_000


@dataclass(frozen=True)
class Watcher:
    """Who hears of a run's progress, as work done out of a total, and of its mishaps."""

    advance: Callable[[int, int], None] = lambda done, total: None
    tell: Tell = lambda message: None


class Keeper(Protocol):
    """Takes a run's tables as they come. `every` is the number of updates between checkpoints, if that is fixed."""

    every: int | None

    def add(self, tables: Tables) -> None: ...

    def checkpoint_if_due(self, engine: Engine, done: int, seconds: float) -> None: ...

    def rewind(self, engine: Engine, tell: Tell) -> tuple[int, float]:
        """Put a new engine where the run can go on from. Returns the updates and seconds done by then."""


class Unsaved:
    """A keeper with no checkpoints. It hands the tables to what `make` gives, anew if the run starts again."""

    every: int | None = None

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make, self.sink = make, make()

    def add(self, tables: Tables) -> None:
        self.sink.append(tables)

    def checkpoint_if_due(self, engine: Engine, done: int, seconds: float) -> None:
        """Never."""

    def rewind(self, engine: Engine, tell: Tell) -> tuple[int, float]:
        self.sink = self._make()
        return 0, 0.0


def first_sample(job: Job) -> Batch:
    return sample_of(job.fed(merged(source.emit(0) for source in job.sources)).reports)


def run(job: Job, host: Host, shards: int | None, keeper: Keeper, watcher: Watcher, sample: Batch) -> dict[str, Any]:
    """After a loss, all actors are made anew and the run goes back to its last checkpoint. Returns facts for the
    summary.
    """
    losses, in_a_row, furthest = 0, 0, -1
    while True:
        try:
            with (
                contextlib.closing(host.sensors(job.sources)) as sensors,
                contextlib.closing(host.engine(job.setup, shards, sample)) as engine,
            ):
                done, seconds = keeper.rewind(engine, watcher.tell)
                if done or losses:
                    watcher.tell(f"Going on from update {done} of {job.updates}, on {engine.shards} shard(s).")
                if done > furthest:
                    in_a_row, furthest = min(in_a_row, 1), done
                seconds = _feed(job, engine, sensors, keeper, watcher, done, seconds)
                return {"filter_seconds": seconds, "shards": engine.shards, "recoveries": losses}
        except ClusterError as error:
            losses, in_a_row = losses + 1, in_a_row + 1
            if in_a_row > RETRIES:
                raise ClusterError(f"Gave up after {RETRIES} retries that got no further: {error}.") from None
            watcher.tell(f"Lost an actor or a node ({error}). Recovering.")


def run_in_memory(job: Job, shards: int | None = 1) -> Tables:
    """A small job's whole output, from this process."""
    run(job, InlineHost(), shards, keeper := Unsaved(list), Watcher(), {})
    return {name: pa.concat_tables(part[name] for part in keeper.sink) for name in keeper.sink[0]}


def _feed(
    job: Job, engine: Engine, sensors: Sensors, keeper: Keeper, watcher: Watcher, done: int, seconds: float
) -> float:
    """From update `done` to the end. Returns the seconds from the run's first update to its last."""
    waiting: list[deque[Emission]] = [deque() for _ in job.sources]
    size, began = 1, None
    watcher.advance(done, job.updates)
    while done < job.updates:
        for source, ready in enumerate(waiting):
            if not ready:
                ready.extend(sensors.read(source, done, job.updates))
        count = min(size, *map(len, waiting), keeper.every - done % keeper.every if keeper.every else size)
        emissions = [job.fed(merged(ready.popleft() for ready in waiting)) for _ in range(count)]
        now = time.perf_counter()
        began = began or now - seconds
        updates = engine.run([emission.reports for emission in emissions])
        done, seconds = done + count, time.perf_counter() - began
        fits = _BATCH_S * count / (time.perf_counter() - now)
        size = max(1, int(min(fits, _MOST_ROWS / job.scenario.corridor.links)))
        keeper.add(tables_of(job, updates, emissions))
        if done < job.updates:
            keeper.checkpoint_if_due(engine, done, seconds)
        watcher.advance(done, job.updates)
    return seconds

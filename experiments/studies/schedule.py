"""Doing a study's runs: small ones side by side on shared days, then large ones in turn, sharded."""

import contextlib
import functools
import itertools
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs.twins import Twin, job_of
from roadfuse.experiments.runner.hosts import Host, InlineHost, Placement, Tell, check_memory, hosting
from roadfuse.experiments.studies.grid import Run
from roadfuse.fusion.errors import InputError, own_line
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.parallel.engine import BUSY_FACTOR
from roadfuse.fusion.parallel.pool import ACTOR_BYTES, Pool
from roadfuse.sensors.source import MOST_HELD_REPORTS, Stored

Scores = dict[str, Any]
Save = Callable[[Run, Scores], None]
Perform = Callable[[Job[Any], Host, int | None], Scores]  # does a job, on a host and its shards
_SHARDED_FROM = 32_768  # particles


def make_day(scenario: Twin) -> Stored | None:
    feed, emissions, reports = job_of(scenario).feed, [], 0
    for update in range(feed.updates):
        emissions.append(feed.source.emit(update))
        reports += sum(map(len, emissions[-1].reports.values()))
        if reports > MOST_HELD_REPORTS:
            return None
    return Stored(emissions)


def _scores(perform: Perform, scenario: Twin, host: Host, shards: int | None, day: Stored | None) -> Scores:
    job = job_of(scenario)
    return perform(replace(job, feed=replace(job.feed, source=day)) if day else job, host, shards)


def _failure(error: Exception) -> Scores:
    return {"error": f"{type(error).__name__}: {error} {own_line(error)}".strip()}


def do_runs(runs: Sequence[Run], perform: Perform, placement: Placement, save: Save, tell: Tell) -> None:
    """Calls `save` as each run ends, with its scores or its error."""
    if not (runs := [run for run in runs if _fits(run, placement, save)]):
        return
    workers = max(usable_cores(), placement.shards or 1)
    with hosting(placement, workers, tell) as host, contextlib.closing(host.pool(len(runs))) as pool:
        sharding = placement.shards is not None and placement.shards > 1

        def large(run: Run) -> bool:
            wide = run.particles >= _SHARDED_FROM and pool.cores > 1 and placement.shards is None
            return sharding or wide or run.memory_bytes + ACTOR_BYTES > pool.memory_bytes

        days = itertools.groupby(sorted(runs, key=lambda run: run.day), key=lambda run: run.day)
        _Queue(pool, perform, save, large, (host, placement.shards)).work(
            [list(same_day) for _, same_day in days], BUSY_FACTOR * placement.timeout_s
        )


def _fits(run: Run, placement: Placement, save: Save) -> bool:
    try:
        check_memory(run.particles, run.memory_bytes, placement)
    except InputError as error:
        save(run, _failure(error))
        return False
    return True


class _Queue:
    """A day is made only when no run is ready, so few are held at once. A large run waits for the cores to clear."""

    def __init__(
        self, pool: Pool, perform: Perform, save: Save, large: Callable[[Run], bool], sharded: tuple[Host, int | None]
    ) -> None:
        """`sharded` is where a large run goes: the host and the number of shards."""
        self.pool, self.perform, self.save, self.large, self.sharded = pool, perform, save, large, sharded
        self._small: deque[tuple[Run, Any]] = deque()
        self._large: deque[tuple[Run, Stored | None]] = deque()
        self._under_way: dict[Future[Any], Run | list[Run]] = {}

    def work(self, days: list[list[Run]], idle_s: float) -> None:
        days = days[::-1]
        while days or self._small or self._large or self._under_way:
            room = len(self._under_way) < self.pool.slots
            if room and self._small:
                run, day = self._small.popleft()
                work = functools.partial(_scores, self.perform, run.scenario, InlineHost(1), 1)
                self._under_way[self.pool.submit(work, [day], run.memory_bytes + ACTOR_BYTES)] = run
            elif room and days and not self._large:
                making = functools.partial(make_day, days[-1][0].scenario)
                self._under_way[self.pool.submit(making, [], ACTOR_BYTES)] = days.pop()
            elif self._under_way:
                for future in self.pool.first_ended(self._under_way, idle_s):
                    self._take(future)
            else:
                run, day = self._large.popleft()
                try:
                    scores = _scores(self.perform, run.scenario, *self.sharded, day)
                except Exception as error:  # whatever went wrong, the other runs go on
                    scores = _failure(error)
                self.save(run, scores)

    def _take(self, future: Future[Any]) -> None:
        owner = self._under_way.pop(future)
        try:
            result = self.pool.result(future)
        except Exception as error:
            for run in owner if isinstance(owner, list) else [owner]:
                self.save(run, _failure(error))
            return
        if isinstance(owner, Run):
            self.save(owner, result)
        else:
            shared = self.pool.share(result)
            self._small.extend((run, shared) for run in owner if not self.large(run))
            self._large.extend((run, result) for run in owner if self.large(run))

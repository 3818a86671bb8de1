"""Doing a study's runs: small ones side by side on shared days, then large ones in turn, sharded."""

import contextlib
import functools
import itertools
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import Any, Protocol

from roadfuse.experiments.assembly import simulation_setup
from roadfuse.experiments.engines import ACTOR_BYTES, Host, InlineHost, Placement, Tell, check_fits, free_memory_bytes
from roadfuse.experiments.job import simulation_job
from roadfuse.experiments.runner import RETRIES, score_job
from roadfuse.experiments.scenario import Scenario
from roadfuse.experiments.studies.grid import Run
from roadfuse.fusion.engine import usable_cores
from roadfuse.fusion.errors import ClusterError, InputError
from roadfuse.sensors.source import Stored, merged

Scores = dict[str, Any]
Save = Callable[[Run, Scores], None]
_SHARDED_FROM = 32_768  # particles
_MOST_SHARED_REPORTS = 5_000_000  # a larger day is made again by each run, rather than held
_IDLE_FACTOR = 120  # time limits for which no run may finish


class Pool(Protocol):
    cores: int
    slots: int  # tasks to have under way
    memory_bytes: float  # the most that one task can have

    def share(self, value: Any) -> Any: ...

    def submit(self, work: Callable[..., Any], shared: list[Any], memory_bytes: int) -> Future[Any]: ...

    def result(self, future: Future[Any]) -> Any: ...

    def close(self) -> None: ...


class ThreadPool:
    def __init__(self, threads: int) -> None:
        self.cores = self.slots = threads
        self.memory_bytes, self._threads = free_memory_bytes() / threads, ThreadPoolExecutor(threads)

    def share(self, value: Any) -> Any:
        return value

    def submit(self, work: Callable[..., Any], shared: list[Any], memory_bytes: int) -> Future[Any]:
        return self._threads.submit(work, *shared)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def make_day(scenario: Scenario) -> Stored | None:
    job, emissions, reports = simulation_job(scenario), [], 0
    for update in range(job.updates):
        emissions.append(merged(source.emit(update) for source in job.sources))
        reports += sum(map(len, emissions[-1].reports.values()))
        if reports > _MOST_SHARED_REPORTS:
            return None
    return Stored(emissions)


def _scores(scenario: Scenario, host: Host, shards: int | None, day: Stored | None) -> Scores:
    job = simulation_job(scenario)
    return score_job(replace(job, sources=[day]) if day else job, host, shards)


def _failure(error: Exception) -> Scores:
    return {"error": f"{type(error).__name__}: {error}"}


def do_runs(base: Scenario, runs: Sequence[Run], placement: Placement, save: Save, tell: Tell) -> None:
    """Calls `save` as each run ends, with its scores or its error."""
    if not (runs := [run for run in runs if _fits(base, run, placement, save)]):
        return
    with _hosting(placement, max(run.memory_bytes for run in runs), tell) as (pool, host):
        sharding = placement.shards is not None and placement.shards > 1

        def large(run: Run) -> bool:
            wide = run.particles >= _SHARDED_FROM and pool.cores > 1 and placement.shards is None
            return sharding or wide or run.memory_bytes + ACTOR_BYTES > pool.memory_bytes

        days = itertools.groupby(sorted(runs, key=lambda run: run.day), key=lambda run: run.day)
        _Queue(base, pool, save, large, functools.partial(_sharded, placement, host)).work(
            [list(same_day) for _, same_day in days], _IDLE_FACTOR * placement.timeout_s
        )


def _fits(base: Scenario, run: Run, placement: Placement, save: Save) -> bool:
    try:
        check_fits(simulation_setup(base.changed(run.changes)), placement)
    except InputError as error:
        save(run, _failure(error))
        return False
    return True


def _sharded(placement: Placement, host: Host, scenario: Scenario, day: Stored | None) -> Scores:
    for _ in range(RETRIES):
        with contextlib.suppress(ClusterError):
            return _scores(scenario, host, placement.shards, day)
    return _scores(scenario, host, placement.shards, day)


class _Queue:
    """A day is made only when no run is ready, so few are held at once. A large run waits for the cores to clear."""

    def __init__(
        self,
        base: Scenario,
        pool: Pool,
        save: Save,
        large: Callable[[Run], bool],
        sharded: Callable[[Scenario, Stored | None], Scores],
    ) -> None:
        self.base, self.pool, self.save, self.large, self.sharded = base, pool, save, large, sharded
        self._small: deque[tuple[Run, Any]] = deque()
        self._large: deque[tuple[Run, Stored | None]] = deque()
        self._under_way: dict[Future[Any], Run | list[Run]] = {}

    def work(self, days: list[list[Run]], idle_s: float) -> None:
        days = days[::-1]
        while days or self._small or self._large or self._under_way:
            room = len(self._under_way) < self.pool.slots
            if room and self._small:
                run, day = self._small.popleft()
                work = functools.partial(_scores, self.base.changed(run.changes), InlineHost(), 1)
                self._under_way[self.pool.submit(work, [day], run.memory_bytes + ACTOR_BYTES)] = run
            elif room and days and not self._large:
                making = functools.partial(make_day, self.base.changed(days[-1][0].changes))
                self._under_way[self.pool.submit(making, [], ACTOR_BYTES)] = days.pop()
            elif self._under_way:
                if not (ended := wait(self._under_way, idle_s, FIRST_COMPLETED).done):
                    raise ClusterError(f"No run has ended for {idle_s:g} s. Check the cluster, or raise --timeout.")
                for future in ended:
                    self._take(future)
            else:
                run, day = self._large.popleft()
                try:
                    scores = self.sharded(self.base.changed(run.changes), day)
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


@contextlib.contextmanager
def _hosting(placement: Placement, largest_bytes: int, tell: Tell) -> Iterator[tuple[Pool, Host]]:
    if placement.engine == "inline":
        with contextlib.closing(ThreadPool(usable_cores())) as threads:
            yield threads, InlineHost()
        return
    from roadfuse.cluster.engine import Cluster
    from roadfuse.cluster.pool import RayPool
    from roadfuse.cluster.startup import connected

    store_bytes = min(largest_bytes // 2 + 2**30, free_memory_bytes() // 4)
    with connected(placement.address, max(usable_cores(), placement.shards or 1), store_bytes) as private:
        cluster = Cluster(private, placement.timeout_s, tell)
        with contextlib.closing(RayPool(cluster.survey())) as pool:
            yield pool, cluster

"""Independent tasks side by side, such as whole runs: what a pool of them offers, and one of threads."""

from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import Any, Protocol

from roadfuse.fusion.errors import ClusterError
from roadfuse.fusion.numerics.machine import free_memory_bytes

ACTOR_BYTES = 300 * 2**20  # a process that has loaded numba and Ray


class Pool(Protocol):
    cores: int
    slots: int  # tasks to have under way
    memory_bytes: float  # the most that one task can have

    def share(self, value: Any) -> Any: ...

    def submit(self, work: Callable[..., Any], shared: list[Any], memory_bytes: int) -> Future[Any]: ...

    def first_ended(self, tasks: Iterable[Future[Any]], limit_s: float) -> set[Future[Any]]:
        """Wait until at least one has ended. Wait only by this or `result`: they lend the caller's core meanwhile."""

    def result(self, future: Future[Any]) -> Any: ...

    def close(self) -> None: ...


class InlinePool:
    def __init__(self, threads: int) -> None:
        self.cores = self.slots = threads
        self.memory_bytes, self._threads = free_memory_bytes() / threads, ThreadPoolExecutor(threads)

    def share(self, value: Any) -> Any:
        return value

    def submit(self, work: Callable[..., Any], shared: list[Any], memory_bytes: int) -> Future[Any]:
        return self._threads.submit(work, *shared)

    def first_ended(self, tasks: Iterable[Future[Any]], limit_s: float) -> set[Future[Any]]:
        return require_ended(wait(tasks, limit_s, FIRST_COMPLETED).done, limit_s)

    def result(self, future: Future[Any]) -> Any:
        return future.result()

    def close(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)


def require_ended(ended: set[Future[Any]], limit_s: float) -> set[Future[Any]]:
    if not ended:
        raise ClusterError(f"No task has ended for {limit_s:g} s. Check the cluster, or raise --timeout.")
    return ended

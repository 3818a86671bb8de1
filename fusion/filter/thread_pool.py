"""Threads that take their work from one queue, so that a slow core holds nobody up. The kernels release the GIL."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class ThreadPool:
    """The caller's thread is one of them."""

    def __init__(self, threads: int) -> None:
        self.threads, self._others = threads, ThreadPoolExecutor(max(threads - 1, 1))

    def run(self, work: Callable[[Iterator[_Item]], _Result], items: Sequence[_Item]) -> list[_Result]:
        """Each thread calls `work` once, with the same iterator over the items."""
        queue = iter(items)
        others = [self._others.submit(work, queue) for _ in range(min(self.threads, len(items)) - 1)]
        try:
            return [work(queue), *(other.result() for other in others)]
        except BaseException:
            wait(others)  # so that none is still writing when a state is loaded
            raise

    def close(self) -> None:
        self._others.shutdown(cancel_futures=True)

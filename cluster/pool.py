"""Whole runs as Ray tasks, behind the futures of the standard library."""

from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import ray

from roadfuse.cluster.nodes import Node
from roadfuse.cluster.wire import failures, pack, pack_with_code, unpack
from roadfuse.fusion.errors import noting_own_line

_RETRIES = 2  # if the worker or its node dies


@ray.remote(max_retries=_RETRIES)
def _task(work: bytes, *shared: bytes) -> bytes:
    with noting_own_line():
        return pack(unpack(work)(*map(unpack, shared)))


class RayPool:
    """Ray holds each task to a core and to the memory that it asks for."""

    def __init__(self, nodes: list[Node]) -> None:
        self.cores = sum(node.cores for node in nodes)
        self.slots = 2 * self.cores  # one waiting for each core, so that none idles between tasks
        self.memory_bytes = max(node.memory_bytes for node in nodes)
        # A private Ray that was started for a filter has fewer CPUs than there are cores.
        self._cpus = min(ray.cluster_resources().get("CPU", 1) / self.cores, 1)
        self._most_bytes = ray.cluster_resources().get("memory", 0)
        self._refs: dict[Future[Any], ray.ObjectRef] = {}

    def share(self, value: Any) -> Any:
        return ray.put(pack(value))

    def submit(self, work: Callable[..., Any], shared: list[Any], memory_bytes: int) -> Future[Any]:
        ref = _task.options(num_cpus=self._cpus, memory=min(memory_bytes, self._most_bytes)).remote(
            pack_with_code(work), *shared
        )
        self._refs[future := ref.future()] = ref
        return future

    def result(self, future: Future[Any]) -> Any:
        del self._refs[future]
        with failures():
            return unpack(future.result())

    def close(self) -> None:
        for ref in self._refs.values():
            ray.cancel(ref, force=True)

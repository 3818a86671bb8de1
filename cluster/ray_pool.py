"""Whole runs as Ray tasks, behind the futures of the standard library."""

import math
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

import ray

from roadfuse.cluster.nodes import Node, own_node, pinned
from roadfuse.cluster.wire import failures, pack, pack_with_code, unpack
from roadfuse.fusion.errors import noting_own_line
from roadfuse.fusion.parallel.pool import require_ended

_RETRIES = 2  # if the worker or its node dies


@ray.remote(max_retries=_RETRIES)
def _task(work: bytes, *shared: bytes) -> bytes:
    with noting_own_line():
        return pack(unpack(work)(*map(unpack, shared)))


def _cores_held_while_waiting() -> int:
    """Ray takes a task's cores back while its main thread is in `ray.wait` or `ray.get`, but never an actor's."""
    context = ray.get_runtime_context()
    if context.worker.mode != ray.WORKER_MODE:
        return 0
    if not context.get_actor_id() and threading.current_thread() is threading.main_thread():
        return 0
    return math.ceil(context.get_assigned_resources().get("CPU", 0))


class RayPool:
    """Ray holds each task to a core and to the memory that it asks for.

    If no core is free and the caller holds some that it cannot give back, the tasks run on those.
    """

    def __init__(self, nodes: list[Node]) -> None:
        self.cores = sum(node.cores for node in nodes)
        self.slots = 2 * self.cores  # one waiting for each core, so that none idles between tasks
        self.memory_bytes = max(node.memory_bytes for node in nodes)
        # A private Ray that was started for a filter has fewer CPUs than there are cores.
        self._options: dict[str, Any] = {"num_cpus": min(ray.cluster_resources().get("CPU", 1) / self.cores, 1)}
        if (held := _cores_held_while_waiting()) and not any(node.free_cores for node in nodes):
            self.cores = self.slots = held
            self._options = pinned(own_node(), 0)
        self._most_bytes = ray.cluster_resources().get("memory", 0)
        self._refs: dict[Future[Any], ray.ObjectRef] = {}

    def share(self, value: Any) -> Any:
        return ray.put(pack_with_code(value))

    def submit(self, work: Callable[..., Any], shared: list[Any], memory_bytes: int) -> Future[Any]:
        task = _task.options(memory=min(memory_bytes, self._most_bytes), **self._options)
        ref = task.remote(pack_with_code(work), *shared)
        self._refs[future := ref.future()] = ref
        return future

    def first_ended(self, tasks: Iterable[Future[Any]], limit_s: float) -> set[Future[Any]]:
        by_ref = {self._refs[task]: task for task in tasks}
        return require_ended({by_ref[ref] for ref in ray.wait(list(by_ref), timeout=limit_s)[0]}, limit_s)

    def result(self, future: Future[Any]) -> Any:
        with failures():
            return unpack(ray.get(self._refs.pop(future)))

    def close(self) -> None:
        for ref in self._refs.values():
            ray.cancel(ref, force=True)

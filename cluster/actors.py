"""The actors. Each is a thin wrapper that takes and returns packets."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import ray

from roadfuse.cluster.wire import call, pack, unpack
from roadfuse.fusion.errors import noting_own_line
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.parallel.engine import warm_up
from roadfuse.fusion.parallel.worker import Share, Worker
from roadfuse.fusion.parallel.zones import Zone
from roadfuse.sensors.source import Source, read_ahead


class _Actor:
    @classmethod
    def start(cls, options: dict[str, Any]) -> Any:
        """With two threads: one for its work, and one to answer pings and take messages meanwhile."""
        return ray.remote(cls).options(max_concurrency=2, enable_task_events=False, **options).remote()

    def ping(self) -> None:
        pass

    def call(self, method: str, arguments: bytes, *handles: Any) -> bytes:
        """`method` may be one of a part, as in `worker.export`."""
        with noting_own_line():
            return pack(operator.attrgetter(method)(self)(*unpack(arguments), *handles))


class ActorLink:
    def __init__(self, actor: Any, limit_s: float) -> None:
        self._actor, self._limit_s = actor, limit_s

    def ask(self, method: str, *arguments: Any) -> Callable[[], Any]:
        answer = call(self._actor, f"worker.{method}", *arguments)
        return lambda: unpack(ray.get(answer, timeout=self._limit_s))


class ShardActor(_Actor):
    def begin(self, zones: Sequence[Zone], share: Share, sample: Batch, limit_s: float, *actors: Any) -> None:
        """`actors` are all the shards'."""
        warm_up(zones[0].setup, sample)
        self.worker = Worker(zones, share, {at: ActorLink(actor, limit_s) for at, actor in enumerate(actors)})


class SensorActor(_Actor):
    def begin(self, source: Source) -> None:
        self._source = source

    def read(self, first: int, stop: int) -> Any:
        return read_ahead(self._source, first, stop)

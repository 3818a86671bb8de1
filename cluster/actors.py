"""The actors. Each is a thin wrapper that takes and returns packets."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import ray

from roadfuse.cluster.wire import call, pack, unpack
from roadfuse.fusion.errors import noting_own_line
from roadfuse.fusion.filter.coordinator import Coordinator
from roadfuse.fusion.filter.engine import warm_up
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.filter.tree import Branch
from roadfuse.fusion.gates.reports import Batch
from roadfuse.sensors.source import Source, read_ahead


class _Actor:
    @classmethod
    def start(cls, options: dict[str, Any], *handles: Any) -> Any:
        """With two threads: one for its work, and one to answer pings meanwhile."""
        return ray.remote(cls).options(max_concurrency=2, enable_task_events=False, **options).remote(*handles)

    def ping(self) -> None:
        pass

    def call(self, method: str, arguments: bytes) -> bytes:
        """`method` may be one of a part, as in `shard.export`."""
        with noting_own_line():
            return pack(operator.attrgetter(method)(self)(*unpack(arguments)))


class ActorLink:
    def __init__(self, actor: Any, limit_s: float) -> None:
        self._actor, self._limit_s = actor, limit_s

    def ask(self, method: str, *arguments: Any) -> Callable[[], Any]:
        answer = call(self._actor, f"branch.{method}", *arguments)
        return lambda: unpack(ray.get(answer, timeout=self._limit_s))


class ShardActor(_Actor):
    """A shard, with handles of those below it in the tree. The root holds the coordinator too."""

    def __init__(self, *below: Any) -> None:
        self._below: Sequence[Any] = below

    def begin(self, tiles: range, threads: int, setup: Setup, sample: Batch, limit_s: float) -> None:
        warm_up(setup, sample)
        self.shard = Shard(setup, tiles, threads)
        self.branch = Branch(self.shard, [ActorLink(actor, limit_s) for actor in self._below])
        if not tiles.start:
            self.coordinator = Coordinator(setup, self.branch, overlap=threads > 1)

    def visit(self, work: Callable[[Shard], Any]) -> Any:
        return work(self.shard)


class SensorActor(_Actor):
    def begin(self, source: Source) -> None:
        self._source = source

    def read(self, first: int, stop: int) -> Any:
        return read_ahead(self._source, first, stop)

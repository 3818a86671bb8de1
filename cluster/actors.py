"""The actors. Each is a thin wrapper that takes and returns packets."""

from collections.abc import Sequence
from typing import Any

import ray

from roadfuse.cluster.wire import Packet, pack, unpack
from roadfuse.fusion.filter.coordinator import Coordinator
from roadfuse.fusion.filter.engine import ThreadShards, warm_up
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.gates.reports import Batch
from roadfuse.sensors.source import Source, read_ahead


class _Actor:
    @classmethod
    def start(cls, options: dict[str, Any]) -> Any:
        """With two threads: one for its work, and one to answer pings meanwhile."""
        return ray.remote(cls).options(max_concurrency=2, enable_task_events=False, **options).remote()

    def ping(self) -> None:
        pass

    def call(self, method: str, *packets: Packet) -> Packet:
        arguments = [argument for packet in packets for argument in unpack(packet)]
        return pack(getattr(self, method)(*arguments))


class ShardActor(_Actor):
    def begin(self, tiles: range, setup: Setup, sample: Batch, limit_s: float) -> None:
        warm_up(setup, sample)
        self._shard = Shard(setup, tiles, ray.put, lambda parcel: ray.get(parcel, timeout=limit_s))

    def __getattr__(self, method: str) -> Any:
        return getattr(object.__getattribute__(self, "_shard"), method)


class RayShards:
    def __init__(self, actors: Sequence[Any], tiles: list[range], limit_s: float) -> None:
        self.actors, self.tiles, self.limit_s = actors, tiles, limit_s

    def call(self, method: str, own: Sequence[Any] | None, *shared: Any) -> list[Any]:
        common: Any = pack(shared)
        if len(common[0]) > 2**20:
            common = ray.put(common)  # one copy for each node, rather than for each shard
        firsts = [() if own is None else (pack([own[i]]),) for i in range(len(self.actors))]
        refs = [actor.call.remote(method, *first, common) for actor, first in zip(self.actors, firsts, strict=True)]
        try:
            return [unpack(packet) for packet in ray.get(refs, timeout=self.limit_s)]
        except ray.exceptions.RayTaskError as error:
            if not isinstance(error.cause, ray.exceptions.RayError):  # none may still be writing when a state is loaded
                ray.wait(refs, num_returns=len(refs), timeout=self.limit_s)
            raise


class CoordinatorActor(_Actor):
    def meet(self, *actors: Any) -> Packet:
        """Handles go outside packets, where Ray can count them. Returns no arguments, for `call` to wait on."""
        self._actors = actors
        return pack(())

    def begin(self, setup: Setup, sample: Batch, limit_s: float) -> None:
        warm_up(setup, sample)
        self._coordinator = Coordinator(setup, RayShards(self._actors, setup.split(len(self._actors)), limit_s))

    def run(self, batches: Sequence[Batch]) -> Any:
        return [self._coordinator.step(batch) for batch in batches]

    def memory(self) -> Any:
        return self._coordinator.memory()

    def recall(self, memory: Any) -> None:
        self._coordinator.recall(memory)


class LoneShardActor(CoordinatorActor):
    """A shard with no other to wait for holds the coordinator too, which spares it three round trips an update."""

    def begin(self, setup: Setup, sample: Batch, limit_s: float) -> None:
        warm_up(setup, sample)
        shards = ThreadShards(setup, 1)
        self._coordinator = Coordinator(setup, shards)
        self.export, self.restore = shards.members[0].export, shards.members[0].restore


class SensorActor(_Actor):
    def begin(self, source: Source) -> None:
        self._source = source

    def read(self, first: int, stop: int) -> Any:
        return read_ahead(self._source, first, stop)

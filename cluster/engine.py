"""The filter and its sensors on Ray actors, behind the same protocols as in one process."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import ray

from roadfuse.cluster import nodes
from roadfuse.cluster.actors import CoordinatorActor, LoneShardActor, SensorActor, ShardActor
from roadfuse.cluster.pool import RayPool
from roadfuse.cluster.wire import Watch, failures, pack
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.engine import BUSY_FACTOR, Piece, default_shards, export_ranges, share_out
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.source import Emission, Source

_START_S = 30.0  # the least that a new process is given to answer, whatever the time limit
_PROBE_S = 10.0  # and a node
_RELEASE_S = 1.0  # for the cores of actors that were just ended to show as free


class Cluster:
    """Places work on the connected Ray. After the first engine, later ones make do with the nodes that are left."""

    def __init__(self, private: bool, timeout_s: float, tell: Callable[[str], None]) -> None:
        self.private, self.timeout_s, self.tell, self._used = private, timeout_s, tell, False

    def survey(self) -> list[nodes.Node]:
        with failures():
            return nodes.survey(self.private, max(self.timeout_s, _PROBE_S), self.tell)

    def engine(self, setup: Setup, shards: int | None, sample: Batch) -> "RayEngine":
        time.sleep(_RELEASE_S * self._used)
        found = self.survey()
        cores, free = sum(node.cores for node in found), sum(node.free_cores for node in found)
        if shards and shards > cores and not self._used:
            raise InputError(f"--shards is {shards}, but the cluster has {cores} cores. Ask for {cores} or fewer.")
        self._used = True
        count = min(shards or default_shards(setup, free or cores), cores, setup.tiles)
        places = nodes.spread(found, count)
        for node in found:
            needed = setup.bytes_needed * sum(place == node for place, _ in places) / count
            if needed > node.memory_bytes and not self.private:
                raise InputError(
                    f"Node {node.address} would need {needed / 2**30:.1f} GiB and has {node.memory_bytes / 2**30:.1f}. "
                    "Add nodes or shards, or lower --particles."
                )
        if busy := sum(not reserved for _, reserved in places):
            self.tell(f"The cluster is busy, so {busy} of {count} shards share a core with other work.")
        return RayEngine(setup, places, sample, self.timeout_s)

    def sensors(self, sources: Sequence[Source]) -> "RaySensors":
        return RaySensors(sources, self.timeout_s)

    def pool(self) -> RayPool:
        return RayPool(self.survey())


def _call(actor: Any, method: str, *arguments: Any) -> ray.ObjectRef:
    return actor.call.remote(method, pack(arguments))


class RayEngine:
    """The coordinator of several shards runs beside the driver, whose loss ends the run in any case."""

    def __init__(
        self, setup: Setup, places: Sequence[tuple[nodes.Node, bool]], sample: Batch, timeout_s: float
    ) -> None:
        self._setup, self.shards, self._watch = setup, len(places), Watch(max(timeout_s, _START_S))
        kind = ShardActor if self.shards > 1 else LoneShardActor
        self._shards = [kind.start(nodes.pinned(node.id, int(free))) for node, free in places]
        self._watch.actors = {f"shard {i} on {places[i][0].address}": actor for i, actor in enumerate(self._shards)}
        self._tiles, self._coordinator = setup.split(self.shards), self._shards[0]
        try:
            for ref in self._begin(setup, sample, BUSY_FACTOR * timeout_s):
                self._watch.get(ref)
        except BaseException:
            self.close()
            raise
        self._watch.timeout_s = timeout_s

    def _begin(self, *common: Any) -> list[ray.ObjectRef]:
        if self.shards == 1:
            return [_call(self._coordinator, "begin", *common)]
        self._coordinator = CoordinatorActor.start(nodes.pinned(nodes.own_node(), 0))
        self._watch.actors["the coordinator"] = self._coordinator
        begun = [_call(actor, "begin", tiles, *common) for actor, tiles in zip(self._shards, self._tiles, strict=True)]
        return [
            *begun,
            self._coordinator.call.remote("begin", self._coordinator.meet.remote(*self._shards), pack(common)),
        ]

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        return list(self._watch.get(_call(self._coordinator, "run", batches)))

    def snapshot(self) -> tuple[dict[str, Array], Iterator[Piece]]:
        memory = self._watch.get(_call(self._coordinator, "memory"))
        ranges = export_ranges(self._setup, self._tiles)
        exports = ((tiles, self._watch.get(_call(self._shards[shard], "export", tiles))) for shard, tiles in ranges)
        return memory, ((tiles.start, state, log_weights) for tiles, (state, log_weights) in exports)

    def restore(self, memory: dict[str, Array], pieces: Iterable[Piece]) -> None:
        self._watch.get(_call(self._coordinator, "recall", memory))
        for shard, piece in share_out(pieces, self._tiles):
            self._watch.get(_call(self._shards[shard], "restore", *piece))

    def close(self) -> None:
        self._watch.close()


class RaySensors:
    """An actor for each source. Each works on its next block while the filter takes the last."""

    def __init__(self, sources: Sequence[Source], timeout_s: float) -> None:
        self._watch, self._timeout_s = Watch(max(timeout_s, _START_S)), timeout_s
        self._actors = [SensorActor.start(nodes.pinned(nodes.own_node(), 0)) for _ in sources]
        self._watch.actors = {f"sensor actor {i}": actor for i, actor in enumerate(self._actors)}
        self._pending = [(-1, _call(a, "begin", source)) for a, source in zip(self._actors, sources, strict=True)]

    def read(self, source: int, first: int, stop: int) -> list[Emission]:
        asked, ref = self._pending[source]
        emissions = self._watch.get(ref)
        if asked != first:
            emissions = self._watch.get(_call(self._actors[source], "read", first, stop))
        if all(asked >= 0 for asked, _ in self._pending):
            self._watch.timeout_s = self._timeout_s
        following = first + len(emissions)
        self._pending[source] = following, _call(self._actors[source], "read", following, stop)
        return list(emissions)

    def close(self) -> None:
        self._watch.close()

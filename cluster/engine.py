"""The filter and its sensors on Ray actors, behind the same protocols as in one process."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from roadfuse.cluster import nodes, placing
from roadfuse.cluster.actors import SensorActor, ShardActor
from roadfuse.cluster.pool import RayPool
from roadfuse.cluster.wire import Watch, begin, call, failures
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.engine import BUSY_FACTOR, Piece, pieces_of, share_out
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.filter.tree import children
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.source import Emission, Source, read_ahead

_START_S = 30.0  # the least that a new process is given to answer, whatever the time limit
_PROBE_S = 10.0  # and a node
_SCALING_FACTOR = 20  # time limits that an autoscaler is given
_RELEASE_S = 1.0  # for the cores of actors that were just ended to show as free


class Cluster:
    """Places work on Ray, which is there once `opened` returns. After the first engine, later ones make do with the
    nodes that are left.
    """

    def __init__(self, opened: Callable[[], bool], timeout_s: float, tell: Callable[[str], None]) -> None:
        self._opened, self.timeout_s, self.tell, self._used = opened, timeout_s, tell, False

    def survey(self, cores_wanted: int) -> list[nodes.Node]:
        if self._opened():
            return [nodes.private_node()]
        with failures():
            nodes.await_cores(cores_wanted, _SCALING_FACTOR * self.timeout_s, self.tell)
            return nodes.survey(max(self.timeout_s, _PROBE_S), self.tell)

    def engine(self, setup: Setup, shards: int | None, sample: Batch) -> "RayEngine":
        private = self._opened()
        time.sleep(_RELEASE_S * (self._used and not private))
        found = self.survey(shards or placing.cores_worth(setup))
        cores = sum(node.cores for node in found)
        if shards and shards > cores and not (self._used or private):
            raise InputError(f"--shards is {shards}, but the cluster has {cores} cores. Ask for {cores} or fewer.")
        self._used = True
        places = placing.placed(found, setup, shards and (shards if private else min(shards, cores)))
        if not private:
            placing.check_memory(places, setup)
            if busy := sum(not place.reserved for place in places):
                self.tell(f"The cluster is busy, so {busy} of {len(places)} shards share cores with other work.")
        return RayEngine(setup, places, sample, self.timeout_s)

    def sensors(self, sources: Sequence[Source]) -> "RaySensors":
        self._opened()
        return RaySensors(sources, self.timeout_s)

    def pool(self, runs: int) -> RayPool:
        return RayPool(self.survey(runs))


class RayEngine:
    """The driver hands batches to the root shard, and watches them all."""

    def __init__(self, setup: Setup, places: Sequence[placing.Place], sample: Batch, timeout_s: float) -> None:
        self._setup, self.shards, self._watch = setup, len(places), Watch(max(timeout_s, _START_S))
        self._tiles, self._actors = setup.split([place.threads for place in places]), dict[int, Any]()
        try:
            begun = []
            for at, below in reversed(list(enumerate(children(self.shards)))):
                node, threads, reserved = places[at]
                actor = ShardActor.start(nodes.pinned(node.id, threads * reserved), *map(self._actors.get, below))
                self._actors[at] = self._watch.actors[f"shard {at} on {node.address}"] = actor
                begun.append(begin(actor, self._tiles[at], threads, setup, sample, BUSY_FACTOR * timeout_s))
            for answer in begun:
                self._watch.get(answer)
        except BaseException:
            self.close()
            raise
        self._watch.timeout_s = timeout_s

    def _ask(self, shard: int, method: str, *arguments: Any) -> Any:
        return self._watch.get(call(self._actors[shard], method, *arguments))

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        return list(self._ask(0, "coordinator.run", batches))

    def snapshot(self) -> tuple[dict[str, Array], Iterator[Piece]]:
        runs = [(shard, run) for shard, tiles in enumerate(self._tiles) for run in pieces_of(self._setup, tiles)]
        pieces: Any = ((run.start, *self._ask(shard, "shard.export", run)) for shard, run in runs)
        return self._ask(0, "coordinator.memory"), pieces

    def restore(self, memory: dict[str, Array], pieces: Iterable[Piece]) -> None:
        self._ask(0, "coordinator.recall", memory)
        for shard, piece in share_out(pieces, self._tiles):
            self._ask(shard, "shard.restore", *piece)

    def visit(self, work: Callable[[Shard], Any]) -> list[Any]:
        answers = [call(self._actors[shard], "visit", work) for shard in range(self.shards)]
        return [self._watch.get(answer) for answer in answers]

    def close(self) -> None:
        self._watch.close()


class RaySensors:
    """An actor for each source that is `costly`, which works on its next block while the filter takes the last."""

    def __init__(self, sources: Sequence[Source], timeout_s: float) -> None:
        self._sources, self._watch, self._timeout_s = sources, Watch(max(timeout_s, _START_S)), timeout_s
        costly = [at for at, source in enumerate(sources) if getattr(source, "costly", False)]
        self._actors = {at: SensorActor.start(nodes.pinned(nodes.own_node(), 0)) for at in costly}
        self._watch.actors = {f"sensor actor {at}": actor for at, actor in self._actors.items()}
        self._pending = {at: (-1, begin(actor, sources[at])) for at, actor in self._actors.items()}

    def read(self, source: int, first: int, stop: int) -> list[Emission]:
        if source not in self._actors:
            return read_ahead(self._sources[source], first, stop)
        asked, answer = self._pending[source]
        emissions = self._watch.get(answer)
        if asked != first:
            emissions = self._watch.get(call(self._actors[source], "read", first, stop))
        if all(asked >= 0 for asked, _ in self._pending.values()):
            self._watch.timeout_s = self._timeout_s
        following = first + len(emissions)
        self._pending[source] = following, call(self._actors[source], "read", following, stop)
        return list(emissions)

    def close(self) -> None:
        self._watch.close()

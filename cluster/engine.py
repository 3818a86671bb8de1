"""The filter and its sensors on Ray actors, behind the same protocols as in one process."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

from roadfuse.cluster import nodes, placing
from roadfuse.cluster.actors import SensorActor, ShardActor
from roadfuse.cluster.pool import RayPool
from roadfuse.cluster.wire import Watch, begin, call, failures
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.parallel.engine import BUSY_FACTOR, Answers, Calls, Engine
from roadfuse.sensors.source import Emission, InlineSensors, Sensors, Source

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

    def sensors(self, source: Source) -> Sensors:
        self._opened()
        return RaySensors(source, self.timeout_s) if getattr(source, "costly", False) else InlineSensors(source)

    def pool(self, runs: int) -> RayPool:
        return RayPool(self.survey(runs))


class RayEngine(Engine):
    """The driver hands batches to each region's root shard, and watches them all."""

    def __init__(self, setup: Setup, places: Sequence[placing.Place], sample: Batch, timeout_s: float) -> None:
        super().__init__(setup, [place.threads for place in places])
        self._watch, self._actors = Watch(max(timeout_s, _START_S)), list[Any]()
        try:
            for at, (node, threads, reserved) in enumerate(places):
                self._actors.append(ShardActor.start(nodes.pinned(node.id, threads * reserved)))
                self._watch.actors[f"shard {at} on {node.address}"] = self._actors[-1]
            begun = []
            for actor, share in zip(self._actors, self._shares, strict=True):
                zones = [self._zoning.zones[zone] for zone in share.zones]
                own = sample if setup.zones == 1 else self._zoning.split(sample)[0][share.zones[0]]
                begun.append(begin(actor, zones, share, own, BUSY_FACTOR * timeout_s, handles=self._actors))
            for answer in begun:
                self._watch.get(answer)
        except BaseException:
            self.close()
            raise
        self._watch.timeout_s = timeout_s

    def _started(self, calls: Calls) -> Answers:
        waiting = {call(self._actors[at], f"worker.{method}", *given): at for at, (method, *given) in calls.items()}
        while waiting:
            done = self._watch.first_done(list(waiting))
            yield waiting.pop(done), functools.partial(self._watch.get, done)

    def close(self) -> None:
        self._watch.close()


class RaySensors:
    """A source in an actor, which works on its next block while the filter takes the last."""

    def __init__(self, source: Source, timeout_s: float) -> None:
        self._watch, self._timeout_s = Watch(max(timeout_s, _START_S)), timeout_s
        self._actor = self._watch.actors["the sensor actor"] = SensorActor.start(nodes.pinned(nodes.own_node(), 0))
        self._pending = -1, begin(self._actor, source)

    def read(self, first: int, stop: int) -> list[Emission]:
        asked, answer = self._pending
        emissions = self._watch.get(answer)
        if asked == first:
            self._watch.timeout_s = self._timeout_s
        else:
            emissions = self._watch.get(call(self._actor, "read", first, stop))
        following = first + len(emissions)
        self._pending = following, call(self._actor, "read", following, stop)
        return list(emissions)

    def close(self) -> None:
        self._watch.close()

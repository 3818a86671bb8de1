"""The filter and its sensors on Ray actors, behind the same protocols as in one process."""

import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

from roadfuse.cluster import nodes, placing
from roadfuse.cluster.coordinator_actor import CoordinatorActor
from roadfuse.cluster.ray_pool import RayPool
from roadfuse.cluster.sensor_actor import RaySensors
from roadfuse.cluster.shard_actor import ShardActor
from roadfuse.cluster.wire import ActorWatch, call, call_with_code, failures, pack_with_code
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.parallel.engine import BUSY_FACTOR, Answers, Calls, Engine, Role
from roadfuse.sensors.source import InlineSensors, Sensors, Source

_PROBE_S = 10.0  # the least that a node is given to answer, whatever the time limit
_SCALING_FACTOR = 20  # time limits that an autoscaler is given
_RELEASE_S = 1.0  # for the cores of actors that were just ended to show as free


class Cluster:
    """Places work on Ray, which is there once `opened` returns. After the first engine, later ones make do with the
    nodes that are left.

    A run on `recorded` data has only shard actors. It has no world to simulate, and its updates are so many and so
    short that calls from a coordinator actor would take much of its time.
    """

    def __init__(
        self, opened: Callable[[], bool], timeout_s: float, tell: Callable[[str], None], recorded: bool
    ) -> None:
        self._opened, self.timeout_s, self.tell, self._recorded, self._used = opened, timeout_s, tell, recorded, False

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
        return RayEngine(setup, places, sample, self.timeout_s, self._recorded)

    def sensors(self, source: Source) -> Sensors:
        self._opened()
        return InlineSensors(source) if self._recorded else RaySensors(source, self.timeout_s)

    def pool(self, runs: int) -> RayPool:
        return RayPool(self.survey(runs))


class RayEngine(Engine):
    """The driver hands batches to each region's coordinator actor, and watches all the actors.

    That actor is on the node of its root shard. It reserves no core, since the two take turns. With `shards_only`
    the root shard does its work.
    """

    def __init__(
        self, setup: Setup, places: Sequence[placing.Place], sample: Batch, timeout_s: float, shards_only: bool = False
    ) -> None:
        super().__init__(setup, [place.threads for place in places])
        self._watch, shards, coordinators = ActorWatch(timeout_s), dict[int, Any](), dict[int, Any]()
        self._sent_parts = b""
        self._actors = {"worker": shards, "region": shards if shards_only else coordinators}
        try:
            for at, (node, threads, reserved) in enumerate(places):
                shards[at] = ShardActor.start(f"shard-{at}", nodes.pinned(node.id, threads * reserved), threads)
                self._watch.actors[f"shard {at} on {node.address}"] = shards[at]
                if at in self._roots and not shards_only:
                    coordinators[at] = CoordinatorActor.start(f"coordinator-{at}", nodes.pinned(node.id, 0))
                    self._watch.actors[f"coordinator {at} on {node.address}"] = coordinators[at]
            begun, samples = [], [sample] if setup.zones == 1 else self._zoning.split(sample)[0]
            for at, share in enumerate(self._shares):
                zones = [self._zoning.zones[zone] for zone in share.zones]
                work = zones, share, samples[share.zones[0]], BUSY_FACTOR * timeout_s
                coordinates = shards_only and at in self._roots
                begun.append(call_with_code(shards[at], "begin", *work, coordinates, handles=[*shards.values()]))
                if at in coordinators:
                    begun.append(call_with_code(coordinators[at], "begin", *work, handles=[shards[at]]))
            for answer in begun:
                self._watch.get(answer)
        except BaseException:
            self.close()
            raise
        self._watch.starting = False

    def _started(self, role: Role, calls: Calls) -> Answers:
        actors = self._actors[role]
        waiting = {call(actors[at], f"{role}.{method}", *given): at for at, (method, *given) in calls.items()}
        while waiting:
            done = self._watch.first_done(list(waiting))
            yield waiting.pop(done), functools.partial(self._watch.get, done)

    def follow_changes(self) -> None:
        zones = self._zoning.zones
        parts = pack_with_code([(zone.setup.dynamics, zone.setup.groups) for zone in zones])
        if parts == self._sent_parts:
            return
        sent = [
            call_with_code(self._actors[role][at], f"{role}.adopt", [zones[zone] for zone in self._shares[at].zones])
            for role, holders in (("worker", range(self.shards)), ("region", self._roots))
            for at in holders
        ]
        for answer in sent:
            self._watch.get(answer)
        self._sent_parts = parts

    def close(self) -> None:
        self._watch.close()

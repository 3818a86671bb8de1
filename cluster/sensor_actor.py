"""The actor that simulates the world and emits its sensors' reports, and the driver's side of it."""

from roadfuse.cluster import nodes
from roadfuse.cluster.actor import Actor
from roadfuse.cluster.wire import ActorWatch, call, call_with_code
from roadfuse.sensors.source import Emission, Source, read_ahead


class SensorActor(Actor):
    def begin(self, source: Source) -> list[Emission]:
        """Returns the first update, which loads the world's kernels while the other actors load theirs."""
        self._source = source
        return self.read(0, 1)

    def read(self, first: int, stop: int) -> list[Emission]:
        return read_ahead(self._source, first, stop)


class RaySensors:
    """A source in an actor, which works on its next block while the filter takes the last."""

    def __init__(self, source: Source, timeout_s: float) -> None:
        self._watch = ActorWatch(timeout_s)
        self._actor = SensorActor.start("sensors", nodes.pinned(nodes.own_node(), 0))
        self._watch.actors["the sensor actor"] = self._actor
        try:
            self._pending = 0, call_with_code(self._actor, "begin", source)
        except BaseException:
            self.close()
            raise

    def read(self, first: int, stop: int) -> list[Emission]:
        asked, answer = self._pending
        emissions = self._watch.get(answer)
        if asked != first:
            emissions = self._watch.get(call(self._actor, "read", first, stop))
        self._watch.starting = False
        following = first + len(emissions)
        self._pending = following, call(self._actor, "read", following, stop)
        return list(emissions)

    def close(self) -> None:
        self._watch.close()

"""Calls between actors: how their arguments travel, and waiting for them within a time limit."""

import contextlib
import io
import pickle
import time
from collections.abc import Iterator
from typing import Any

import ray
from ray import cloudpickle

from roadfuse.fusion.errors import ClusterError, InputError
from roadfuse.fusion.filter.engine import BUSY_FACTOR

Packet = tuple[bytes, list[ray.ObjectRef]]
_PING_EVERY_S = 1.0


def pack(value: Any) -> Packet:
    """Ray hands arrays over read-only, for which numba would compile every kernel again. These arrive writable."""
    refs: list[ray.ObjectRef] = []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, ray.ObjectRef):
                refs.append(item)
                return _reference, (len(refs) - 1,)
            return super().reducer_override(item)

    stream = io.BytesIO()
    Pickler(stream, protocol=4).dump(value)
    return stream.getvalue(), refs


def _reference(index: int) -> None:
    """Marks the place of an object reference in a packet; `unpack` puts the reference there."""


class _Unpickler(pickle.Unpickler):
    refs: list[ray.ObjectRef]

    def find_class(self, module: str, name: str) -> Any:
        return self.refs.__getitem__ if (module, name) == (__name__, "_reference") else super().find_class(module, name)


def unpack(packet: Packet) -> Any:
    unpickler = _Unpickler(io.BytesIO(packet[0]))
    unpickler.refs = packet[1]
    return unpickler.load()


@contextlib.contextmanager
def failures() -> Iterator[None]:
    """An error in the work itself comes out as it was raised. Any loss is a `ClusterError`."""
    try:
        yield
    except ray.exceptions.RayError as error:
        cause: BaseException = error
        while isinstance(cause, ray.exceptions.RayTaskError):
            cause = cause.cause
        if isinstance(cause, ray.exceptions.RayError):
            raise ClusterError(str(cause).strip().splitlines()[0].rstrip(".")) from None
        raise cause from (None if isinstance(cause, InputError | ClusterError) else error)


class Watch:
    """Waits for results while it pings the actors, so that one that has frozen or been cut off is noticed."""

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self.actors: dict[str, Any] = {}

    def get(self, ref: ray.ObjectRef) -> Any:
        began = time.monotonic()
        pings: dict[str, tuple[ray.ObjectRef, float]] = {}
        with failures():
            while not ray.wait([ref], timeout=_PING_EVERY_S)[0]:
                now = time.monotonic()
                if now - began > BUSY_FACTOR * self.timeout_s:
                    raise ClusterError(f"one call took over {BUSY_FACTOR * self.timeout_s:g} s")
                for name, actor in self.actors.items():
                    if name in pings and ray.wait([pings[name][0]], timeout=0)[0]:
                        ray.get(pings.pop(name)[0], timeout=self.timeout_s)
                    if name not in pings:
                        pings[name] = actor.ping.remote(), now
                    elif now - pings[name][1] > self.timeout_s:
                        raise ClusterError(f"{name} has not answered for {self.timeout_s:g} s")
            return unpack(ray.get(ref, timeout=self.timeout_s))

    def close(self) -> None:
        while self.actors:
            ray.kill(self.actors.popitem()[1])

"""Calls between actors: how their arguments travel, and waiting for them within a time limit."""

import contextlib
import ctypes
import functools
import io
import os
import pickle
import re
import sys
import textwrap
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from types import ModuleType
from typing import Any

import ray
from ray import cloudpickle
from ray.cloudpickle import cloudpickle as registry

from roadfuse.fusion.errors import ClusterError, InputError, is_users_file
from roadfuse.fusion.parallel.engine import BUSY_FACTOR

unpack = pickle.loads
_REGISTRY = threading.Lock()
_PING_EVERY_S = 1.0
_START_S = 30.0  # the least that a new process is given to answer, whatever the time limit
_MOST_CAUSE_LETTERS = 400


class _Pickler(registry.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, ctypes.CDLL):  # it would be packed without complaint, with an address of this process
            raise pickle.PicklingError("a library that ctypes has loaded cannot be pickled")
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    """Ray hands arrays over read-only, for which numba would compile every kernel again. These arrive writable."""
    _Pickler(packet := io.BytesIO(), protocol=4).dump(value)
    return packet.getvalue()


def pack_with_code(value: Any) -> bytes:
    """With the classes and functions of the user's own modules, which other nodes may lack. Where those cannot
    travel, as with a module that holds a pointer, they go by their names, and the other process imports their files.
    """
    with _REGISTRY:
        modules = [sys.modules[name] for name in _users_modules(tuple(sys.modules))]
        added = [each for each in modules if each.__name__ not in registry.list_registry_pickle_by_value()]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            return pack(value)
        except Exception as error:  # each kind of handle refuses in its own way
            why = str(error)
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    try:
        return pack(_ByName(pack(value), {each.__name__: str(each.__file__) for each in modules}, why))
    except Exception as error:
        raise InputError(
            f"One of your own parts cannot be sent to Ray ({error}). Keep a pointer, a lock or an open file in a "
            "variable of a module that you import, not in the object or your script. Or use --engine inline."
        ) from None


@dataclass(frozen=True)
class _ByName:
    """A packet that names some of the user's modules. It also finds their `files` for the process that unpacks it."""

    packet: bytes
    files: dict[str, str]
    why: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack_by_name, (self.packet, self.files, self.why)

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        file = self.files.get(name, "")
        return spec_from_file_location(name, file) if os.path.isfile(file) else None


def _unpack_by_name(packet: bytes, files: dict[str, str], why: str) -> Any:
    sys.meta_path.append(finder := _ByName(packet, files, why))
    try:
        return unpack(packet)
    except ImportError as error:
        raise InputError(
            f"Your code cannot be sent to the nodes ({why}), and a node cannot import it ({error}). Put "
            f"{files.get(error.name or '', 'it')} on every node, or use --engine inline."
        ) from None
    finally:
        sys.meta_path.remove(finder)


@functools.lru_cache(maxsize=1)
def _users_modules(names: tuple[str, ...]) -> list[str]:
    found = []
    for name in names:
        module = sys.modules.get(name)
        file = str(vars(module).get("__file__")) if isinstance(module, ModuleType) else ""
        if file.endswith(".py") and _is_users_folder(os.path.dirname(file)) and vars(module).get("__name__") == name:
            found.append(name)
    return found


@functools.cache
def _is_users_folder(folder: str) -> bool:
    return is_users_file(os.path.join(folder, ""))


def call_with_code(actor: Any, method: str, *arguments: Any, handles: Sequence[Any] = ()) -> ray.ObjectRef:
    """A call that brings an actor the user's parts, and the `handles` of other actors."""
    return actor.call.remote(method, pack_with_code(arguments), *handles)


def call(actor: Any, method: str, *arguments: Any) -> ray.ObjectRef:
    """Of an `Actor`. The answer is a packet."""
    return actor.call.remote(method, pack(arguments))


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
            raise ClusterError(described(cause)) from None
        raise cause from (None if isinstance(cause, InputError | ClusterError) else error)


def described(loss: BaseException) -> str:
    """Ray's first line says only that something died. Why comes after its identifiers, or ends a traceback."""
    first, *rest = str(loss).strip().splitlines() or [type(loss).__name__]
    rest = [line.strip() for line in rest if line.strip() and not re.match(r"\t\w+: ", line)]
    raised = [line for line in rest if re.match(r"[\w.]+(Error|Exception)\b", line)]
    return textwrap.shorten(" ".join([first, *(raised[-1:] or rest)]), _MOST_CAUSE_LETTERS).rstrip(". ")


class ActorWatch:
    """Waits for results while it pings the actors, so that one that has frozen or been cut off is noticed."""

    def __init__(self, timeout_s: float) -> None:
        self._timeout_s, self.starting = timeout_s, True
        self.actors: dict[str, Any] = {}

    @property
    def timeout_s(self) -> float:
        return max(self._timeout_s, _START_S) if self.starting else self._timeout_s

    def get(self, ref: ray.ObjectRef) -> Any:
        self.first_done([ref])
        with failures():
            return unpack(ray.get(ref, timeout=self.timeout_s))

    def first_done(self, refs: list[ray.ObjectRef]) -> ray.ObjectRef:
        began = time.monotonic()
        pings: dict[str, tuple[ray.ObjectRef, float]] = {}
        with failures():
            while not (done := ray.wait(refs, timeout=_PING_EVERY_S)[0]):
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
        return done[0]

    def close(self) -> None:
        while self.actors:
            ray.kill(self.actors.popitem()[1])

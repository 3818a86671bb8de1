"""A run's own copy of a gate or a model, and what such a copy has learned that a checkpoint would lose."""

import copy
import hashlib
import io
import pickle
from types import FunctionType, ModuleType
from typing import Any, TypeVar

from roadfuse.fusion.capabilities import Capable
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.gates.protocols import Gate, Learning

_Part = TypeVar("_Part")


def copied(part: _Part) -> _Part:
    try:
        return copy.deepcopy(part)
    except Exception as error:  # each kind of handle refuses in its own way
        raise InputError(
            f"Each run needs its own copy of your gates and models, and one cannot be copied ({error}). Keep a "
            "pointer, a lock or an open file in a variable of your module, not in the object."
        ) from None


class GateCopy:
    """`gate` is a copy of the `original`, which it may change as it learns."""

    def __init__(self, original: Gate) -> None:
        self._original, self.gate = original, copied(original)
        # A gate that names all its settings is known to save all that it learns.
        known = isinstance(original, Capable) and original.setting_names is not None
        self._at_start = None if known else _digests(self.gate)

    def unsaved(self) -> list[str]:
        """The attributes that have changed, and that its `memory` and `recall`, if it has them, do not bring back."""
        if self._at_start is None:
            return []
        changed = _differing(self._at_start, _digests(self.gate))
        if changed and isinstance(self.gate, Learning):
            fresh: Any = copied(self._original)
            before = _digests(fresh)
            fresh.recall({name: each.copy() for name, each in self.gate.memory().items()})
            changed -= _differing(before, _digests(fresh))
        return sorted(changed)


def _differing(before: dict[str, bytes], after: dict[str, bytes]) -> set[str]:
    return {name for name, _ in before.items() ^ after.items()}


def _digests(part: object) -> dict[str, bytes]:
    """Of each attribute: those of its classes, its own, and those in its slots."""
    state: Any = object.__getstate__(part)
    held: dict[str, Any] = {}
    for attributes in [*map(vars, reversed(type(part).__mro__)), *(state if isinstance(state, tuple) else [state])]:
        held |= attributes or {}
    return {name: _digest(value) for name, value in held.items() if not name.endswith("__")}


class _CodeByIdentity(pickle.Pickler):
    """For comparing alone: it takes a lambda or a local class too, and what it writes is never loaded."""

    def reducer_override(self, value: Any) -> Any:
        if value is not int and isinstance(value, type | FunctionType | ModuleType):
            return int, (id(value),)
        return NotImplemented


def _digest(value: Any) -> bytes:
    try:
        _CodeByIdentity(written := io.BytesIO()).dump(value)
    except Exception:  # such as a lock, or a property
        return str(id(value)).encode()
    return hashlib.sha256(written.getvalue()).digest()

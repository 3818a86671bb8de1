"""A user's own gates, models, faults and attacks as the values of keys.

The settings hold only a part's name, and its object is kept beside them. So a stored scenario never leads to code.
"""

import hashlib
import numbers
import re
import types
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from roadfuse.fusion.errors import InputError, require_parts
from roadfuse.fusion.filter.part_copies import copied
from roadfuse.sensors.kinds.faults import Fault

OWN = "own:"  # begins the name of a gate, a model, an attack or a world of the user's
_ROLES = {
    "gate": ("a gate's name or a gate, such as Fisher(0.01)", "terms", "decide"),
    "model": ("a sensor model, such as Gaussian(1.0)", "log_density"),
    "fault_model": ("a fault model, such as Broad(50)", "log_density", "name", "share"),
    "kind": ("an attack's name, or a function of the situation", "__call__"),
    "world": ("ctm, sumo or a world of your own", "start", "step"),
}
_KEY = re.compile(
    r"(?:filter|loops|probes|sensors)\.(gate|model|fault_model|faults)|attacks\.\d+\.(kind)|(world)\.model"
)
_MOST_DEPTH, _LONGEST_NAME = 3, 70


@dataclass(frozen=True, repr=False)
class Own:
    """A part and what results call it. Its `repr` has its settings too, which is how resumed work knows it."""

    name: str
    part: Any

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"{self.name} = {described(self.part)}"


def role_of(key: str) -> str | None:
    """`gate`, `model`, `fault_model`, `faults`, an attack's `kind` or `world`, if this key takes a part."""
    return found[1] or found[2] or found[3] if (found := _KEY.fullmatch(key.strip())) else None


def described(part: Any, depth: int = _MOST_DEPTH) -> str:
    """Its class and its settings: the attributes with no underscore first. Code and arrays go by a digest."""
    if part is None or isinstance(part, str | numbers.Number | np.generic):
        return repr(part.item() if isinstance(part, np.generic) else part)
    if isinstance(part, np.ndarray):
        return f"array#{_digest(repr(part.tolist()))}"
    if depth and isinstance(part, types.FunctionType):
        held = [*(cell.cell_contents for cell in part.__closure__ or ()), part.__defaults__, part.__code__.co_consts]
        return f"{part.__name__.strip('<>')}#{_digest(repr((part.__code__.co_code, described(held, depth - 1))))}"
    if depth and isinstance(part, list | tuple):
        return f"[{', '.join(described(each, depth - 1) for each in part)}]"
    settings = part if isinstance(part, Mapping) else getattr(part, "__dict__", {})
    shown = [
        f"{name}={described(value, depth - 1)}" for name, value in settings.items() if depth and str(name)[:1] != "_"
    ]
    return type(part).__name__ + f"({', '.join(shown)})" * bool(shown)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:6]


def named(key: str, value: Any, name: str | None = None) -> Any:
    """The value, with each part in it as an `Own`."""
    if key.strip() == "attacks" and isinstance(value, list | tuple):
        return [
            each | {"kind": named("attacks.0.kind", each["kind"])}
            if isinstance(each, dict) and "kind" in each
            else each
            for each in value
        ]
    role = role_of(key)
    if role == "faults":
        if isinstance(value, str | Fault | Own):
            value = {value: 1.0} if isinstance(value, str) else {name or _name_of(value): value}
        return (
            {n: Own(n, each) if isinstance(each, Fault) else each for n, each in value.items()}
            if isinstance(value, Mapping)
            else value
        )
    several = value if role == "fault_model" and isinstance(value, list | tuple) else [value]
    if not role or all(
        each is None or isinstance(each, str | numbers.Number | Mapping | list | Own) for each in several
    ):
        return value
    for each in several:
        require_parts(key, each, *_ROLES[role])
    return Own(name or _name_of(value), tuple(several) if role == "fault_model" else value)


def _name_of(part: Any) -> str:
    if isinstance(part, Own | Fault):
        return part.name if isinstance(part, Own) else described(part.report)
    text = described(part)
    return text if len(text) <= _LONGEST_NAME else f"{text.partition('(')[0].lstrip('[')}#{_digest(text)}"


def separated(changes: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The changes as plain values, and the parts that those name."""
    parts: dict[str, Any] = {}

    def plain(value: Any, of_faults: bool) -> Any:
        if isinstance(value, Own):
            parts[name := value.name if of_faults else OWN + value.name] = value.part
            return 1.0 if of_faults else name
        if isinstance(value, list):
            return [plain(each, of_faults) for each in value]
        return {name: plain(each, of_faults) for name, each in value.items()} if isinstance(value, dict) else value

    if not isinstance(changes, Mapping) or not all(isinstance(key, str) for key in changes):
        raise InputError(f"The changes are {changes!r:.80}. Give values by key, as in {{'filter.gate': 'soft'}}.")
    return {key: plain(named(key, value), role_of(key) == "faults") for key, value in changes.items()}, parts


def fault_library(faults: Mapping[str, Fault] | None) -> dict[str, Fault]:
    if not isinstance(faults or {}, Mapping) or not all(isinstance(each, Fault) for each in (faults or {}).values()):
        raise InputError("faults takes a Fault under each name, as in {'halved': Fault(...)}.")
    return dict(faults or {})


def own_copy(parts: Mapping[str, Any], name: str) -> Any:
    """Each run has its own."""
    if name not in parts:
        raise InputError(
            f"The scenario names {name.removeprefix(OWN)}, a part of your own, and a scenario never loads code. Give "
            "the part again: as an object in Python, or as in --gate mine.py:MyGate."
        )
    return copied(parts[name])

"""Reading and changing settings by their dotted keys, with errors that name the key and the fix."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar, get_args

import numpy as np
from pydantic import BaseModel, ValidationError

from roadfuse.experiments.scenario.settings import Section, Settings
from roadfuse.experiments.storage.versions import FORMAT_VERSION, refuse_later
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text.nesting import MOST_DEPTH, parse_toml

Keys = TypeVar("Keys", bound=Section)


def parse_value(text: str) -> Any:
    """A value from the command line: TOML if it is that, and otherwise plain text."""
    try:
        return parse_toml(f"value = {text}")["value"]
    except ValueError:
        return text


def merge(raw: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """`raw` with dotted keys replaced. A number picks an item of a list, as in `attacks.0.ratio`."""
    merged: Any = dict(raw)
    for dotted, value in changes.items():
        plain = value.item() if isinstance(value, np.generic) else value
        merged = _replaced(merged, dotted.strip().split("."), plain, dotted)
    return merged


def _replaced(inside: Any, path: Sequence[str], value: Any, dotted: str) -> Any:
    if not path:
        return value
    if isinstance(inside, dict) and len(path) <= MOST_DEPTH:
        return inside | {path[0]: _replaced(inside.get(path[0], {}), path[1:], value, dotted)}
    if isinstance(inside, list) and path[0].isdecimal() and int(path[0]) < len(inside):
        return [
            _replaced(item, path[1:], value, dotted) if i == int(path[0]) else item for i, item in enumerate(inside)
        ]
    raise InputError(f"{dotted:.200}: there is no such key. docs/scenarios.md lists them.")


def validate(raw: Mapping[str, Any], source: str) -> Settings:
    refuse_later(source, raw.get("format_version", FORMAT_VERSION))
    return validated(Settings, raw, source)


def validated(kind: type[Keys], raw: Mapping[str, Any], source: str) -> Keys:
    try:
        return kind.model_validate(raw)
    except ValidationError as error:
        raise InputError("\n".join(f"{source}: {_explain(kind, problem)}" for problem in error.errors())) from None


def _explain(kind: type[Section], problem: Any) -> str:
    place = ".".join(str(part) for part in problem["loc"] if "[" not in str(part))
    if problem["type"] == "extra_forbidden":
        given = problem["input"]
        while isinstance(given, dict) and given:
            name, given = next(iter(given.items()))
            place += f".{name}"
        known = all_keys(kind)
        same = [name for name in known if name.rsplit(".", 1)[-1] == place.rsplit(".", 1)[-1]]
        close = difflib.get_close_matches(place, same, 1, 0) or difflib.get_close_matches(place, known, 1)
        return f"{place} is not a key. " + (f"Did you mean {close[0]}?" if close else "docs/scenarios.md lists them.")
    if problem["type"] == "missing":
        return f"{place} is missing. Add it."
    return f"{place} is {problem['input']!r}. {problem['msg'].replace('Input should', 'It must')}."


def all_keys(section: type[BaseModel], prefix: str = "") -> dict[str, Any]:
    """Each dotted key's pydantic field."""
    found: dict[str, Any] = {}
    for name, field in section.model_fields.items():
        kinds = [field.annotation] if prefix else [field.annotation, *get_args(field.annotation)]
        inner = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)]
        found |= all_keys(inner[0], f"{prefix}{name}.") if inner else {prefix + name: field}
    return found

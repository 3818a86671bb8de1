"""The format version of all that is stored, and the check that stored work is the work being asked for."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from roadfuse.fusion.errors import InputError

FORMAT_VERSION = 4
PREDICTORS_VERSION = 3  # that in which predictors.json last changed. Resumed work knows the file by its text


def refuse_later(source: object, version: object) -> None:
    if isinstance(version, bool) or not isinstance(version, int) or version < 1:
        raise InputError(f"{source}: format_version is {version!r}. Give a whole number, up to {FORMAT_VERSION}.")
    if version > FORMAT_VERSION:
        raise InputError(f"{source}: format_version {version} is from a later roadfuse. Upgrade to read it.")


def dotted(sections: Mapping[str, Any]) -> dict[str, Any]:
    """`{"filter": {"seed": 0}}` as `{"filter.seed": 0}`, one level deep."""
    flat: dict[str, Any] = {}
    for name, value in sections.items():
        flat |= {f"{name}.{key}": item for key, item in value.items()} if isinstance(value, Mapping) else {name: value}
    return flat


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """The first in words, or None. A key that a later release adds is absent from older files, and is not compared."""
    before, now = dotted(stored), dotted(json.loads(json.dumps(wanted)))
    for key in before:
        if key in now and not _same(before[key], now[key]) and key not in ("name", "format_version"):
            digested = "sha256" in f"{before[key]}"
            return f"the {key} has changed" if digested else f"{key} was {before[key]}, not {now[key]}"
    return None


def _same(before: Any, now: Any) -> bool:
    """The tables in a list, such as `attacks`, may have gained keys too."""
    if isinstance(before, list) and isinstance(now, list) and len(before) == len(now):
        pairs = zip(before, now, strict=True)
        return all(a.items() <= b.items() if isinstance(a, dict) and isinstance(b, dict) else a == b for a, b in pairs)
    return bool(before == now)


def require_same(place: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any], fix: str) -> None:
    """Refuse to go on from work that was done with other settings or input."""
    if what := difference(stored, wanted):
        raise InputError(f"{place} was made with other settings or input: {what}. {fix}")

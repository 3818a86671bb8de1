"""The scenario keys behind the flags and keywords that stand for them."""

from collections.abc import Mapping
from typing import Any

from roadfuse.fusion.errors import InputError

KEYS = {
    "gate": "filter.gate",
    "alpha": "filter.alpha",
    "filter": "filter.kind",
    "particles": "filter.particles",
    "interval": "time.interval_s",
    "seed": "filter.seed",
    "world": "world.model",
    "world_seed": "world.seed",
}


def changes(others: Mapping[str, Any] | None, **named: Any) -> dict[str, Any]:
    """As `by_key`, with the user's own parts loaded and named."""
    from roadfuse.experiments.api.loading import loaded

    return {key: loaded(key, value) for key, value in by_key(others, **named).items()}


def by_key(others: Mapping[str, Any] | None, **named: Any) -> dict[str, Any]:
    """The `named` values that are given, and the `others` by dotted key."""
    if not isinstance(others, Mapping | None) or not all(isinstance(key, str) for key in others or ()):
        raise InputError(f"set is {others!r:.80}. Give values by key, as in {{'loops.noise': 0.2}}.")
    given = {KEYS[name]: value for name, value in named.items() if value is not None}
    if twice := given.keys() & (others or {}).keys():
        raise InputError(f"{min(twice)} is given twice. Give it once.")
    return given | dict(others or {})

"""What dynamics, sensor models and gates may declare beyond the methods that their role requires."""

import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from roadfuse.fusion.numerics.arrays import Array

_PROMISES = ("thread_safe", "divisible", "observes_sites")  # these say how a class's methods behave


class Capabilities(NamedTuple):
    """A part declares each by an attribute of that name. The default holds for a part that does not."""

    # Of any part:
    thread_safe: bool = False  # several threads may call it at once
    held_parts: Sequence[Any] = ()  # other parts that it calls, such as a gate's fault models
    # Of dynamics:
    divisible: bool = False  # it follows `Divisible`, so it can be cut into zones
    observes_sites: bool = False  # it follows `ObservingSites`
    edges: Array | None = None  # [pairs, 2] sites that are neighbours, if they do not lie on a line
    interval_quantities: Sequence[str] | None = None  # those that get quantiles, the dearest part of an estimate
    sample_steps: int = 1  # a mean over a window looks at the state only this often
    reseed_quantities: Sequence[str] = ()  # see `Reseedable`
    # Of a sensor model, the methods of `SensorModel` that only some uses need:
    residual: Callable[..., Array] | None = None
    cdf: Callable[..., Array] | None = None
    spread: Callable[..., Array] | None = None
    sample: Callable[..., Array] | None = None


def capabilities_of(part: object) -> Capabilities:
    return Capabilities._make(getattr(part, name, default) for name, default in Capabilities._field_defaults.items())


def is_thread_safe(part: object) -> bool:
    declared = capabilities_of(part)
    return bool(declared.thread_safe) and all(map(is_thread_safe, declared.held_parts))


class Capable:
    """The base of roadfuse's own parts. A subclass that overrides a method must make their promises again.

    So its method is never passed over for a quicker one, nor given a zone or a thread that it does not expect.
    """

    thread_safe = False
    divisible = False
    observes_sites = False
    setting_names: ClassVar[tuple[str, ...] | None] = None  # all that it is made with. No subclass inherits this

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls.setting_names = vars(cls).get("setting_names")
        for promise in _PROMISES:
            maker = next(base for base in cls.__mro__ if promise in vars(base))
            methods = inspect.getmembers(maker, inspect.isfunction)
            if any(getattr(cls, name) is not method for name, method in methods):
                setattr(cls, promise, False)


def settings_of(part: object) -> Any:
    """What a saved state knows a model or a gate by: the settings that it names, or else its class's name."""
    if not isinstance(part, Capable) or part.setting_names is None:
        return type(part).__name__
    held = vars(part)
    settings: dict[str, Any] = {
        name: float(held[name]) for name in part.setting_names if isinstance(held[name], numbers.Real)
    }
    if faults := capabilities_of(part).held_parts:
        settings["faults"] = [settings_of(each) for each in faults]
    return settings

"""The roles in a test that a user can fill: a sensor model, a fault model and a gate.

`predicted` is float32 `[tiles, reports, TILE]` and `values` is `[reports, 1]`, so plain NumPy broadcasting does the
right thing.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array

_OPTIONAL = ("power", "floor", "trust", "prior")  # of a verdict's fields


class SensorModel(Protocol):
    """What a healthy sensor reports, given each particle's value of the quantity that it measures."""

    def log_density(self, values: Array, predicted: Array) -> Array: ...

    def residual(self, values: Array, predicted: Array) -> Array:
        """(value - mean) / spread. Only `Fisher` needs it."""

    def spread(self, predicted: Array) -> Array:
        """The standard deviation. Only `Marginalising` dynamics need it."""

    def cdf(self, values: Array, predicted: Array) -> Array:
        """Only `Predictive` needs it."""

    def sample(self, true: Array, random: np.random.Generator) -> Array:
        """A reading for each true value, `[reports]`. Only the simulation of a `System` needs it."""


class FaultModel(Protocol):
    """What a faulty sensor reports. `share` is the weight of this fault among those given."""

    @property
    def name(self) -> str: ...

    @property
    def share(self) -> float: ...

    def log_density(self, values: Array, predicted: Array) -> Array:
        """As `predicted`, or as `values` if the state plays no part."""


@dataclass
class Verdict:
    """A gate's decision on each report.

    A report multiplies a particle's weight by `(p0 + floor) ** power`: by default p0 if accepted, and 1 if not.
    A rejected report's reason is `causes[cause]`. `trust` is the belief that its sensor is healthy.
    Where `floor` stands for a fault model, `prior` is the chance of a fault that it was made from: the report's density
    is then `(1 - prior) (p0 + floor)`, which the log evidence needs.
    """

    statistic: Array
    accepted: Array
    causes: tuple[str, ...] = ("rejected",)
    cause: Array | int = 0
    power: Array | None = None
    floor: Array | None = None
    trust: Array | None = None
    prior: Array | None = None


class Gate(Protocol):
    """A test in two halves: shards compute terms for each particle, and the coordinator decides on their means."""

    def terms(self, model: SensorModel, values: Array, predicted: Array) -> Sequence[Array]:
        """Arrays shaped as `predicted` (or as `values`, if alike for all particles), each within +-1e12."""

    def decide(self, means: Array, reports: Reports) -> Verdict:
        """`means[term, report]` are weighted over the predicted ensemble."""


@runtime_checkable
class Learning(Protocol):
    """A gate with a memory, which checkpoints must hold."""

    def memory(self) -> dict[str, Array]: ...

    def recall(self, memory: dict[str, Array]) -> None: ...


@runtime_checkable
class Reviewing(Protocol):
    """A gate that gives its last word once the update's reports have all been weighed."""

    def review(self, means: Array, reports: Reports) -> Verdict:
        """As `decide`, with means over the updated ensemble."""

    def challenges(self, since_s: float) -> tuple[Array, Array]:
        """The sites where independent sensors have agreed against the ensemble since then, and their values."""

    def anchors(self, since_s: float) -> Array:
        """The sites where a proven fixed sensor has agreed with the ensemble since then."""


def checked(verdict: Verdict, count: int, gate: object) -> Verdict:
    """What a gate returned, with an entry for each of `count` reports in every field: kernels do not check bounds."""
    who = f"The gate {type(gate).__name__}"
    if not isinstance(verdict, Verdict):
        raise InputError(f"{who} returned {verdict!r:.80}. Return a Verdict.")

    def column(name: str, kind: type) -> Any:
        if (given := getattr(verdict, name)) is None and name in _OPTIONAL:
            return None
        try:
            values: Array = np.asarray(given, kind)
        except (TypeError, ValueError):
            raise InputError(f"{who} returned {given!r:.80} as {name}. Give numbers.") from None
        if values.shape not in ((), (count,)):
            raise InputError(
                f"{who} returned a {name} of the shape {values.shape} for {count} reports. Give one for each."
            )
        if name in ("power", "floor") and not (np.isfinite(values) & (values >= 0)).all():
            raise InputError(f"{who} returned a {name} that is negative or not finite. Give numbers of 0 or more.")
        return values if values.ndim else np.full(count, values)

    statistic, accepted, cause = column("statistic", float), column("accepted", bool), column("cause", np.int64)
    if not ((-len(verdict.causes) <= cause) & (cause < len(verdict.causes))).all():
        raise InputError(f"{who} returned a cause beyond its {len(verdict.causes)} causes. Give indices into them.")
    return Verdict(
        statistic,
        accepted,
        tuple(verdict.causes),
        cause,
        *(column(name, float) for name in _OPTIONAL),
    )

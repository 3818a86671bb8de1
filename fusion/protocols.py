"""The roles that a user can fill: dynamics, a sensor model, a fault model and a gate.

Particles come in tiles: `state` is float32 `[tiles, rows, TILE]`, `predicted` is `[tiles, reports, TILE]` and
`values` is `[reports, 1]`, so plain NumPy broadcasting does the right thing. Treat every particle alike and on its
own, and take random numbers only from `noise`: results then do not depend on how particles are split into shards.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from roadfuse.fusion.arrays import Array
from roadfuse.fusion.reports import Reports
from roadfuse.fusion.streams import Noise


class Dynamics(Protocol):
    """A system in discrete time, laid out on a line of `sites`. One with no layout has a single site.

    Quantiles are the dearest part of an estimate: an attribute `interval_quantities` limits them to those named.
    """

    quantities: tuple[str, ...]  # what can be measured and is estimated, at every site
    sites: int
    row_sites: Array  # the site of each row of the state; the filter may keep rows of its own after them
    step_s: float

    def start(self, state: Array, noise: Noise) -> None:
        """Fill `state` with draws from the prior."""

    def advance(self, state: Array, steps: range, noise: Noise) -> None:
        """Take these steps in place."""

    def observe(self, state: Array, step: int) -> Array:
        """`[tiles, quantities, sites, TILE]` after `step` steps."""


@runtime_checkable
class Reseedable(Protocol):
    """Dynamics that can move some particles to where sensors, against the whole ensemble, say that the truth is."""

    reseed_quantities: tuple[str, ...]  # those whose value tells where that is

    def reseed(self, state: Array, quantity: str, sites: Array, values: Array, step: int, noise: Noise) -> None: ...


@runtime_checkable
class Marginalising(Protocol):
    """Dynamics in which each particle carries a Gaussian over a parameter that is linear in one quantity."""

    marginal_quantity: str | None

    def condition(self, state: Array, step: int, precision: Array, pull: Array) -> Array:
        """Update those Gaussians, and return what integrating over them adds to the log-likelihood.

        All `[tiles, sites, TILE]`: `precision` sums 1 / sd^2 over a site's reports, and `pull` sums (y - x) / sd^2.
        """

    def draw_marginal(self, state: Array, values: Array, step: int, noise: Noise) -> None:
        """Add a draw from those Gaussians to the quantity's `values`, so that its intervals allow for them."""


class SensorModel(Protocol):
    """What a healthy sensor reports, given each particle's value of the quantity that it measures."""

    def log_density(self, values: Array, predicted: Array) -> Array: ...

    def residual(self, values: Array, predicted: Array) -> Array:
        """(value - mean) / spread. Only `Fisher` needs it."""

    def spread(self, predicted: Array) -> Array:
        """The standard deviation. Only `Marginalising` dynamics need it."""

    def cdf(self, values: Array, predicted: Array) -> Array:
        """Only `Predictive` needs it."""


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
    """

    statistic: Array
    accepted: Array
    causes: tuple[str, ...] = ("rejected",)
    cause: Array | int = 0
    power: Array | None = None
    floor: Array | None = None
    trust: Array | None = None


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
        """The sites where a proven fixed sensor has borne the ensemble out since then."""


@dataclass(frozen=True)
class SensorGroup:
    """Sensors that measure one quantity and share a healthy model and a gate.

    Those that report means over a window name the sites where they stand, and their longest window.
    """

    quantity: str
    model: SensorModel
    gate: Gate
    averaged_sites: tuple[int, ...] = ()
    window_s: float = 0.0

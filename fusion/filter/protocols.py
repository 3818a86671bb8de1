"""What a filter is made of: dynamics, which a user can supply, and the groups of sensors that see them.

Particles come in tiles: `state` is float32 `[tiles, rows, TILE]`. Treat every particle alike and on its own, and take
random numbers only from `noise`: results then do not depend on how particles are split into shards.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np

from roadfuse.fusion.errors import InputError, number, require_parts
from roadfuse.fusion.gates.protocols import Gate, Learning, SensorModel, Verdict
from roadfuse.fusion.gates.reports import Batch, Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import Noise


class Dynamics(Protocol):
    """A system in discrete time, laid out on a line of `sites`. One with no layout has a single site.

    It may declare more of itself, such as `edges` that put the sites on a ring or a graph: see `Capabilities`.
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

    def draw_marginal(self, state: Array, outputs: Array, step: int, noise: Noise) -> None:
        """Add a draw from those Gaussians to `outputs[tiles, outputs, TILE]`, so that intervals allow for them."""


class ObservingSites(Protocol):
    """Dynamics that can observe a few sites more cheaply than all. Both ways, they return a new array."""

    def observe_sites(self, state: Array, step: int, sites: Array) -> Array:
        """What `observe` gives at these sites."""


class Divisible(Protocol):
    """Dynamics that can be cut into zones. In a step, only the sites in `couplings[pairs, 2]` act on each other."""

    couplings: Array | None  # None if this one is not to be cut
    chains: Sequence[int]  # the lengths of the runs of sites that follow each other, such as roads

    def part(self, sites: Array) -> Dynamics:
        """With the rows of these sites, in the same order."""


@dataclass(frozen=True)
class SensorGroup:
    """Sensors that measure one quantity and share a healthy model and a gate.

    Those that report means over a window name the sites where they stand, and their longest window.
    Reports from the sensors that `barred` names are rejected on sight.
    """

    quantity: str
    model: SensorModel
    gate: Gate
    averaged_sites: tuple[int, ...] = ()
    window_s: float = 0.0
    barred: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        require_parts("SensorGroup: model", self.model, "a sensor model, such as Gaussian(1.0)", "log_density")
        require_parts("SensorGroup: gate", self.gate, "a gate, such as Fisher(0.01)", "terms", "decide")
        number("SensorGroup: window_s", self.window_s, 0)
        if isinstance(self.barred, str) or not all(isinstance(name, str) for name in np.atleast_1d(self.barred)):
            raise InputError(f"SensorGroup: barred is {self.barred!r}. Give a tuple of names.")
        if not isinstance(self.averaged_sites, Collection):
            raise InputError(f"SensorGroup: averaged_sites is {self.averaged_sites!r}. Give a tuple of sites.")


@dataclass(frozen=True)
class Estimate:
    """`mean[quantity]` is by site, and `quantiles[quantity]` is `[5, sites]`."""

    mean: dict[str, Array]
    quantiles: dict[str, Array]

    def at(self, sites: Array | slice) -> "Estimate":
        return Estimate(
            *({name: each[..., sites] for name, each in part.items()} for part in (self.mean, self.quantiles))
        )

    @staticmethod
    def joined(parts: Sequence["Estimate"], join: Callable[[Sequence[Array]], Array] = np.hstack) -> "Estimate":
        mean = {name: join([each.mean[name] for each in parts]) for name in parts[0].mean}
        return Estimate(mean, {name: join([each.quantiles[name] for each in parts]) for name in parts[0].quantiles})


Judged = Mapping[str, tuple[Reports, Verdict]]  # by sensor group


class Filtered(NamedTuple):
    """One update's result. `disputed` marks the sites whose latest reports a guard has come to doubt."""

    time_s: float
    estimate: Estimate
    judged: Judged
    disputed: Array | None = None


class Correction(Learning, Protocol):
    """A last word on the estimate, from the reports that the gates have accepted. It does not reach the particles."""

    @property
    def reach_sites(self) -> int:
        """How far from a site the reports lie that it needs there."""

    def part(self, sites: Array) -> "Correction": ...

    def correct(self, updates: Sequence[Filtered]) -> list[Estimate]:
        """Each from its own and earlier updates alone, so it does not matter how many are given at once."""


class ModelLearner(Learning, Protocol):
    """It learns a group's healthy model as the reports come. In an update: `model`, then `choose`, then `learn`."""

    @property
    def span(self) -> tuple[float, float]:
        """The values that the histograms of `learn` cover."""

    def part(self, sites: Array) -> "ModelLearner": ...

    def model(self) -> SensorModel: ...

    def choose(self, reports: Reports) -> Array:
        """The rows of the reports at which it wants to see the predicted ensemble."""

    def learn(self, predicted: Array, distrusted: Array | None = None) -> None:
        """From `[chosen, BINS]` histograms of that ensemble. It leaves out the reports that are marked `distrusted`."""


class Finding(Protocol):
    """What a guard found in one update."""

    @property
    def withheld(self) -> Mapping[str, Array]:
        """By group, the reports that the filter must not see."""

    @property
    def contested(self) -> Array:
        """By site, whether devices contradict each other. No particle is reseeded there."""

    def bounded(self, estimate: Estimate) -> Estimate: ...


class Guard(Learning, Protocol):
    """A defence that sees the reports before the filter and bounds its estimate. The filter has no effect on it."""

    @property
    def reach_sites(self) -> int:
        """How far from a site the reports lie that it needs there."""

    @property
    def setup(self) -> Any:
        """The `Setup` of its reference filter."""

    def attach(self, root: Any) -> None:
        """Take the `Root` of the reference filter's particles, before all else."""

    def part(self, sites: Array, narrowed: Callable[[Any], Any]) -> "Guard":
        """`narrowed` gives a set-up's part for the same sites."""

    def gathered(self, findings: Sequence[Any], gather: Callable[[Sequence[Array]], Array]) -> Finding:
        """Of its parts' findings. `gather` makes one array by site of theirs."""

    def check(self, batch: Batch) -> Finding: ...

    def start_from(self, memory: dict[str, Array]) -> None:
        """Begin part of the way through a run, from the filter's memory."""

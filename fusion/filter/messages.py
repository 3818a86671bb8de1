"""What goes down the tree of shards in an update, and what comes back up. Answers add exactly, in any order."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from roadfuse.fusion.filter.likelihoods import Factors, Placed, Survey
from roadfuse.fusion.filter.prediction import Cells
from roadfuse.fusion.filter.resampling import Parcel
from roadfuse.fusion.filter.weights import Normalised
from roadfuse.fusion.gates.protocols import SensorModel
from roadfuse.fusion.numerics.arrays import Array


@dataclass(frozen=True)
class Challenge:
    quantity: str
    sites: Array
    values: Array


@dataclass(frozen=True)
class Task:
    """`models` and `surveys` are for the groups whose healthy model is being learned."""

    update: int
    cells: Cells
    readings: dict[str, Placed]
    challenges: list[Challenge]
    models: dict[str, SensorModel]
    surveys: dict[str, Survey]


@dataclass(frozen=True)
class Plan:
    """The `whole` ensemble's weight totals, the outputs' range and histogram rows, and what to review and resample."""

    whole: Array
    scale: Normalised
    bounds: Array
    rows: Array
    reviewed: list[str]
    resampled: Array
    offset: float


@dataclass(frozen=True)
class Summary:
    """Some particles' share of the estimate, and of each reviewed group's terms."""

    means: Array
    counts: Array
    reviews: dict[str, Array]

    @staticmethod
    def of(parts: Sequence["Summary"]) -> "Summary":
        means, counts = _total([each.means for each in parts]), _total([each.counts for each in parts])
        return Summary(means, counts, by_group([each.reviews for each in parts]))


@dataclass(frozen=True)
class Settled:
    """`leaving` are copies for the shards of other branches, so the root has none."""

    summary: Summary
    deaths: Array  # by block
    leaving: list[Parcel]
    bytes_moved: int


class Root(Protocol):
    """All the particles of one filter, as its coordinator calls them. It gives no `arriving` copies."""

    def predict(self, arriving: list[Parcel], task: Task) -> tuple[dict[str, Array], Array]:
        """Propagate. Returns each group's weighted sums of its gate's terms, and the range of every output."""

    def weigh(self, factors: dict[str, Factors]) -> tuple[Array, Array | None]:
        """Add the log-likelihoods. Returns the weights' totals, and the outputs' new range if they have moved."""

    def settle(self, before: Array, plan: Plan) -> Settled:
        """Add up the estimate, then resample."""

    def receive(self, arriving: list[Parcel]) -> None:
        """Deliver the last resampling's copies now, rather than with the next `predict`."""

    def forget(self) -> None:
        """Drop the copies that wait: the state is about to be replaced."""


def _total(parts: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, parts)


def by_group(parts: Sequence[dict[str, Array]]) -> dict[str, Array]:
    """The sum under each name."""
    names = dict.fromkeys(name for part in parts for name in part)
    return {name: _total([part[name] for part in parts if name in part]) for name in names}


def widest(ranges: Sequence[Array]) -> Array:
    return functools.reduce(lambda a, b: np.stack([np.minimum(a[0], b[0]), np.maximum(a[1], b[1])]), ranges)

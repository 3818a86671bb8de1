"""Setting reports against some tiles' predictions: the gates' terms, and what the reports do to the weights."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter import weights
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.prediction import gather
from roadfuse.fusion.gates.protocols import SensorModel
from roadfuse.fusion.numerics import histograms, sums
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel
from roadfuse.fusion.numerics.simd import TILE, least, load, store
from roadfuse.fusion.numerics.special import exp, log

CHUNK_REPORTS = 192  # taken at a time, so that temporaries stay in cache
SURVEYED = "(survey) "  # with a group's name, the name of its survey's histograms among the totals


@dataclass(frozen=True)
class Placed:
    """What a shard needs of one group's reports."""

    values: Array  # float32 [reports, 1]
    sites: Array
    cell: Array

    def take(self, rows: Array) -> "Placed":
        return Placed(self.values[rows], self.sites[rows], self.cell[rows])

    def parts(self, predicted: Array) -> Iterator[tuple[slice, Array, Array]]:
        """Some of the reports, their values, and what each particle would have them be."""
        for at in range(0, len(self.cell), CHUNK_REPORTS):
            part = slice(at, at + CHUNK_REPORTS)
            yield part, self.values[part], gather(predicted, self.cell[part])


@dataclass(frozen=True)
class Factors:
    """Each of these `rows` of a group's placed reports multiplies a weight by `(p0 + floor) ** power`."""

    rows: Array
    power: Array
    log_floor: Array


@dataclass(frozen=True)
class Survey:
    """Some reports, at each of which a histogram of the predicted ensemble is wanted, from `low` to `high`."""

    placed: Placed
    low: float
    high: float

    def histograms(self, setup: Setup, predicted: Array, weighted: Array) -> Array:
        """These tiles' part of them, as integers."""
        count, blocks = len(self.placed.cell), setup.site_blocks[self.placed.sites]
        bounds, counts = histograms.no_range(count), np.zeros((count, histograms.BINS), np.uint32)
        bounds[0], bounds[1] = self.low, self.high
        seen = gather(predicted, self.placed.cell)
        histograms.accumulate(sums.zeros(count), counts, seen, weighted, blocks, bounds, np.arange(count))
        return counts


def add_terms(
    totals: dict[str, Array],
    setup: Setup,
    name: str,
    model: SensorModel,
    placed: Placed,
    predicted: Array,
    weighted: Array,
    first: bool,
) -> None:
    """To `totals[name]`, the weighted sums of its gate's terms. The `first` tiles add those that are alike for all."""
    for part, values, seen in placed.parts(predicted):
        terms = setup.groups[name].gate.terms(model, values, seen)
        if name not in totals:
            totals[name] = sums.zeros(len(terms), len(placed.sites))
        for total, term in zip(totals[name][:, part], terms, strict=True):
            if np.ndim(term) == 3:
                sums.add_weighted(total, _full(term, seen), weighted, setup.site_blocks[placed.sites[part]])
            elif first:
                sums.add_constant(total, _shaped(term, values.shape)[:, 0].astype(np.float64))


def weigh(
    log_weights: Array,
    setup: Setup,
    model: SensorModel,
    placed: Placed,
    factors: Factors,
    predicted: Array,
    told: Array | None,
) -> None:
    """Add one group's log-likelihoods; and to `told[2, tiles, sites, TILE]`, a precision and a pull for each site."""
    placed = placed.take(factors.rows)
    for part, values, seen in placed.parts(predicted):
        log_p0 = _full(model.log_density(values, seen), seen)
        each = log_p0, factors.log_floor[part], factors.power[part], placed.sites[part]
        weights.add_likelihoods(log_weights, *each, *setup.taper)
        if told is not None:
            _add_evidence(told[0], told[1], values, seen, _full(model.spread(seen), seen), *each)


def weigh_sites(log_weights: Array, setup: Setup, gain: Array) -> None:
    """Add a log-likelihood for every site."""
    sites = np.arange(setup.dynamics.sites)
    whole = np.ascontiguousarray(_shaped(gain, (len(log_weights), len(sites), TILE)), np.float32)
    weights.add_likelihoods(log_weights, whole, np.full(len(sites), -np.inf), np.ones(len(sites)), sites, *setup.taper)


@kernel
def _add_evidence(
    precisions: Array,
    pulls: Array,
    values: Array,
    seen: Array,
    spread: Array,
    log_p0: Array,
    log_floor: Array,
    power: Array,
    sites: Array,
) -> None:
    """Each report counts by its power, and by the chance that it is healthy if the particle is right.

    One that only a heavy tail of the healthy model explains counts for little: Kalman's rule expects a normal error.
    """
    for tile in range(len(seen)):
        for r in range(len(sites)):
            at, row = tile * len(sites) + r, tile * pulls.shape[1] + sites[r]
            odds = exp(log_floor[r] - load(log_p0, at))
            error, variance = values[r, 0] - load(seen, at), load(spread, at) * load(spread, at)
            normal = exp(least((error * error / variance + log(variance)) * -0.5 - load(log_p0, at), 0.0))
            precision = power[r] / (odds + 1.0) / variance * normal
            store(precisions, row, load(precisions, row) + precision)
            store(pulls, row, load(pulls, row) + precision * error)


def _shaped(array: Array, shape: tuple[int, ...]) -> Array:
    """What a user's function returned, in the shape that the kernels need: they do not check bounds."""
    try:
        return array if isinstance(array, np.ndarray) and array.shape == shape else np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"A model or gate returned the shape {np.shape(array)} where {shape} is needed.") from None


def _full(array: Array, like: Array) -> Array:
    return np.ascontiguousarray(_shaped(array, like.shape), np.float32)

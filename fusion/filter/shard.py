"""A run of whole tiles, and the three calls that take it through an update."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter import resampling, weights
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.prediction import Cells, Prediction, gather, observe
from roadfuse.fusion.filter.protocols import Marginalising, Reseedable, SensorGroup
from roadfuse.fusion.numerics import histograms, sums
from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise

CHUNK_TILES = 16  # tiles and reports taken at a time, so that temporaries stay in cache
CHUNK_REPORTS = 192
KEPT_BYTES = 64 * 2**20  # predictions beyond this, and beyond the state's size, are made again rather than kept


@dataclass(frozen=True)
class Placed:
    """What a shard needs of one group's reports."""

    values: Array  # float32 [reports, 1]
    sites: Array
    cell: Array


@dataclass(frozen=True)
class Challenge:
    quantity: str
    sites: Array
    values: Array


@dataclass(frozen=True)
class Summary:
    """A shard's share of the estimate and of the reviews, and its resampling counts by block."""

    means: Array
    counts: Array
    reviews: dict[str, Array]
    deaths: Array
    copies: Array
    parcel: Any
    parcel_bytes: int


def _same(parcel: Any) -> Any:
    return parcel


class Shard:
    """`post` turns a parcel of particles into a handle that another shard's `fetch` opens."""

    def __init__(
        self, setup: Setup, tiles: range, post: Callable[[Any], Any] = _same, fetch: Callable[[Any], Any] = _same
    ) -> None:
        self.setup, self.tiles, self._post, self._fetch = setup, tiles, post, fetch
        self._chunks = [
            (slice(at, at + CHUNK_TILES), Noise(setup.seed, tiles.start + at, min(CHUNK_TILES, len(tiles) - at)))
            for at in range(0, len(tiles), CHUNK_TILES)
        ]
        self.state = aligned((len(tiles), len(setup.row_sites), TILE))
        for chunk, noise in self._chunks:
            self.state[chunk] = 0
            setup.dynamics.start(self.state[chunk], noise)
        self._even = weights.even_weights(tiles.start, len(tiles), setup.particles)[:, None]
        self.log_weights = aligned((len(tiles), setup.blocks, TILE), np.float64)
        self.log_weights[:] = self._even
        self._weights = aligned(self.log_weights.shape)
        self._weights_stale = True
        self._output_blocks = np.tile(setup.site_blocks, len(setup.dynamics.quantities))
        self._marginal = setup.dynamics if isinstance(setup.dynamics, Marginalising) else None
        self._dead: dict[int, Array] = {}
        self._store = aligned((0,))
        self._replaying = False

    def predict(
        self,
        deliveries: list[tuple[Any, Array]],
        update: int,
        cells: Cells,
        readings: dict[str, Placed],
        challenges: list[Challenge],
    ) -> tuple[dict[str, Array], Array]:
        """Propagate. Returns each group's weighted sums of its gate's terms, and the range of every output."""
        self.receive(deliveries)
        setup, dynamics = self.setup, self.setup.dynamics
        if self._weights_stale:
            weights.rescale(self.log_weights, np.zeros(setup.blocks), np.zeros(setup.blocks), self._weights)
        self._prediction, self._readings = Prediction(setup, update, cells), readings
        self._reserve(len(cells.step))
        totals: dict[str, Array] = {}
        bounds = histograms.no_range(len(self._output_blocks))
        for chunk, noise in self._chunks:
            state = self.state[chunk]
            if challenges and isinstance(dynamics, Reseedable):
                for each in challenges:
                    dynamics.reseed(state, each.quantity, each.sites, each.values, update * setup.steps, noise)
            predicted = self._kept[chunk]
            if self._replaying:
                predicted[:], predicted = state, aligned((len(state), len(cells.step), TILE))
            histograms.widen_range(bounds, self._drawn(self._prediction.run(state, noise, predicted), chunk, noise))
            for name in readings:
                self._add_terms(totals, name, chunk, predicted)
        return totals, bounds

    def weigh(self, verdicts: dict[str, tuple[Array, Array]]) -> tuple[Array, Array | None]:
        """Add the log-likelihoods, given each report's power and log floor.

        Returns the tiles' weight totals, and the outputs' new range if conditioning has moved the particles.
        """
        setup, marginal = self.setup, self._marginal
        moved = marginal is not None and any(setup.groups[n].quantity == marginal.marginal_quantity for n in verdicts)
        bounds = histograms.no_range(len(self._output_blocks)) if moved else None
        for chunk, noise in self._chunks if verdicts else ():
            predicted, log_weights = self._predicted(chunk, noise), self.log_weights[chunk]
            evidence = np.zeros((2, len(predicted), setup.dynamics.sites * moved, TILE), np.float32)
            for name, (power, log_floor) in verdicts.items():
                group, sites = setup.groups[name], self._readings[name].sites
                for part, values, seen in self._parts(name, predicted):
                    log_p0 = _full(group.model.log_density(values, seen), seen)
                    weights.add_likelihoods(
                        log_weights, log_p0, log_floor[part], power[part], sites[part], *setup.taper
                    )
                    if marginal and group.quantity == marginal.marginal_quantity:
                        healthy = power[part, None].astype(np.float32) * expit(
                            log_p0 - log_floor[part, None].astype(np.float32)
                        )
                        _add_evidence(evidence, group, sites[part], values, seen, healthy)
            if marginal and bounds is not None:
                self._condition(marginal, chunk, noise, evidence, bounds)
        return weights.tile_totals(self.log_weights), bounds

    def settle(
        self,
        cumulative: Array,
        scale: tuple[Array, Array],
        bounds: Array,
        rows: Array,
        reviewed: list[str],
        resampled: list[int],
        offset: float,
    ) -> Summary:
        """Normalise, add up the estimate and the reviews, then resample the given blocks."""
        setup, step = self.setup, (self._prediction.update + 1) * self.setup.steps
        weights.rescale(self.log_weights, *scale, self._weights)
        means, counts = sums.zeros(len(rows)), np.zeros((rows.max() + 1, histograms.BINS), np.uint32)
        reviews: dict[str, Array] = {}
        for chunk, noise in self._chunks:
            outputs = self._drawn(observe(setup, self.state[chunk], step), chunk, noise)
            histograms.accumulate(means, counts, outputs, self._weights[chunk], self._output_blocks, bounds, rows)
            if reviewed:
                predicted = self._predicted(chunk, noise)
                for name in reviewed:
                    self._add_terms(reviews, name, chunk, predicted)
        deaths, copies, parcel = np.zeros(setup.blocks, np.int64), np.zeros(setup.blocks, np.int64), {}
        for block in resampled:
            block_rows = setup.block_rows[block]
            dead, extra, shift = resampling.resample_block(
                self.state, block_rows, self._weights, block, cumulative, offset, setup.particles, self.tiles.start
            )
            self._dead[block], deaths[block], copies[block] = dead, len(dead), len(extra)
            if len(extra) and (shift < 0 or shift + len(extra) > len(dead)):
                parcel[block] = resampling.pack(self.state, block_rows, len(dead), extra, shift)
        if resampled:
            self.log_weights[:, resampled] = self._even
        self._weights_stale = bool(resampled)
        size = sum(each.particles.nbytes + 2 * each.ranks.nbytes for each in parcel.values())
        return Summary(means, counts, reviews, deaths, copies, self._post(parcel) if parcel else None, size)

    def receive(self, deliveries: list[tuple[Any, Array]]) -> None:
        """Finish the last resampling with the copies that other shards hold for this one."""
        for handle, shifts in deliveries:
            for block, surplus in self._fetch(handle).items():
                resampling.unpack(self.state, self.setup.block_rows[block], self._dead[block], surplus, shifts[block])

    def export(self, tiles: range) -> tuple[Array, Array]:
        """The state and log-weights of some of this shard's tiles, by global number."""
        mine = slice(tiles.start - self.tiles.start, tiles.stop - self.tiles.start)
        return self.state[mine], self.log_weights[mine]

    def restore(self, first_tile: int, state: Array, log_weights: Array) -> None:
        mine = slice(first_tile - self.tiles.start, first_tile - self.tiles.start + len(state))
        self.state[mine], self.log_weights[mine], self._weights_stale = state, log_weights, True

    def _drawn(self, outputs: Array, chunk: slice, noise: Noise) -> Array:
        """The outputs at the update's end as the estimate takes them, with what is integrated out drawn."""
        if self._marginal and self._marginal.marginal_quantity:
            step = (self._prediction.update + 1) * self.setup.steps
            self._marginal.draw_marginal(self.state[chunk], outputs, step, noise)
        return outputs

    def _reserve(self, cells: int) -> None:
        """Room for the predictions or, if they are too many, for the state that they can be made from again."""
        tiles, rows, _ = self.state.shape
        self._replaying = cells > rows and tiles * cells * TILE * 4 > KEPT_BYTES
        size = tiles * (rows if self._replaying else cells) * TILE
        if size > self._store.size:
            self._store = aligned((max(size, self.state.size),))  # pages cost nothing until they are written
        self._kept = self._store[:size].reshape(tiles, rows if self._replaying else cells, TILE)

    def _predicted(self, chunk: slice, noise: Noise) -> Array:
        if not self._replaying:
            return self._kept[chunk]
        predicted = aligned((noise.tiles, len(self._prediction.cells.step), TILE))
        self._prediction.run(self._kept[chunk].copy(), noise, predicted)
        return predicted

    def _parts(self, name: str, predicted: Array) -> Iterator[tuple[slice, Array, Array]]:
        readings = self._readings[name]
        for at in range(0, len(readings.cell), CHUNK_REPORTS):
            part = slice(at, at + CHUNK_REPORTS)
            yield part, readings.values[part], gather(predicted, readings.cell[part])

    def _add_terms(self, totals: dict[str, Array], name: str, chunk: slice, predicted: Array) -> None:
        group, sites = self.setup.groups[name], self._readings[name].sites
        for part, values, seen in self._parts(name, predicted):
            terms = group.gate.terms(group.model, values, seen)
            if name not in totals:
                totals[name] = sums.zeros(len(terms), len(sites))
            for total, term in zip(totals[name][:, part], terms, strict=True):
                if np.ndim(term) == 3:
                    blocks = self.setup.site_blocks[sites[part]]
                    sums.add_weighted(total, _full(term, seen), self._weights[chunk], blocks)
                elif self.tiles.start + chunk.start == 0:
                    sums.add_constant(total, _shaped(term, values.shape)[:, 0].astype(np.float64))

    def _condition(self, dynamics: Marginalising, chunk: slice, noise: Noise, evidence: Array, bounds: Array) -> None:
        setup, state, step = self.setup, self.state[chunk], (self._prediction.update + 1) * self.setup.steps
        gain, sites = dynamics.condition(state, step, evidence[0], evidence[1]), np.arange(setup.dynamics.sites)
        no_floor, whole = np.full(len(sites), -np.inf), np.ones(len(sites))
        weights.add_likelihoods(self.log_weights[chunk], _full(gain, evidence[0]), no_floor, whole, sites, *setup.taper)
        histograms.widen_range(bounds, self._drawn(observe(setup, state, step), chunk, noise))


def _shaped(array: Array, shape: tuple[int, ...]) -> Array:
    """What a user's function returned, in the shape that the kernels need: they do not check bounds."""
    try:
        return array if getattr(array, "shape", None) == shape else np.broadcast_to(array, shape)
    except ValueError:
        raise InputError(f"A model or gate returned the shape {np.shape(array)} where {shape} is needed.") from None


def _full(array: Array, like: Array) -> Array:
    return np.ascontiguousarray(_shaped(array, like.shape), np.float32)


def _add_evidence(evidence: Array, group: SensorGroup, sites: Array, values: Array, seen: Array, share: Array) -> None:
    precision = _full(share / group.model.spread(seen) ** 2, seen)
    sums.add_rows(evidence[0], sites, precision)
    sums.add_rows(evidence[1], sites, _full(precision * (values - seen), seen))

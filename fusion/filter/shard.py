"""A run of whole tiles, and the three calls that take it through an update on its threads."""

from collections.abc import Iterator, Sequence

import numpy as np

from roadfuse.fusion.filter import likelihoods, weights
from roadfuse.fusion.filter.jitter import Jitter
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.likelihoods import SURVEYED, Factors
from roadfuse.fusion.filter.messages import Plan, Summary, Task, by_group, widest
from roadfuse.fusion.filter.prediction import Prediction, observe, scatter
from roadfuse.fusion.filter.protocols import Marginalising, Reseedable
from roadfuse.fusion.filter.resampling import Parcel, Resampler
from roadfuse.fusion.filter.thread_pool import ThreadPool
from roadfuse.fusion.gates.protocols import SensorModel
from roadfuse.fusion.numerics import histograms, sums
from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise

CHUNK_TILES, CHUNK_ROWS = 16, 32_768  # taken at a time, so that temporaries stay in cache
KEPT_BYTES = 64 * 2**20  # predictions beyond this, and beyond the state's size, are made again rather than kept
# Outputs beyond this are quicker to work out again than to fetch from memory, by whether they have draws of their own.
_KEPT_OUTPUT_BYTES = {False: 16 * 2**20, True: 128 * 2**20}

Chunks = Iterator[tuple[slice, Noise]]


class Shard:
    def __init__(self, setup: Setup, tiles: range, threads: int = 1) -> None:
        self.tiles, self.zone = tiles, setup.zone.number if setup.zone else 0
        self.adopt(setup)
        self.disturbed = False  # whether the last update did more than run the dynamics
        self._pool = ThreadPool(max(1, min(threads, len(tiles) // setup.thread_tiles)) if setup.thread_safe else 1)
        size = min(CHUNK_TILES, -(-CHUNK_ROWS // len(setup.row_sites)), -(-len(tiles) // self._pool.threads))
        self._chunks = [
            (slice(at, at + size), Noise(setup.seed, tiles.start + at, min(size, len(tiles) - at)))
            for at in range(0, len(tiles), size)
        ]
        self.state = aligned((len(tiles), len(setup.row_sites), TILE))
        self._pool.run(self._start, self._chunks)
        self.even_weights = weights.even_weights(tiles.start, len(tiles), setup.particles)[:, None]
        self.log_weights = aligned((len(tiles), setup.blocks, TILE), np.float64)
        self.log_weights[:] = self.even_weights
        self._weights, self._weights_stale = aligned(self.log_weights.shape), True
        self._totals = np.empty((len(tiles), setup.blocks, 3), np.int64)
        self._output_blocks = np.tile(setup.site_blocks, len(setup.dynamics.quantities))
        self._resampler = Resampler(setup, tiles, self._pool)
        self._jitter: Jitter | None = None
        self._store, self._replaying = aligned((0,)), False
        self._new_outputs = setup.declared.observes_sites  # other dynamics may reuse their buffer
        self._outputs: dict[int, Array] = {}  # by the first tile of a chunk

    def adopt(self, setup: Setup) -> None:
        """Use these dynamics and sensor groups from now on. The layout of the particles must stay as it is."""
        self.setup = setup
        self._marginal = setup.dynamics if isinstance(setup.dynamics, Marginalising) else None
        self._draws = bool(self._marginal and self._marginal.marginal_quantity)
        self._reseedable = setup.dynamics if isinstance(setup.dynamics, Reseedable) else None

    def _start(self, chunks: Chunks) -> None:
        for chunk, noise in chunks:
            self.state[chunk] = 0
            self.setup.dynamics.start(self.state[chunk], noise)

    def predict(self, task: Task) -> tuple[dict[str, Array], Array]:
        """Propagate. Returns each group's weighted sums of its gate's terms, and the range of every output."""
        self._task, self._prediction = task, Prediction(self.setup, task.update, task.cells)
        self._end_step = (task.update + 1) * self.setup.steps
        self._reserve(len(task.cells.step))
        totals, ranges = zip(*self._pool.run(self._predict, self._chunks), strict=True)
        return by_group(totals), widest(ranges)

    def _predict(self, chunks: Chunks) -> tuple[dict[str, Array], Array]:
        setup, task, nothing = self.setup, self._task, np.zeros(self.setup.blocks)
        totals: dict[str, Array] = {}
        bounds = histograms.no_range(len(self._output_blocks))
        for chunk, noise in chunks:
            state, predicted = self.state[chunk], self._kept[chunk]
            for each in task.challenges:
                if self._reseedable:
                    step = task.update * setup.steps
                    self._reseedable.reseed(state, each.quantity, each.sites, each.values, step, noise)
            if self._replaying:
                predicted[:], predicted = state, aligned((len(state), len(task.cells.step), TILE))
            self._note_outputs(self._prediction.run(state, noise, predicted), chunk, noise, bounds)
            if self._weights_stale and task.readings:
                weights.rescale(self.log_weights[chunk], nothing, nothing, self._weights[chunk])
            self._add_terms(totals, list(task.readings), chunk, predicted)
            for name, survey in task.surveys.items():
                counts = survey.histograms(setup, predicted, self._weights[chunk])
                totals[SURVEYED + name] = totals.get(SURVEYED + name, 0) + counts
        return totals, bounds

    def weigh(self, factors: dict[str, Factors]) -> tuple[Array, Array | None]:
        """Add the log-likelihoods. Returns the weights' totals, and the outputs' new range if they have moved."""
        setup, marginal = self.setup, self._marginal
        telling = [name for name in factors if marginal and setup.groups[name].quantity == marginal.marginal_quantity]

        def work(chunks: Chunks) -> Array:
            bounds = histograms.no_range(len(self._output_blocks) * bool(telling))
            for chunk, noise in chunks:
                log_weights, predicted = self.log_weights[chunk], self._predicted(chunk, noise)
                told = np.zeros((2, noise.tiles, setup.dynamics.sites * bool(telling), TILE), np.float32)
                for name, each in factors.items():
                    model, placed = self._model(name), self._task.readings[name]
                    likelihoods.weigh(
                        log_weights, setup, model, placed, each, predicted, told if name in telling else None
                    )
                if marginal and telling:
                    gain = marginal.condition(self.state[chunk], self._end_step, told[0], told[1])
                    likelihoods.weigh_sites(log_weights, setup, gain)
                    self._note_outputs(observe(setup, self.state[chunk], self._end_step), chunk, noise, bounds)
                weights.tile_totals(log_weights, self._totals[chunk])
            return bounds

        ranges = self._pool.run(work, self._chunks)
        return weights.added(self._totals), widest(ranges) if telling else None

    def settle(self, before: Array, plan: Plan) -> tuple[Summary, Array, list[Parcel]]:
        """Normalise, add up the estimate and the reviews, then resample. `before` are the totals of all earlier tiles.

        Also returns the number of dead slots by block, and the copies for other shards.
        """
        setup, scale = self.setup, plan.scale

        def work(chunks: Chunks) -> Summary:
            counts = np.zeros((plan.rows.max() + 1, histograms.BINS), np.uint32)
            summary = Summary(sums.zeros(len(plan.rows)), counts, {})
            for chunk, noise in chunks:
                weights.rescale(self.log_weights[chunk], scale.peak, scale.log_total, self._weights[chunk])
                if (outputs := self._outputs.pop(chunk.start, None)) is None:
                    outputs = self._drawn(observe(setup, self.state[chunk], self._end_step), chunk, noise)
                histograms.accumulate(
                    summary.means, counts, outputs, self._weights[chunk], self._output_blocks, plan.bounds, plan.rows
                )
                if plan.reviewed:
                    self._add_terms(summary.reviews, plan.reviewed, chunk, self._predicted(chunk, noise))
            return summary

        summary = Summary.of(self._pool.run(work, self._chunks))
        self._weights_stale = bool(len(plan.resampled))
        self.disturbed = self._weights_stale or bool(self._task.readings or self._task.challenges)
        if not self._weights_stale:
            return summary, np.zeros(setup.blocks, np.int64), []
        cumulative = weights.cumulative(plan.whole, before, self._totals)
        if setup.jitter:
            noise = Noise(setup.seed, self.tiles.start, len(self.tiles))
            self._jitter = Jitter(setup, self.state, plan.resampled, self._weights, self._task.update, noise)
        left = self._resampler.resample(self.state, self._weights, plan.resampled, cumulative, plan.offset)
        self.log_weights[:, plan.resampled] = self.even_weights
        return summary, *left

    def receive(self, parcels: Sequence[Parcel]) -> None:
        """Finish the last resampling with the copies that other shards have made for this one."""
        for parcel in parcels:
            self._resampler.receive(self.state, parcel)
        if self._jitter:
            self._jitter.add_to(self.state)
        self._jitter = None

    def export(self, tiles: range) -> tuple[Array, Array]:
        """The state and log-weights of some of this shard's tiles, by global number."""
        mine = slice(tiles.start - self.tiles.start, tiles.stop - self.tiles.start)
        return self.state[mine], self.log_weights[mine]

    def restore(self, first_tile: int, state: Array, log_weights: Array) -> None:
        mine = slice(first_tile - self.tiles.start, first_tile - self.tiles.start + len(state))
        self.state[mine], self.log_weights[mine], self._weights_stale = state, log_weights, True
        self._jitter = None

    def overwrite(self, rows: Array, state: Array, blocks: Array, log_weights: Array) -> None:
        """Some rows and blocks of all its tiles."""
        scatter(self.state, rows, state)
        self.log_weights[:, blocks] = log_weights
        self._weights_stale |= bool(len(blocks))

    def close(self) -> None:
        self._pool.close()

    def _note_outputs(self, outputs: Array, chunk: slice, noise: Noise, bounds: Array) -> None:
        histograms.widen_range(bounds, self._drawn(outputs, chunk, noise))
        if self._new_outputs and outputs.nbytes * len(self._chunks) <= _KEPT_OUTPUT_BYTES[self._draws]:
            self._outputs[chunk.start] = outputs

    def _drawn(self, outputs: Array, chunk: slice, noise: Noise) -> Array:
        """The outputs at the update's end as the estimate takes them, with what is integrated out drawn."""
        if self._marginal and self._draws:
            self._marginal.draw_marginal(self.state[chunk], outputs, self._end_step, noise)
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
        predicted = aligned((noise.tiles, len(self._task.cells.step), TILE))
        self._prediction.run(self._kept[chunk].copy(), noise, predicted)
        return predicted

    def _add_terms(self, totals: dict[str, Array], names: Sequence[str], chunk: slice, predicted: Array) -> None:
        first = self.tiles.start + chunk.start == 0
        for name in names:
            model, placed = self._model(name), self._task.readings[name]
            likelihoods.add_terms(totals, self.setup, name, model, placed, predicted, self._weights[chunk], first)

    def _model(self, name: str) -> SensorModel:
        return self._task.models.get(name, self.setup.groups[name].model)

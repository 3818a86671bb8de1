"""Running particles through an update, and reading off what each would have each sensor see.

Reports that look at the same output over the same steps share a cell, so a million reports cost no more memory
than the cells that they fall in.
"""

import math
from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel
from roadfuse.fusion.numerics.simd import TILE, load, store
from roadfuse.fusion.numerics.streams import Noise

_FEW_KEYS, _MOST_SPREAD = 2000, 8


@dataclass(frozen=True)
class Cells:
    """Each is the mean of one output over `span` steps (0 for an instant) that end `step` steps into the update."""

    step: Array  # rising
    output: Array
    span: Array


def share_cells(setup: Setup, step: Array, output: Array, span: Array) -> tuple[Cells, Array]:
    """The distinct cells, and each report's."""
    outputs, spans = len(setup.dynamics.quantities) * setup.dynamics.sites, (setup.memory_updates + 1) * setup.steps + 1
    keys, cell = distinct((step * outputs + output) * spans + span)
    return Cells(keys // spans // outputs, keys // spans % outputs, keys % spans), cell


def distinct(keys: Array) -> tuple[Array, Array]:
    """The different integers, rising, and each key's place among them. Where they lie close, that needs no sort."""
    if len(keys) < _FEW_KEYS or int(keys.max()) - int(least := keys.min()) > _MOST_SPREAD * len(keys):
        found = np.unique(keys)
        return found, found.searchsorted(keys)
    taken = np.bincount(above := keys - least) > 0
    return least + np.flatnonzero(taken), (taken.cumsum() - 1)[above]


@kernel
def gather(source: Array, rows: Array) -> Array:
    """source[:, rows] for `[tiles, rows, TILE]`, in C order."""
    out = np.empty((len(source), len(rows), TILE), np.float32)
    for tile in range(len(source)):
        for i in range(len(rows)):
            store(out, tile * len(rows) + i, load(source, tile * source.shape[1] + rows[i]))
    return out


def observe(setup: Setup, state: Array, step: int) -> Array:
    """`[tiles, outputs, TILE]`."""
    outputs = np.ascontiguousarray(setup.dynamics.observe(state, step), np.float32)
    wanted = (len(state), len(setup.dynamics.quantities), setup.dynamics.sites, TILE)
    if outputs.size != math.prod(wanted) or outputs.shape[-1] != TILE:
        raise InputError(f"The dynamics' observe returned the shape {outputs.shape}. Return {wanted}.")
    return outputs.reshape(len(state), -1, TILE)


class Prediction:
    """One update's plan, which a shard runs on a few tiles at a time."""

    def __init__(self, setup: Setup, update: int, cells: Cells) -> None:
        self.setup, self.update, self.cells = setup, update, cells
        stride = getattr(setup.dynamics, "sample_steps", 1) if len(setup.watched) else setup.steps
        self.samples = range(setup.steps, 0, -stride)[::-1]  # each stands for the steps since the one before
        self.stops = sorted({*cells.step.tolist(), *self.samples})
        self.bounds = [0, *cells.step.searchsorted(self.stops, side="right").tolist()]

    def run(self, state: Array, noise: Noise, predicted: Array) -> Array:
        """Advance `state` and fill `predicted[tiles, cells, TILE]`. Returns all outputs at the update's end."""
        setup, first, trace = self.setup, self.update * self.setup.steps, []
        for i, stop in enumerate(self.stops):
            setup.dynamics.advance(state, range(first + (self.stops[i - 1] if i else 0), first + stop), noise)
            outputs, due = observe(setup, state, first + stop), slice(self.bounds[i], self.bounds[i + 1])
            predicted[:, due] = gather(outputs, self.cells.output[due])
            if len(setup.watched) and stop in self.samples:
                trace.append(gather(outputs, setup.watched))
        if trace:
            self._average(state, np.stack(trace, axis=1), predicted)
        return outputs

    def _average(self, state: Array, trace: Array, predicted: Array) -> None:
        """Fill the cells that are means, from this update's `trace[tiles, samples, watched, TILE]` and the ring.

        A sample of this update, or the mean of a past one, counts by its overlap with the window.
        """
        setup, means = self.setup, np.flatnonzero(self.cells.span)
        size, first_row = setup.memory_updates, len(setup.dynamics.row_sites)
        ring = state[:, first_row:].reshape(len(state), size, len(setup.watched), TILE)
        edges = np.array([0, *self.samples])
        if len(means):
            stop = self.cells.step[means]
            begin = stop - self.cells.span[means]
            age = ((self.update - 1 - np.arange(size)) % size)[:, None]
            past = np.clip(-begin - age * setup.steps, 0, setup.steps) * (age < self.update)
            overlap = np.vstack([past, np.diff(np.clip(edges[:, None], begin, stop), axis=0)])
            columns = setup.watched.searchsorted(self.cells.output[means])
            total = np.zeros((len(state), len(means), TILE), np.float32)
            slices = [*ring.swapaxes(0, 1), *trace.swapaxes(0, 1)]
            for share, values in zip((overlap / overlap.sum(axis=0)).astype(np.float32), slices, strict=True):
                total += share[:, None] * values[:, columns]
            predicted[:, means] = total
        row = first_row + self.update % size * len(setup.watched)
        state[:, row : row + len(setup.watched)] = sum(
            values * steps for values, steps in zip(trace.swapaxes(0, 1), np.diff(edges).tolist(), strict=True)
        ) / np.float32(setup.steps)

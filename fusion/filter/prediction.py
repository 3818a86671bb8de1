"""Running particles through an update, and reading off what each would have each sensor see.

Reports that look at the same output over the same steps share a cell, so a million reports cost no more memory
than the cells that they fall in.
"""

import itertools
import math
from dataclasses import dataclass
from typing import cast

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import ObservingSites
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


@kernel
def scatter(target: Array, rows: Array, source: Array) -> None:
    """target[:, rows] = source."""
    for tile in range(len(source)):
        for i in range(len(rows)):
            store(target, tile * target.shape[1] + rows[i], load(source, tile * len(rows) + i))


def observe(setup: Setup, state: Array, step: int, sites: Array | None = None) -> Array:
    """`[tiles, outputs, TILE]`, at all sites unless some are given."""
    if sites is not None:
        return cast(ObservingSites, setup.dynamics).observe_sites(state, step, sites).reshape(len(state), -1, TILE)
    outputs = np.ascontiguousarray(setup.dynamics.observe(state, step), np.float32)
    wanted = (len(state), len(setup.dynamics.quantities), setup.dynamics.sites, TILE)
    if outputs.size != math.prod(wanted) or outputs.shape[-1] != TILE:
        raise InputError(f"The dynamics' observe returned the shape {outputs.shape}. Return {wanted}.")
    return outputs.reshape(len(state), -1, TILE)


class Prediction:
    """One update's plan, which a shard runs on a few tiles at a time."""

    def __init__(self, setup: Setup, update: int, cells: Cells) -> None:
        self.setup, self.update, self.cells = setup, update, cells
        stride = setup.declared.sample_steps if len(setup.watched) else setup.steps
        self.samples = range(setup.steps, 0, -stride)[::-1]  # each stands for the steps since the one before
        self.stops = sorted({*cells.step.tolist(), *self.samples})
        self.bounds = [0, *cells.step.searchsorted(self.stops, side="right").tolist()]
        self._looks = [self._look(at, stop) for at, stop in enumerate(self.stops)]
        self._means, self._edges = np.flatnonzero(cells.span), np.array([0, *self.samples])
        self._shares = self._window_shares() if len(self._means) else None

    def _look(self, at: int, stop: int) -> tuple[Array | None, Array, Array]:
        """The sites to observe at a stop, or None for all; and the rows of its cells and of `watched` among theirs."""
        setup, count, due = (
            self.setup,
            self.setup.dynamics.sites,
            self.cells.output[self.bounds[at] : self.bounds[at + 1]],
        )
        watched = setup.watched if stop in self.samples else setup.watched[:0]
        if stop == setup.steps or not setup.declared.observes_sites:
            return None, due, watched
        sites = np.flatnonzero(np.bincount(np.concatenate([due, watched]) % count))
        due, watched = (each // count * len(sites) + sites.searchsorted(each % count) for each in (due, watched))
        return sites, due, watched

    def run(self, state: Array, noise: Noise, predicted: Array) -> Array:
        """Advance `state` and fill `predicted[tiles, cells, TILE]`. Returns all outputs at the update's end."""
        setup, first, trace = self.setup, self.update * self.setup.steps, list[tuple[Array, Array]]()
        for i, (stop, (sites, due, watched)) in enumerate(zip(self.stops, self._looks, strict=True)):
            setup.dynamics.advance(state, range(first + (self.stops[i - 1] if i else 0), first + stop), noise)
            outputs = observe(setup, state, first + stop, sites)
            if len(due):
                predicted[:, self.bounds[i] : self.bounds[i + 1]] = gather(outputs, due)
            if len(watched):
                trace.append((outputs, watched) if setup.declared.observes_sites else _copied(outputs, watched))
        if trace:
            self._average(state, trace, predicted)
        return outputs

    def _window_shares(self) -> Array:
        """`[ring and samples, means]`: the mean of a past update, or a sample of this one, counts by its overlap."""
        setup, stop = self.setup, self.cells.step[self._means]
        size, begin = setup.memory_updates, stop - self.cells.span[self._means]
        age = ((self.update - 1 - np.arange(size)) % size)[:, None]
        past = np.clip(-begin - age * setup.steps, 0, setup.steps) * (age < self.update)
        overlap = np.vstack([past, np.diff(np.clip(self._edges[:, None], begin, stop), axis=0)])
        return (overlap / overlap.sum(axis=0)).astype(np.float32)

    def _average(self, state: Array, trace: list[tuple[Array, Array]], predicted: Array) -> None:
        """Fill the cells that are means, from the ring and this update's samples. Then put their mean in the ring."""
        setup, count, first_row = self.setup, len(self.setup.watched), len(self.setup.dynamics.row_sites)
        if self._shares is not None:
            columns = setup.watched.searchsorted(self.cells.output[self._means])
            total = np.zeros((len(state), len(columns), TILE), np.float32)
            sources = [(state, first_row + at * count + columns) for at in range(setup.memory_updates)]
            sources += [(outputs, rows[columns]) for outputs, rows in trace]
            for shares, (source, rows) in zip(self._shares, sources, strict=True):
                _add_rows(total, 0, source, rows, shares)
            predicted[:, self._means] = total
        row = first_row + self.update % setup.memory_updates * count
        state[:, row : row + count] = 0
        for (outputs, rows), steps in zip(trace, itertools.pairwise(self._edges.tolist()), strict=True):
            _add_rows(state, row, outputs, rows, np.full(count, steps[1] - steps[0], np.float32))
        state[:, row : row + count] /= np.float32(setup.steps)


def _copied(outputs: Array, rows: Array) -> tuple[Array, Array]:
    """Other dynamics may write their next outputs over these."""
    return gather(outputs, rows), np.arange(len(rows))


@kernel
def _add_rows(total: Array, first: int, source: Array, rows: Array, shares: Array) -> None:
    """total[:, first + i] += shares[i] source[:, rows[i]]."""
    for tile in range(len(total)):
        for i in range(len(rows)):
            at = tile * total.shape[1] + first + i
            store(total, at, load(total, at) + load(source, tile * source.shape[1] + rows[i]) * shares[i])

"""What a healthy device reports, given a particle's speed: the filter's own error, then the spread between drivers.

The link's true speed is taken to lie about the particle's by a mixture of a few fixed shapes. Online EM fits their
shares, at each speed, to the predicted ensemble and the fixes that then came. An error of the model is shared by all
the devices of a meeting and a fault is not, which tells the two apart.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.gates.speed_grid import SPEEDS, STEP_M_S, RunningMeans, bell, normalised
from roadfuse.fusion.gates.spread import DriverSpread, Meetings
from roadfuse.fusion.numerics import histograms
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel
from roadfuse.fusion.numerics.simd import TILE

_FREE_M_S = 32.0
# `[shapes, particle's speed, link's speed]`. In the last two, the particle has missed a queue or made one up.
_SHAPES = normalised(
    np.array(
        [
            bell(0.7),
            bell(2.0),
            bell(3.0, -4.0),
            bell(3.0, 4.0),
            SPEEDS[:, None] >= SPEEDS,
            (SPEEDS[:, None] <= SPEEDS) & (np.maximum(SPEEDS[:, None], _FREE_M_S) >= SPEEDS),
        ]
    )
)
_NEAR_SHAPES = 4
_FIRST_QUEUED, _FIRST_FREE = (0.2, 0.3, 0.1, 0.2, 0.1, 0.1), (0.6, 0.3, 0.03, 0.03, 0.02, 0.02)
_FIRST_SHARES = np.array([np.interp(SPEEDS, (15, 25), pair) for pair in zip(_FIRST_QUEUED, _FIRST_FREE, strict=True)])
_FIRST_MEETINGS, _REMEMBERED_MEETINGS = 10.0, 500.0  # at each speed
_TAILS = 0.1  # the share of p-values that sharpening brings under this same level
_MOST_SHARPENING, _SHARPENING_GAIN, _FIRST_FIXES, _REMEMBERED_FIXES = 2.0, 8.0, 100.0, 2000.0
_LEAST_DENSITY = np.float32(1e-12)
_TO_GRID = np.maximum(1 - np.abs(np.linspace(0, SPEEDS[-1], histograms.BINS)[:, None] - SPEEDS) / STEP_M_S, 0)


@dataclass(frozen=True)
class TabulatedSpeeds:
    """A sensor model as tables `[reported speed, particle's speed]`, with one more row below the grid and one above."""

    densities: Array
    cdfs: Array
    sd: Array  # by the particle's speed, where it is about right

    @staticmethod
    def of(chances: Array, sd: Array, sharpening: float) -> "TabulatedSpeeds":
        """From `chances[particle's speed, reported speed]`. `sharpening` multiplies the cdf's normal deviates."""
        padded = np.zeros((len(SPEEDS) + 2, len(SPEEDS)))
        padded[1:-1] = chances.T
        cdfs = ndtr(sharpening * ndtri(np.clip(padded.cumsum(axis=0) - padded / 2, 0, 1)))
        return TabulatedSpeeds(*(each.astype(np.float32) for each in (padded / STEP_M_S, cdfs, sd)))

    def log_density(self, values: Array, predicted: Array) -> Array:
        return np.log(np.maximum(_looked_up(self.densities, values, predicted), _LEAST_DENSITY))

    def cdf(self, values: Array, predicted: Array) -> Array:
        return _looked_up(self.cdfs, values, predicted)

    def residual(self, values: Array, predicted: Array) -> Array:
        """The normal deviate with the same tail."""
        return _looked_up(ndtri(np.clip(self.cdfs, 1e-7, 1 - 1e-7)), values, predicted)

    def spread(self, predicted: Array) -> Array:
        return _looked_up(np.array([self.sd, self.sd]), np.zeros((predicted.shape[1], 1)), predicted)

    def sample(self, true: Array, random: np.random.Generator) -> Array:
        cdfs = self.cdfs[1:-1, np.rint(np.clip(true, 0, SPEEDS[-1]) / STEP_M_S).astype(np.int64)]
        return np.array([np.interp(random.random(), each, SPEEDS) for each in cdfs.T])


def _looked_up(table: Array, values: Array, predicted: Array) -> Array:
    return _interpolate(table, np.array(values[:, 0], np.float32), np.ascontiguousarray(predicted, np.float32))


@kernel
def _interpolate(table: Array, values: Array, predicted: Array) -> Array:
    """Linear in both speeds, and level beyond the table's edges."""
    out, (rows, columns) = np.empty_like(predicted), table.shape
    row, per_step, last = np.empty(columns + 1, np.float32), np.float32(1 / STEP_M_S), np.float32(columns - 1)
    for r in range(len(values)):
        place = min(max(values[r] / STEP_M_S + 1, 0.0), rows - 1.0)
        below = min(int(place), rows - 2)
        for at in range(columns):
            row[at] = table[below, at] + np.float32(place - below) * (table[below + 1, at] - table[below, at])
        row[columns] = row[columns - 1]
        for tile in range(len(predicted)):
            for lane in range(TILE):
                along = predicted[tile, r, lane] * per_step
                along = min(along, last) if along > 0 else np.float32(0)
                left = np.uint32(along)
                out[tile, r, lane] = row[left] + (along - np.float32(left)) * (row[left + np.uint32(1)] - row[left])
    return out


class LearnedSpeeds:
    """The filter's `ModelLearner` for devices on a road."""

    span = (0.0, float(SPEEDS[-1]))

    def __init__(self, drivers: DriverSpread) -> None:
        self.drivers = drivers
        self._shares = RunningMeans(_FIRST_SHARES, _FIRST_MEETINGS, _REMEMBERED_MEETINGS)
        self._sharpening, self._fixes = 1.0, 0.0

    def part(self, sites: Array) -> "LearnedSpeeds":
        return LearnedSpeeds(self.drivers.part(sites))

    def model(self) -> TabulatedSpeeds:
        parts = self._shares.values[:, :, None] * _SHAPES
        near = normalised(parts[:_NEAR_SHAPES].sum(axis=0))
        variance = (near * ((SPEEDS - SPEEDS[:, None]) ** 2 + self.drivers.sd(SPEEDS) ** 2)).sum(axis=1)
        self._model = TabulatedSpeeds.of(parts.sum(axis=0) @ self.drivers.healthy, np.sqrt(variance), self._sharpening)
        return self._model

    def choose(self, reports: Reports) -> Array:
        self._met = self.drivers.meetings(reports)
        return self._met.rows[self._met.firsts]

    def learn(self, predicted: Array, distrusted: Array | None = None) -> None:
        if distrusted is not None:
            rows, speed, meeting = (each[~distrusted[self._met.rows]] for each in self._met)
            left, meeting = np.unique(meeting, return_inverse=True)
            predicted, self._met = predicted[left], Meetings(rows, speed, meeting)
        if not len(predicted):
            return
        ensemble, likelihoods = normalised(predicted @ _TO_GRID), self.drivers.likelihoods(self._met)
        parts = self._shares.values[:, :, None] * _SHAPES
        chances = (ensemble @ parts.sum(axis=0) * likelihoods).sum(axis=1, keepdims=True)
        cases = (parts * (ensemble.T @ (likelihoods / chances))).sum(axis=2)
        self._shares.add(cases, cases.sum(axis=0))
        self.drivers.learn_from(self._met)
        self._sharpen((ensemble[self._met.meeting] * self._model.cdfs[1 + self._met.speed]).sum(axis=1))

    def _sharpen(self, below: Array) -> None:
        """An ensemble that is too wide gives p-values that are too large, and adding an error cannot mend that.

        So the tails are drawn in until a tenth of the fixes fall in the outer tenth. They are never pushed out, so
        faults can do no more than stop this. `below` is each fix's place in its predicted distribution.
        """
        self._fixes = min(self._fixes, _REMEMBERED_FIXES) + len(below)
        lacking = _TAILS * len(below) - np.sum(2 * np.minimum(below, 1 - below) < _TAILS)
        step = _SHARPENING_GAIN * lacking / (_FIRST_FIXES + self._fixes + 2 * len(below))
        self._sharpening = float(np.clip(self._sharpening * np.exp(step), 1, _MOST_SHARPENING))

    def memory(self) -> dict[str, Array]:
        return self.drivers.memory() | {
            "shares": self._shares.totals,
            "tails": np.array([self._sharpening, self._fixes]),
        }

    def recall(self, memory: dict[str, Array]) -> None:
        """An empty memory starts afresh."""
        self.drivers.recall(memory)
        self._shares.totals = memory.get("shares", np.zeros_like(self._shares.totals))
        self._sharpening, self._fixes = map(float, memory.get("tails", (1, 0)))

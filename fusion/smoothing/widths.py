"""How wide the correction's intervals must be, learned by predicting stations' readings from the other sensors'.

Only stations are asked: their readings are means over all the lanes, and no device can write them.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erf, expit

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing.kriging import Kriged, Solution

HOLDS, EDGE_SD = 0.9, 1.645  # the share that an interval is to hold, and its half width
PASSING_SD = 0.12  # of the logarithm of the flow past a jam wave, beyond the chance in a count of vehicles
USUAL_WIDTH = 0.6  # of speed: about what calibration finds on the public roads
# A few stations do not show how much places differ, and one may be wrong. So by regime, the width of speed stays
# between these, or at its first guess.
_NARROWEST, _WIDEST = np.array([0.5, 0.6]), 1.0
# In steady flow the error of the passing flow grows with distance, as ramps add to it. Across the double gap that a
# station leaves, its variance is then three times that on the average link.
_PASSING_SHARE = np.array([3**-0.5, 1])
_MOST_PASSING_SD = np.array([0.15, 0.4])  # beyond it, stations miscount
_SCALES = np.geomspace(0.25, 4, 33)  # of the first guess
_FIRST_TRIALS, _REMEMBERED_TRIALS = 30.0, 1500.0
_INDEPENDENT_S = 300.0  # trials closer in time count in proportion
_STEADY_ABOVE, _STEADY_SPREAD = 0.75, 0.12  # of the free speed


class Widths(NamedTuple):
    """Each is a pair: for steady, free flow and for the rest. `speed` multiplies the kriging's standard deviation."""

    speed: Array
    passing_sd: Array

    @staticmethod
    def first(speed: float) -> "Widths":
        return Widths(np.full(2, speed), np.full(2, PASSING_SD))


def regimes(kriged: Kriged, solution: Solution, free_speed: float) -> Array:
    """`[2, queries]`: how far each is in steady, free flow, and how far it is not."""
    steady = expit((kriged.speed / free_speed - _STEADY_ABOVE) / 0.04) * expit(
        (_STEADY_SPREAD - solution.spread) / 0.02
    )
    return np.array([steady, 1 - steady])


def link_share(window_s: Array) -> Array:
    """The error of speed on a link, as a share of that at a station which is left out and reads means over `window_s`.

    Leaving it out doubles the gap, and a short reading is noisy. The numbers are from the public roads.
    """
    return np.clip(0.72 * (window_s / 60) ** 0.2, 0.6, 1)


class WidthLearner:
    """For each of a range of widths it counts the trials that fell inside, and takes that which held nine in ten."""

    def __init__(self, first: Widths) -> None:
        self._first, self._candidates = first, np.array(first)[:, :, None] * _SCALES
        self.recall({})

    def learn(self, gap_s: float, regime: Array, speed_scores: Array, passing_errors: Array, vehicles: Array) -> None:
        """From trials `gap_s` after the last. A score is a link's error over the kriging's standard deviation.
        The errors of the logarithm of the passing flow are NaN where a station counted no `vehicles`.
        """
        speed, passing = EDGE_SD * self._candidates[..., None]
        inside = np.array(
            [
                np.abs(speed_scores) < speed,
                passing_errors**2 < (passing / _PASSING_SHARE[:, None, None]) ** 2 + EDGE_SD**2 / np.fmax(vehicles, 1),
            ]
        )
        weights = np.isfinite([speed_scores, passing_errors])[:, None] * regime * min(gap_s / _INDEPENDENT_S, 1)
        trials = weights.sum(axis=-1, keepdims=True)
        new = np.concatenate([(inside * weights[:, :, None]).sum(axis=-1), trials], axis=-1)
        self._tally(self._counts * np.exp(-trials / _REMEMBERED_TRIALS) + new)

    def _tally(self, counts: Array) -> None:
        """`counts[quantity, regime]` are the trials inside each candidate, and then all trials."""
        expected = _FIRST_TRIALS * erf(EDGE_SD * _SCALES / np.sqrt(2))
        held = (counts[..., :-1] + expected) / (counts[..., -1:] + _FIRST_TRIALS)
        scales = [[np.interp(HOLDS, shares, _SCALES) for shares in by_regime] for by_regime in held]
        speed, passing_sd = np.array(self._first) * scales
        limits = np.minimum(self._first.speed, _NARROWEST), np.maximum(self._first.speed, _WIDEST)
        self._counts, self.widths = counts, Widths(np.clip(speed, *limits), np.minimum(passing_sd, _MOST_PASSING_SD))

    def memory(self) -> dict[str, Array]:
        return {"trials": self._counts}

    def recall(self, memory: dict[str, Array]) -> None:
        """An empty memory starts afresh."""
        self._tally(memory.get("trials", np.zeros((2, 2, len(_SCALES) + 1))))

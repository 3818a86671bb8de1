"""The ROC curve of a gate: the shares of healthy and of faulty reports that it would reject as its threshold moves."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array

FALSE_RATES = np.concatenate([[0], np.geomspace(1e-4, 0.1, 60, endpoint=False), np.linspace(0.1, 1, 91)])
_MOST_VALUES = 2**18


@dataclass(frozen=True)
class Tally:
    """The distinct `values` of a gate's statistic, rising, and `counts[value, faulty, rejected]` of the reports.

    Past `_MOST_VALUES`, each loses its last `dropped_bits`. The sum of tallies does not depend on how rows are split.
    """

    values: Array
    counts: Array
    dropped_bits: int = 0

    @staticmethod
    def of(decisions: pa.Table) -> "Tally":
        """Reports with no statistic never reached the gate, and are left out."""
        tested = decisions.filter(~np.isnan(column(decisions, "statistic")))
        kind = 2 * column(tested, "faulty") + ~column(tested, "accepted")
        return _tally(column(tested, "statistic"), np.eye(4, dtype=np.int64)[kind].reshape(-1, 2, 2), 0)

    def __add__(self, other: "Tally") -> "Tally":
        values, counts = np.concatenate([self.values, other.values]), np.concatenate([self.counts, other.counts])
        return _tally(values, counts, max(self.dropped_bits, other.dropped_bits))

    def area(self) -> float | None:
        """The chance that a faulty report is more suspect than a healthy one. A tie counts a half."""
        rates = self._rates()
        return None if rates is None else _area(rates)

    def curve(self) -> dict[str, Any]:
        rates = self._rates()
        if rates is None:
            return {"roc_false": [], "roc_true": []}
        return {"roc_false": FALSE_RATES.tolist(), "roc_true": np.interp(FALSE_RATES, *rates).tolist()}

    def _rates(self) -> Array | None:
        suspicion = _suspicion(self.values, self.counts.sum(axis=1))  # the labels are summed away
        return None if suspicion is None else _rates(suspicion, self.counts.sum(axis=2))


def _tally(values: Array, counts: Array, dropped_bits: int) -> Tally:
    bits = np.asarray(values, np.float64).view(np.uint64)
    while True:
        distinct, place = np.unique((bits >> dropped_bits << dropped_bits).view(np.float64), return_inverse=True)
        if len(distinct) <= _MOST_VALUES:
            summed = np.zeros((len(distinct), 2, 2), np.int64)
            np.add.at(summed, place, counts)
            return Tally(distinct, summed, dropped_bits)
        dropped_bits += 4


def _suspicion(values: Array, verdicts: Array) -> Array | None:
    """The values, turned so that the gate rejects the high ones. `verdicts` is `[value, rejected]`.

    None if it rejects all or none, and so shows no direction.
    """
    if (rates := _rates(values, verdicts)) is None:
        return None
    accepted, rejected = (values[each > 0] for each in verdicts.T)
    below, above = rejected < accepted[0], rejected > accepted[-1]
    if below.any() and above.any() and (below | above).all():  # two-sided, as a test of a signed residual is
        return np.abs(values - (accepted[0] + accepted[-1]) / 2)
    return values if _area(rates) >= 0.5 else -values


def _rates(suspicion: Array, counts: Array) -> Array | None:
    """`[2, thresholds]`: the share of each column of `counts` that lies above. None if a column is empty."""
    if not counts.sum(axis=0).all():
        return None
    place = np.unique(-suspicion, return_inverse=True)[1]
    above = np.array([np.bincount(place + 1, each).cumsum() for each in counts.T])
    return above / above[:, -1:]


def _area(rates: Array) -> float:
    return float(np.trapezoid(rates[1], rates[0]))

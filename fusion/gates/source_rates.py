"""Each provider's reputation: the share of its sensors that are faulty."""

import numpy as np

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.gates.single_report import FaultRate
from roadfuse.fusion.numerics.arrays import Array

_MOST_SOURCES = 16


class SourceRates:
    """Source 0 is that of reports which name none, and of any beyond the first 16."""

    def __init__(self, first_guess: float) -> None:
        self.first_guess, self.keys, self.rates = first_guess, np.empty(0, np.uint64), [FaultRate(first_guess)]

    def numbers(self, reports: Reports) -> Array:
        """Each report's source. New ones are entered."""
        if reports.source is None:
            return np.zeros(len(reports), np.int64)
        keys, source = np.unique(reports.source_keys(), return_inverse=True)
        self.keys = np.append(self.keys, np.setdiff1d(keys, self.keys))[:_MOST_SOURCES]
        self.rates += [FaultRate(self.first_guess) for _ in range(1 + len(self.keys) - len(self.rates))]
        return ((keys[:, None] == self.keys) @ np.arange(1, len(self.rates)))[source]

    def values(self, numbers: Array) -> Array:
        return np.array([rate.value for rate in self.rates])[numbers]

    def learn(self, numbers: Array, fault_probability: Array) -> None:
        """Both are by sensor."""
        for number, rate in enumerate(self.rates):
            rate.learn(fault_probability[numbers == number])

    def memory(self) -> dict[str, Array]:
        return {"rate": np.concatenate([rate.counts for rate in self.rates]), "sources": self.keys}

    def recall(self, memory: dict[str, Array]) -> None:
        """Formats 1 and 2 knew no sources."""
        self.keys = memory.get("sources", self.keys[:0])
        self.rates = [FaultRate(self.first_guess) for _ in range(1 + len(self.keys))]
        for rate, counts in zip(self.rates, memory["rate"].reshape(-1, 2), strict=True):
            rate.counts = counts

"""Kriging with hindsight: each moment is estimated from the reports before it and those some way after it."""

import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing.correction import Waves, recent
from roadfuse.fusion.smoothing.evidence import NO_POINTS

_LEAST_AHEAD_S, _WINDOWS_AHEAD = 900.0, 3


@dataclass(frozen=True)
class Hindsight:
    """`window_s` is the longest time that one reading covers."""

    waves: Waves
    window_s: float

    @property
    def ahead_s(self) -> float:
        return max(_LEAST_AHEAD_S, _WINDOWS_AHEAD * self.window_s)

    def points(self, updates: Iterator[tuple[float, Batch]], ends_s: Iterable[float]) -> Iterator[Array]:
        """The points needed for each part of a run, given the parts' ends. `updates` are each one's end and reports."""
        held, read_s = [NO_POINTS], -np.inf
        for end_s in ends_s:
            while read_s < end_s + self.ahead_s:
                read_s, reports = next(updates, (np.inf, {}))
                if reports:
                    held.append(self.waves.points(reports, functools.partial(np.full_like, fill_value=read_s)))
            yield (points := np.hstack(held))
            held = [recent(points, end_s)]

    def estimate(self, points: Array, times_s: Array, real_time: Estimate, quartiles: Array) -> Estimate:
        """`real_time` stands in where no report reaches. `quartiles` are those of the filter's own speed."""
        return self.waves.corrected(points, times_s, self.ahead_s, real_time, quartiles)

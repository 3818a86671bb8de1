"""What each station would read, now and ahead, from its road's recent readings and its past days."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.forecast import features
from roadfuse.fusion.forecast.forest import Forest
from roadfuse.fusion.forecast.usual import Grid, usual_at
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.network import by_road

ENDS = ("", "_p05", "_p95")
FORESTS = tuple(f"{task}{end}" for task in ("now", "ahead") for end in ENDS)
MOST_AHEAD_S = 7200
NEEDED_PERIODS = 2 * features.PAST_PERIODS  # before the first that is asked about


@dataclass(frozen=True)
class History:
    """`usual` is `[weekday and weekend, statistics, periods, stations]`, and `position_m` rises along the travel.
    `flow_errors[periods ahead]` are the 5% and 95% points of the error of flow, over `features.flow_scale`.
    `roads` are the stations', which follow each other by road, and are None unless it is a network.
    """

    names: Sequence[str]
    position_m: Array
    period_s: int
    usual: Array
    forests: Mapping[str, Forest]
    flow_errors: Array
    roads: Sequence[str | None]

    @property
    def by_road(self) -> list[tuple[str | None, slice]]:
        """Each road and its stations."""
        return by_road(self.roads)

    def predicted(self, grid: Grid, steps: Sequence[int]) -> tuple[Array, Array]:
        """Speeds and flows, as `[ENDS, periods, now and each of the steps ahead, stations]`. The grid's first
        `NEEDED_PERIODS` are not among the periods.
        """
        parts = [
            self._of_road(Grid(grid.start_s, grid.speed[:, own], grid.flow[:, own]), steps, own)
            for _, own in self.by_road
        ]
        speed, flow = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return speed, flow

    def _of_road(self, grid: Grid, steps: Sequence[int], own: slice) -> tuple[Array, Array]:
        usual, count = usual_at(self.usual[..., own], grid.start_s), own.stop - own.start
        speed, flow = self._now(grid, usual, own)
        filled = Grid(grid.start_s, speed[0], flow[0])
        periods, stations = np.divmod(np.arange(NEEDED_PERIODS * count, grid.speed.size), count)
        speeds, flows = ([each[:, periods, stations]] for each in (speed, flow))
        for step in steps:
            ahead_s = np.full(len(periods), float(step * self.period_s))
            then = usual_at(self.usual[..., own], grid.start_s + step * self.period_s)[:, periods, stations]
            asked = filled, usual, then, periods, stations, ahead_s
            speeds.append(_widened(self._speeds("ahead", own, *features.for_forecast(*asked)), speeds[0]))
            flows.append(_widened(self._flows(features.flow_forecast(*asked), step), flows[0]))
        both = (
            np.array(each).reshape(len(each), len(ENDS), -1, count).transpose(1, 2, 0, 3) for each in (speeds, flows)
        )
        return next(both), next(both)

    def _now(self, grid: Grid, usual: Array, own: slice) -> tuple[Array, Array]:
        """A reading stands as it is. The others come from their neighbours'."""
        speed, (periods, stations) = np.array([grid.speed] * len(ENDS)), np.nonzero(np.isnan(grid.speed))
        if len(periods):
            rows = features.for_filling(grid, usual, self.position_m[own], periods, stations)
            speed[:, periods, stations] = self._speeds("now", own, *rows)
        flow = self._flows(features.flow_filled(grid, usual, self.position_m[own]), 0)
        return speed, np.where(np.isnan(grid.flow), flow, grid.flow)

    def _speeds(self, task: str, own: slice, guess: Array, rows: Array) -> Array:
        rows[:, features.STATION] += own.start
        middle, low, high = (guess + self.forests[task + end].predict(rows) for end in ENDS)
        return np.maximum([middle, np.minimum(low, middle), np.maximum(high, middle)], 0)

    def _flows(self, middle: Array, step: int) -> Array:
        return np.maximum(middle + np.multiply.outer([0, *self.flow_errors[step]], features.flow_scale(middle)), 0)


def _widened(ahead: Array, now: Array) -> Array:
    """A forecast from a value that was itself filled in has some of that one's doubt."""
    below, above = np.hypot(ahead[1:] - ahead[0], (now[1:] - now[0]) / 2)
    return np.array([ahead[0], np.maximum(ahead[0] - below, 0), ahead[0] + above])

"""Stations' readings on a grid of equal periods, and their usual day."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S, WEEKDAYS

STATISTICS = ("speed_m_s", "mean_speed_m_s", "slow_speed_m_s", "flow_veh_h")
MEDIAN, MEAN, SLOW, FLOW = range(4)
_WINDOW_S, _SLOW_SHARE = 1500, 0.2
FIRST_MONDAY_S = 4 * DAY_S  # of 1970


class Grid(NamedTuple):
    """`[periods, stations]`, with the stations in the order of travel, and NaN where there is no reading. `start_s`
    is each period's start, in seconds since 1970 on the local clock.
    """

    start_s: Array
    speed: Array
    flow: Array


def since_monday_s(local_s: Any) -> Any:
    return (local_s - FIRST_MONDAY_S) % (7 * DAY_S)


def is_weekend(local_s: Array) -> Array:
    return np.asarray(since_monday_s(local_s) >= WEEKDAYS * DAY_S)


def cell_means(cell: Array, values: Array, cells: int) -> Array:
    """The mean of the values in each cell from 0 to `cells`, or NaN."""
    known = np.isfinite(values) & (cell >= 0) & (cell < cells)
    counts = np.bincount(cell[known], minlength=cells)
    return np.bincount(cell[known], values[known], cells) / np.where(counts, counts, np.nan)


def period_of(end_s: Array, period_s: float) -> Array:
    """A reading belongs to the period in which it ends, which is when it is known."""
    return np.ceil(end_s / period_s - 1e-6).astype(np.int64) - 1


def usual_day(speed: Array, flow: Array) -> Array:
    """From `[days, periods, stations]` to `[statistics, periods, stations]`, over the days and 25 minutes. Medians are
    little moved by incidents and outages.
    """
    reach = _WINDOW_S * speed.shape[1] // DAY_S // 2
    speeds, flows = (
        np.concatenate([np.roll(each, by, axis=1) for by in range(-reach, reach + 1)]) for each in (speed, flow)
    )
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # where nothing was ever read
        mean = np.nanmean(speeds, axis=0)
    (middle, slow), (flow_middle,) = quantiles(speeds, 0.5, _SLOW_SHARE), quantiles(flows, 0.5)
    return np.array([middle, mean, slow, flow_middle])


def quantiles(values: Array, *shares: float) -> list[Array]:
    """Along the first axis, without NaN. NumPy's own is far slower."""
    ordered, last = np.sort(values, axis=0), np.maximum(np.isfinite(values).sum(axis=0) - 1, 0)[None]
    pairs = [
        [np.take_along_axis(ordered, way(share * last).astype(int), 0)[0] for way in (np.floor, np.ceil)]
        for share in shares
    ]
    return [low + (high - low) * (share * last[0] % 1) for (low, high), share in zip(pairs, shares, strict=True)]


def usual_at(usual: Array, local_s: Array) -> Array:
    """From `[weekday and weekend, statistics, periods, stations]`, `[statistics, times, stations]`."""
    period = (local_s % DAY_S * usual.shape[2] // DAY_S).astype(int)
    return usual[is_weekend(local_s).astype(int), :, period].swapaxes(0, 1)


def without_gaps(usual: Array) -> Array:
    """A time of day with no reading takes the line between those round it."""
    usual, periods = usual.copy(), np.arange(usual.shape[1])
    for statistic, station in np.argwhere(np.isnan(usual).any(axis=1) & np.isfinite(usual).any(axis=1)):
        known = np.isfinite(values := usual[statistic, :, station])
        usual[statistic, :, station] = np.interp(periods, periods[known], values[known], period=len(periods))
    return usual

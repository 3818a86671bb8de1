"""What the learned predictors look at. Each row is for one period and station, and uses no later reading."""

import numpy as np

from roadfuse.fusion.forecast.usual import FLOW, MEAN, MEDIAN, SLOW, Grid, is_weekend
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S

COLUMNS = {"now": 31, "ahead": 47}  # in a row for each task. Stored trees know them by number, so their order is fixed
STATION = 0  # the column of its number
PAST_PERIODS = 12  # the furthest back that a row looks
_LIGHT_VEH_H, _FLOW_FADES_S = 200.0, 7200.0
_FADES_S = 3000.0  # after this long, the usual day says more than the present does


def _before(values: Array, periods: int) -> Array:
    return np.vstack([np.full((periods, values.shape[1]), np.nan), values])[: len(values)]


def _beside(values: Array, stations: int) -> Array:
    """Those of the station that many further downstream."""
    edge = np.full((len(values), abs(stations)), np.nan)
    return np.hstack([edge, values, edge])[:, abs(stations) + stations :][:, : values.shape[1]]


def _mean(parts: list[Array]) -> Array:
    """Without NaN. The order of the sum is fixed, so a row's bits do not depend on which others are made with it."""
    count = sum(np.isfinite(each) for each in parts)
    return np.asarray(sum(np.nan_to_num(each) for each in parts) / np.where(count, count, np.nan))


def _recent(values: Array, periods: int) -> Array:
    return _mean([_before(values, back) for back in range(periods)])


def _around(values: Array, first: int, last: int) -> Array:
    return _mean([_beside(values, by) for by in range(first, last + 1)])


def between_neighbours(values: Array, position_m: Array) -> Array:
    """For each station, the straight line between the nearest others that have a value."""
    count, known = values.shape[1], np.isfinite(values)
    above = _beside(np.maximum.accumulate(np.where(known, np.arange(count), -1), axis=1), -1)
    below = _beside(np.minimum.accumulate(np.where(known, np.arange(count), count)[:, ::-1], axis=1)[:, ::-1], 1)
    above, below = np.nan_to_num(above, nan=-1).astype(int), np.nan_to_num(below, nan=-1).astype(int)
    values, places = np.hstack([values, np.full((len(values), 1), np.nan)]), np.append(position_m, np.nan)
    first, second = (np.take_along_axis(values, each, 1) for each in (above, below))
    share = (position_m - places[above]) / (places[below] - places[above] + 1e-9)
    return np.where(np.isnan(first), second, np.where(np.isnan(second), first, first + share * (second - first)))


def _context(grid: Grid, usual: Array) -> list[Array]:
    """The station's number, the time, and its usual speeds."""
    times = grid.start_s[:, None] % DAY_S, is_weekend(grid.start_s)[:, None]
    return [np.broadcast_to(each, grid.speed.shape) for each in (np.arange(grid.speed.shape[1]), *times, *usual)]


def for_filling(grid: Grid, usual: Array, position_m: Array, periods: Array, stations: Array) -> tuple[Array, Array]:
    """A first guess at what a station reads, and the rows that correct it. Neither uses the station's own readings.

    `usual` is `[statistics, periods, stations]`.
    """
    speed, flow = grid.speed, grid.flow / (usual[FLOW] + 1)
    between, unusual = (between_neighbours(each, position_m) for each in (speed, speed - usual[MEDIAN]))
    ratio = between_neighbours(speed / np.maximum(usual[MEDIAN], 1), position_m)
    guess = np.where(np.isnan(between), usual[MEDIAN], np.fmin(between, 1e3))
    guess = np.where(
        np.isnan(unusual), guess, (guess + np.minimum(usual[MEDIAN] * ratio, usual[MEDIAN] + np.abs(unusual))) / 2
    )
    columns = [*_context(grid, usual), guess, between, unusual, usual[MEDIAN] - guess, between - guess]
    columns += [_before(between, 1) - between, _recent(between, 4) - between, _recent(unusual, PAST_PERIODS)]
    columns += [_beside(speed, by) - guess for by in (-2, -1, 1, 2)] + [_beside(speed, by) for by in (-1, 1)]
    columns += [_beside(_before(speed, back), by) - guess for back, by in ((1, -1), (1, 1), (1, 2), (2, 1))]
    columns += [_beside(each, by) for each in (speed - usual[MEDIAN], flow, grid.flow) for by in (-1, 1)]
    return guess[periods, stations], np.column_stack([each[periods, stations] for each in columns]).astype(np.float32)


def for_forecast(
    grid: Grid, usual: Array, then: Array, periods: Array, stations: Array, ahead_s: Array
) -> tuple[Array, Array]:
    """A first guess at what a station will read, and the rows that correct it.

    `then[statistics, rows]` is the usual day at the time that is forecast.
    """
    speed, unusual, flow = grid.speed, grid.speed - usual[MEDIAN], grid.flow / (usual[FLOW] + 1)
    lately, near, count = _recent(speed, 3), _around(speed, -2, 2), speed.shape[1]
    whole = [np.broadcast_to(_mean(list(each.T))[:, None], speed.shape) for each in (unusual, _recent(flow, 3), speed)]
    columns = [
        *_context(grid, usual),
        speed,
        unusual,
        lately - speed,
        near - speed,
        _recent(speed, PAST_PERIODS) - speed,
    ]
    columns += [_before(speed, back) - speed for back in (1, 2, 4)] + [_before(near, back) - near for back in (1, 3)]
    columns += [_beside(speed, by) - speed for by in (-2, -1, 1, 2, 3)]
    columns += [
        _around(each, *span) for each in (speed, unusual) for span in ((1, 4), (5, min(10, count + 4)), (-5, -1))
    ]
    columns += [
        _recent(unusual, PAST_PERIODS),
        _around(_recent(unusual, 6), -3, 3),
        *whole,
        _before(whole[2], 2) - whole[2],
    ]
    columns += [grid.flow, grid.flow / np.maximum(speed, 1), _recent(flow, 3), _around(_recent(flow, 2), -4, 0)]
    now, kept = ((speed + lately) / 2)[periods, stations], np.exp(-((ahead_s / _FADES_S) ** 2))
    guess = np.where(np.isnan(then[MEDIAN]), now, kept * now + (1 - kept) * then[MEDIAN])
    change = then[MEAN] - usual[MEAN][periods, stations]
    ahead = [ahead_s, (grid.start_s[periods] + ahead_s) % DAY_S, guess, now - guess, change, then[FLOW]]
    ahead += [then[each] - guess for each in (MEDIAN, MEAN, SLOW)]
    return guess, np.column_stack([*(each[periods, stations] for each in columns), *ahead]).astype(np.float32)


def flow_filled(grid: Grid, usual: Array, position_m: Array) -> Array:
    """Each station's usual flow, scaled as its neighbours' flows are."""
    ratio = between_neighbours((grid.flow + _LIGHT_VEH_H) / (usual[FLOW] + _LIGHT_VEH_H), position_m)
    return np.maximum((usual[FLOW] + _LIGHT_VEH_H) * np.nan_to_num(ratio, nan=1) - _LIGHT_VEH_H, 0)


def flow_forecast(grid: Grid, usual: Array, then: Array, periods: Array, stations: Array, ahead_s: Array) -> Array:
    """The usual flow then, with what is left of the present departure from it."""
    ratio = _recent((grid.flow + _LIGHT_VEH_H) / (usual[FLOW] + _LIGHT_VEH_H), 3)[periods, stations]
    factor = 1 + np.exp(-ahead_s / _FLOW_FADES_S) * np.nan_to_num(ratio - 1)
    return np.maximum((then[FLOW] + _LIGHT_VEH_H) * factor - _LIGHT_VEH_H, 0)


def flow_scale(flow: Array) -> Array:
    """What the error of a predicted flow grows with."""
    return (flow + _LIGHT_VEH_H) ** 0.75

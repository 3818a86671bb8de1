"""Examples to learn from, out of past days. Each day is seen beside a usual day that was made without it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from roadfuse.fusion.forecast import features
from roadfuse.fusion.forecast.predicting import MOST_AHEAD_S
from roadfuse.fusion.forecast.usual import Grid, is_weekend, usual_day, without_gaps
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S

_FOLDS, _LEADS_A_READING = 6, 8
_FIRST_HOUR_WEIGHT = 7.0  # of a lead up to an hour, against a longer one
_SILENT_SHARES, _SILENT_ODDS = (0, 0.3, 0.7, 1), (0.7, 0.22, 0.06, 0.02)  # of the stations, in one hour
_MOVED_DAYS, _MOVED_RANGE, _MOVED_COPIES, _MOVED_S = 1.4, (0.08, 0.4), 24, (1800, 6 * 3600)
_CHECKED_EVERY, _BLOCK_S = 5, 3 * 3600


class Examples(NamedTuple):
    """`error` is that of the first guess at speed, and `flow_error` is over its scale. Those that are `checked` lie
    in blocks of time that the intervals are not fitted to.
    """

    rows: Array
    error: Array
    flow_error: Array
    step: Array
    checked: Array


class Past(NamedTuple):
    """`speed` and `flow` are `[days, periods, stations]`. Days that are not `ordinary` are no part of a usual day."""

    midnight_s: Array
    speed: Array
    flow: Array
    ordinary: Array
    position_m: Array

    def usual(self, weekend: bool, without: Array | bool = False) -> Array:
        """If there is no day of that kind the others stand in, and failing those, the mean of the day itself."""
        usable = self.ordinary & ~np.asarray(without)
        if not usable.any():
            whole = usual_day(*(each.reshape(-1, 1, each.shape[2]) for each in (self.speed, self.flow)))
            return np.repeat(whole, self.speed.shape[1], axis=1)
        alike = usable & (is_weekend(self.midnight_s) == weekend)
        usual = usual_day(self.speed[alike], self.flow[alike]) if alike.any() else None
        if usual is None or np.isnan(usual[0]).any():
            others = usual_day(self.speed[usable], self.flow[usable])
            usual = others if usual is None else np.where(np.isnan(usual), others, usual)
        return without_gaps(usual)

    def examples(self, count: int, total: int, random: np.random.Generator) -> tuple[list[Examples], list[Examples]]:
        """Its share of `count`, among roads that have `total` readings."""
        moved_share, filling, forecasts = np.clip(_MOVED_DAYS / len(self.speed), *_MOVED_RANGE), [], []
        copies = max(_MOVED_COPIES // len(self.speed), 1)
        for day, usual in self._days():
            read = np.isfinite(day.speed).sum()
            fills, leads = read * min(count / total, 1 + moved_share), read * min(2 * count / total, _LEADS_A_READING)
            moved = [(_moved(day, random), moved_share / copies) for _ in range(copies)]
            for grid, share in [(day, 1 - moved_share), *moved]:
                filling.append(_for_filling(grid, usual, self.position_m, round(share * fills), random))
                forecasts.append(_for_forecast(grid, usual, round(share * leads), random))
        return filling, forecasts

    def _days(self) -> Iterator[tuple[Grid, Array]]:
        periods = self.speed.shape[1]
        for weekend in (False, True):
            days = np.flatnonzero(is_weekend(self.midnight_s) == weekend)
            for fold in (days[first::_FOLDS] for first in range(min(len(days), _FOLDS))):
                usual = self.usual(weekend, np.isin(np.arange(len(self.speed)), fold))
                for day in fold:
                    start_s = self.midnight_s[day] + np.arange(periods) * (DAY_S / periods)
                    yield Grid(start_s, self.speed[day].astype(float), self.flow[day].astype(float)), usual


def examples_of(roads: Sequence[Past], count: int, seed: int) -> tuple[Examples, Examples]:
    """About that many for filling in, and twice that many for forecasts. Stations are numbered through all roads."""
    random, total = np.random.default_rng(seed), max(sum(int(np.isfinite(each.speed).sum()) for each in roads), 1)
    filling, forecasts, first = list[Examples](), list[Examples](), 0
    for past in roads:
        for found, own in zip((filling, forecasts), past.examples(count, total, random), strict=True):
            found += own
            for each in own:
                each.rows[:, features.STATION] += first
        first += len(past.position_m)
    return _joined(filling, random), _joined(forecasts, random)


def _moved(grid: Grid, random: np.random.Generator) -> Grid:
    """The day, some hours early or late. A few days hold no unusual one, and trees that never saw one would believe
    the usual day over their own readings.
    """
    periods = round(random.choice([-1, 1]) * random.uniform(*_MOVED_S) / DAY_S * len(grid.start_s))
    return Grid(grid.start_s, np.roll(grid.speed, periods, axis=0), np.roll(grid.flow, periods, axis=0))


def _joined(parts: list[Examples], random: np.random.Generator) -> Examples:
    order = random.permutation(sum(len(each.error) for each in parts))
    return Examples(*(np.concatenate(column)[order] for column in zip(*parts, strict=True)))


def _chosen(known: Array, count: int, random: np.random.Generator) -> tuple[Array, ...]:
    cells = np.flatnonzero(known)
    return np.unravel_index(random.choice(cells, min(count, len(cells)), replace=False), known.shape)


def _examples(grid: Grid, at: tuple[Array, Array], guess: Array, rows: Array, flow: Array, step: Array) -> Examples:
    """`at` are the periods and stations that are predicted."""
    flow_error, error = (grid.flow[at] - flow) / features.flow_scale(flow), grid.speed[at] - guess
    checked = grid.start_s[at[0]] // _BLOCK_S % _CHECKED_EVERY == 0
    return Examples(*(each[np.isfinite(error)] for each in (rows, error, flow_error, step, checked)))


def _for_filling(grid: Grid, usual: Array, position_m: Array, count: int, random: np.random.Generator) -> Examples:
    """Other stations fall silent at random too, as they will in use."""
    hour, (periods, stations) = (
        (grid.start_s % DAY_S // 3600).astype(int),
        _chosen(np.isfinite(grid.speed), count, random),
    )
    silent = (random.random((24, len(position_m))) < random.choice(_SILENT_SHARES, (24, 1), p=_SILENT_ODDS))[hour]
    seen = Grid(grid.start_s, *(np.where(silent, np.nan, each) for each in (grid.speed, grid.flow)))
    flow = features.flow_filled(seen, usual, position_m)[periods, stations]
    guess, rows = features.for_filling(seen, usual, position_m, periods, stations)
    return _examples(grid, (periods, stations), guess, rows, flow, 0 * periods)


def _for_forecast(grid: Grid, usual: Array, count: int, random: np.random.Generator) -> Examples:
    period_s, length = DAY_S // len(grid.start_s), len(grid.start_s)
    steps = np.arange(1, MOST_AHEAD_S // period_s + 1)
    weights = np.where(steps * period_s <= 3600, _FIRST_HOUR_WEIGHT, 1)
    known = np.isfinite(grid.speed)
    periods, stations, _ = _chosen(
        np.repeat(known[..., None], min(len(steps), _LEADS_A_READING), axis=2), count, random
    )
    step = random.choice(steps, len(periods), p=weights / weights.sum())
    periods, stations, step = (each[periods + step < length] for each in (periods, stations, step))
    asked = grid, usual, usual[:, periods + step, stations], periods, stations, step * float(period_s)
    return _examples(
        grid, (periods + step, stations), *features.for_forecast(*asked), features.flow_forecast(*asked), step
    )

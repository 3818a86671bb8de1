"""The public sets of many days, split into days to learn from and days to score, and what a user could do instead."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from benchmarks.common import data
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array

SCORED_DAYS = {"i15": 5, "i405n_2019": 5, "i210w": 2, "los": 2}
PERIOD_S, PERIODS, DAY_S = 300, 288, 86400
_MOST_ROWS, _LEAST_STATIONS = 200_000, 3


@dataclass(frozen=True)
class Road:
    """Its grids are `[periods of all days, stations along the road]`. Those from `first` on are scored."""

    loops: pa.Table
    ramps: pa.Table | None
    scored_from_s: int

    def past(self, table: pa.Table | None) -> pa.Table | None:
        return table and table.filter(pc.field("start_s") < self.scored_from_s)

    def scored(self, table: pa.Table | None) -> pa.Table | None:
        return table and table.filter(pc.field("start_s") >= self.scored_from_s)

    @cached_property
    def stations(self) -> pa.Table:
        return self.loops.group_by(["station", "position_m"]).aggregate([]).sort_by("position_m")

    @cached_property
    def start_s(self) -> Array:
        times_s = column(self.loops, "start_s")
        return np.arange(times_s.min() // DAY_S * DAY_S, (times_s.max() // DAY_S + 1) * DAY_S, PERIOD_S)

    @property
    def first(self) -> int:
        return int(self.start_s.searchsorted(self.scored_from_s))

    @property
    def dead(self) -> Array:
        """The second station, and every third after it but the last."""
        return np.isin(np.arange(len(self.stations)), np.arange(1, len(self.stations) - 1, 3))

    def alive(self, table: pa.Table) -> pa.Table:
        return table.filter(~pc.field("station").isin(self.stations["station"].filter(self.dead)))

    def grid(self, table: pa.Table, name: str, end_s: Array) -> Array:
        values = np.full((len(self.start_s), len(self.stations)), np.nan)
        period = ((end_s - self.start_s[0]) // PERIOD_S - 1).astype(int)
        station = pc.index_in(table["station"], self.stations["station"].combine_chunks()).to_numpy()
        values[period[period < len(values)], station[period < len(values)]] = column(table, name)[period < len(values)]
        return values

    @cached_property
    def speed(self) -> Array:
        return self.grid(self.loops, "speed_m_s", column(self.loops, "end_s"))

    @cached_property
    def flow(self) -> Array:
        return self.grid(self.loops, "flow_veh_h", column(self.loops, "end_s"))

    def usual(self, values: Array) -> Array:
        """For every period: the median over the other past days of its kind, and over 25 minutes."""
        days, weekend = values.reshape(-1, PERIODS, values.shape[1]), (self.start_s[::PERIODS] // DAY_S + 3) % 7 > 4
        found, numbers = [], np.arange(len(days))
        for day in numbers:
            past = (numbers < self.first // PERIODS) & (numbers != day)
            alike = days[past & (weekend == weekend[day]) if (past & (weekend == weekend[day])).any() else past]
            found.append(usual_day(alike))
        return np.concatenate(found)


def usual_day(days: Array) -> Array:
    with warnings.catch_warnings(action="ignore"):
        return np.asarray(np.nanmedian(np.concatenate([np.roll(days, by, 1) for by in range(-2, 3)]), axis=0))


def roads_of(name: str) -> list[Road]:
    types = csv.ConvertOptions(column_types={"station": pa.string(), "flow_veh_h": pa.float64()})
    loops = csv.read_csv(data(f"days/{name}/loops.csv.gz"), convert_options=types)
    ramps = csv.read_csv(data(f"days/{name}/ramps.csv.gz"), convert_options=types) if name == "i210w" else None
    scored_from_s = int(np.unique(column(loops, "start_s") // DAY_S)[-SCORED_DAYS[name]] * DAY_S)
    names = sorted(set(loops["road"].to_pylist())) if "road" in loops.column_names else []
    parts = [loops.filter(pc.field("road") == each) for each in names] or [loops]
    return [road for part in parts if len((road := Road(part, ramps, scored_from_s)).stations) >= _LEAST_STATIONS]


def shifted(values: Array, periods: int = 0, stations: int = 0) -> Array:
    """The values that many periods later and stations further on."""
    padded = np.pad(values, ((abs(periods),) * 2, (abs(stations),) * 2), constant_values=np.nan)
    return padded[abs(periods) + periods :, abs(stations) + stations :][: len(values), : values.shape[1]]


def _boosted(roads: list[Road], tasks: list[tuple[list[Array], Array, Array]]) -> list[Array]:
    """Each road's task is its features, a first guess and the target. One model serves them all."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    rows = [np.stack(np.broadcast_arrays(*features), axis=-1) for features, _, _ in tasks]
    x = np.vstack([each[: road.first - 12].reshape(-1, each.shape[-1]) for road, each in zip(roads, rows, strict=True)])
    y = np.concatenate(
        [(task[2] - task[1])[: road.first - 12].ravel() for road, task in zip(roads, tasks, strict=True)]
    )
    chosen = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(y)))[:_MOST_ROWS]
    known = np.isfinite(x[chosen]).any(axis=0)
    model = HistGradientBoostingRegressor(loss="absolute_error", max_iter=250, early_stopping=False, random_state=0)
    model.fit(x[chosen][:, known], y[chosen])
    found = [guess.copy() for _, guess, _ in tasks]
    for road, each, values in zip(roads, rows, found, strict=True):
        values[road.first - 12 :] += model.predict(np.vstack(each[road.first - 12 :, :, known])).reshape(
            -1, values.shape[1]
        )
    return found


def boosted_forecasts(roads: list[Road], steps: int) -> list[Array]:
    """By the period that is forecast."""
    tasks = []
    for road in roads:
        speed, usual = road.speed, road.usual(road.speed)
        features = [speed, *(shifted(speed, -back) - speed for back in range(1, 7)), road.flow]
        features += [shifted(speed, 0, by) - speed for by in (-2, -1, 1, 2, 3)] + [road.start_s[:, None] % DAY_S]
        tasks.append(([*features, usual - speed, shifted(usual, steps) - speed], speed, shifted(speed, steps)))
    return [shifted(each, -steps) for each in _boosted(roads, tasks)]


def between(road: Road) -> Array:
    """Each station's speed by the straight line between its neighbours'."""
    at_m = column(road.stations, "position_m")[None]
    (above, above_m), (below, below_m) = ((shifted(road.speed, 0, by), shifted(at_m, 0, by)) for by in (-1, 1))
    line = above + (below - above) * (at_m - above_m) / np.maximum(below_m - above_m, 1)
    return np.where(np.isnan(line), np.fmax(above, below), line)


def boosted_filling(roads: list[Road]) -> list[Array]:
    tasks, first = [], 0
    for road in roads:
        line, numbers = between(road), first + np.arange(len(road.stations))
        features = [shifted(road.speed, -back, by) - line for back in (0, 1) for by in (-1, 1)]
        features += [line, road.usual(road.speed) - line, numbers, road.start_s[:, None] % DAY_S]
        tasks.append((features, line, road.speed))
        first += len(numbers)
    return _boosted(roads, tasks)

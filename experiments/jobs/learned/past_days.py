"""Past days' readings, gathered on a grid of equal periods as the files are read."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from roadfuse.experiments.jobs.recorded.network_reading import read_by_road
from roadfuse.experiments.units import Clock
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.forecast.usual import FIRST_MONDAY_S, cell_means, period_of
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.days import read_in_parts
from roadfuse.sensors.files.inputs import Inputs, Observed
from roadfuse.sensors.files.sensor_names import named_apart
from roadfuse.sensors.files.text.log import ReadLog

MOST_DAYS = 91  # the latest; traffic changes with the seasons
_PERIODS_S = (300, 600, 900, 1200, 1800, 3600)
_SAMPLE_DAYS, _SLOW_SHARE = 2, 0.6
_MAIN = ""  # the kind of a station that is on no ramp


class Ramp(NamedTuple):
    """`series` has only its longest reading, and `flow` is `[days, periods]`."""

    joins: bool
    series: Series
    flow: Array


@dataclass(frozen=True)
class Days:
    """`speed` and `flow` are `[days, periods, stations]`, NaN where there is no reading. The `stations` are in the
    order of travel, each with only its longest reading. `sample` has the days with the most queues as they were read.
    """

    number: Array  # of each day since 1970, on the local clock
    speed: Array
    flow: Array
    stations: list[Series]
    ramps: list[Ramp]
    sample: Observed
    clock: Clock

    @property
    def period_s(self) -> int:
        return int(DAY_S // self.speed.shape[1])

    @property
    def midnight_s(self) -> Array:
        """On the local clock. Days with no date are all Mondays."""
        return self.number * DAY_S if self.clock.dated else FIRST_MONDAY_S + self.number * 7 * DAY_S

    @property
    def position_m(self) -> Array:
        return np.array([each.station.position_m for each in self.stations])

    def label(self, day: int) -> str:
        number = int(self.number[day])
        return str(np.datetime64(number, "D")) if self.clock.dated else f"day {number - FIRST_MONDAY_S // DAY_S + 1}"

    def start_s(self, day: int) -> float:
        """On the clock of the data."""
        local_s = float(self.number[day] * DAY_S)
        if not self.clock.dated:
            return local_s - FIRST_MONDAY_S
        return self.clock.midnight_s(local_s - self.clock.offset_s(local_s) + DAY_S / 2)


def read_days(inputs: Inputs, log: ReadLog) -> Days:
    if not inputs.loops:
        raise InputError("There is nothing to learn from. Give --loops FILE.")
    gathered, direction = read_in_parts(inputs, log, _Gathering)
    if gathered.period_s > _PERIODS_S[-1]:
        raise InputError(f"{inputs.loops[0]}: its readings cover over an hour each. Give ones of five minutes or so.")
    if not gathered.has_speeds():
        raise InputError(
            f"{inputs.loops[0]}: it has no speed, and no flow with an occupancy, so it shows no queue. If a column "
            "holds one, name it with --loop-columns."
        )
    return gathered.days(direction, log)


def read_network_days(inputs: Inputs, log: ReadLog) -> dict[str | None, Days]:
    """By road. Those whose readings cover another period than most are left out."""

    def read(own: Inputs) -> tuple[Days, ReadLog]:
        return read_days(own, its_log := ReadLog(log.strict, reworded=log.reworded)), its_log

    if not inputs.loops:
        read_days(inputs, log)  # which says so
    roads = read_by_road(inputs, read, log)
    period_s, kept = statistics.mode(each.period_s for each in roads.values()), dict[str | None, Days]()
    counts = Counter(station.name for each in roads.values() for station in each.stations)
    for name, days in roads.items():
        if days.period_s == period_s:
            sample = replace(days.sample, loops=named_apart(days.sample.loops, name, counts))
            kept[name] = replace(days, stations=named_apart(days.stations, name, counts), sample=sample)
        else:
            log.note(f"Left out the road {name}: its readings cover {days.period_s} s, and most roads' {period_s} s.")
    return kept


class _Gathering:
    def __init__(self) -> None:
        self.period_s, self._dropped = 0, set[int]()
        self._grids: dict[int, dict[tuple[str, str], Array]] = defaultdict(dict)  # by day, then kind and name
        self._stations: dict[tuple[str, str], Series] = {}
        self._samples: list[tuple[float, Observed]] = []

    def add(self, part: Observed) -> None:
        windows_s = [np.median(each.end_s - each.start_s) for each in part.loops]
        self.period_s = self.period_s or next((each for each in _PERIODS_S if each >= np.median(windows_s) - 1), DAY_S)
        self._clock = Clock.of_data(part)
        for kind, group in ({_MAIN: part.loops} | dict(part.ramps)).items():
            for series in group:
                self._add_series(kind, series)
        for day in sorted(day for day in self._grids if self._has_main_line(day))[:-MOST_DAYS]:
            self._dropped.add(day)
            del self._grids[day]
        if part.loops:
            self._samples = sorted([*self._samples, *self._by_day(part)], key=lambda each: each[0])[-_SAMPLE_DAYS:]

    def _add_series(self, kind: str, series: Series) -> None:
        key, periods = (kind, series.name), DAY_S // self.period_s
        longest = series.only(np.argmax(series.end_s - series.start_s, keepdims=True))
        self._stations[key] = max(longest, self._stations.get(key, longest), key=lambda s: s.end_s[0] - s.start_s[0])
        cell = period_of(self._clock.local_s(series.end_s - 1) + 1, self.period_s)  # the clocks may change at its end
        readings = series.speed_m_s(), series.readings.get("flow", np.full(len(cell), np.nan))
        for day in np.unique(cell // periods)[-MOST_DAYS - 1 :].tolist():
            rows = cell // periods == day
            new = np.array([cell_means(cell[rows] % periods, each[rows], periods) for each in readings], np.float32)
            self._grids[day][key] = np.where(np.isnan(new), self._grids[day].get(key, new), new)

    def _has_main_line(self, day: int) -> bool:
        return any(kind == _MAIN and np.isfinite(grid[0]).any() for (kind, _), grid in self._grids[day].items())

    def has_speeds(self) -> bool:
        return any(map(self._has_main_line, self._grids))

    def _by_day(self, part: Observed) -> Iterator[tuple[float, Observed]]:
        """The days with the most slow readings, and that number. The number of readings settles a tie."""
        speed = np.concatenate([each.speed_m_s() for each in part.loops])
        start_s = np.concatenate([each.start_s for each in part.loops])[known := np.isfinite(speed)]
        if not known.any():
            return
        _, day = np.unique(self._clock.local_s(start_s) // DAY_S, return_inverse=True)
        slow = np.bincount(day, 1e-3 + (speed[known] < _SLOW_SHARE * np.quantile(speed[known], 0.85)))
        for at in np.argsort(slow)[-_SAMPLE_DAYS:]:
            first_s = start_s[day == at].min()
            yield float(slow[at]), replace(part, ramps={}).within(first_s, first_s + DAY_S)

    def days(self, direction: int, log: ReadLog) -> Days:
        numbers, blank = sorted(filter(self._has_main_line, self._grids)), np.full((2, DAY_S // self.period_s), np.nan)
        if self._dropped:
            log.note(f"Only the latest {MOST_DAYS} days were used, since traffic changes. --until chooses others.")
        keys = sorted(self._stations, key=lambda key: (direction * self._stations[key].station.position_m, key))
        grids = {key: np.array([self._grids[day].get(key, blank) for day in numbers], np.float32) for key in keys}
        main = [key for key in keys if key[0] == _MAIN and np.isfinite(grids[key][:, 0]).any()]
        if silent := [key[1] for key in keys if key[0] == _MAIN and key not in main]:
            log.note(f"Left out {len(silent)} station(s) that gave no speed on any day: {', '.join(silent[:8])}.")
        speed, flow = np.stack([grids[key] for key in main], axis=-1).swapaxes(0, 1)
        ramps = [Ramp(key[0] == "OR", self._stations[key], grids[key][:, 1]) for key in keys if key[0] != _MAIN]
        sample = _joined(sorted((each for _, each in self._samples), key=Observed.span_s))
        stations = [self._stations[key] for key in main]
        return Days(np.array(numbers), speed, flow, stations, ramps, replace(sample, direction=direction), self._clock)


def _joined(parts: list[Observed]) -> Observed:
    by_name = defaultdict(list)
    for series in (series for part in parts for series in part.loops):
        by_name[series.name].append(series)
    loops = []
    for pieces in by_name.values():
        start_s, end_s = (np.concatenate([getattr(each, name) for each in pieces]) for name in ("start_s", "end_s"))
        readings = {
            name: np.concatenate([each.readings.get(name, np.full(len(each.end_s), np.nan)) for each in pieces])
            for name in sorted({name for each in pieces for name in each.readings})
        }
        whole = replace(pieces[0], start_s=start_s, end_s=end_s, readings=readings)
        loops.append(whole.only(np.unique(end_s, return_index=True)[1]))
    return replace(parts[-1], loops=loops)

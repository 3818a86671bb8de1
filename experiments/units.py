"""How stored figures are put to a reader: in km/h or mph, in clock times and minutes. Tables keep their own units."""

import bisect
import datetime
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.forecast.usual import FIRST_MONDAY_S
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.columns import MILE_M
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.text import times
from roadfuse.sensors.files.text.log import Understood
from roadfuse.sensors.files.text.times import DAY_S, time_zone

MPH = 0.44704
_WEEK_S, _WEEKS_OF_CHANGES = 7 * DAY_S, 20 * 52


class Unit(NamedTuple):
    label: str
    size: float  # in the stored unit

    def text(self, stored: float, digits: int = 1) -> str:
        return f"{stored / self.size:,.{digits}f} {self.label}"


class Units(NamedTuple):
    speed: Unit
    length: Unit
    density: Unit
    marker: str  # what a position is called

    def of(self, quantity: str) -> Unit:
        """For a column such as `speed_m_s`."""
        return {"speed": self.speed, "density": self.density}.get(quantity.partition("_")[0], Unit("veh/h", 1))

    def place(self, position_m: float) -> str:
        return f"{self.marker} {position_m / self.length.size:.1f}"


SYSTEMS = {
    "metric": Units(Unit("km/h", 1 / 3.6), Unit("km", 1000), Unit("veh/km", 1), "km"),
    "us": Units(Unit("mph", MPH), Unit("mi", MILE_M), Unit("veh/mi", 1000 / MILE_M), "postmile"),
}


def chosen(name: str | None) -> str | None:
    if name is not None and str(name).lower() not in SYSTEMS:
        raise InputError(f"--units is {name!r}. Choose metric or us.")
    return name and name.lower()


def units_of(summary: Mapping[str, Any]) -> Units:
    return SYSTEMS[summary.get("units", "metric")]


def system_of(files: Iterable[Understood]) -> str:
    """The one that the files' own columns are in."""
    used = {unit for file in files for _, unit in file.columns.values()}
    return "us" if used & {"mph", "mi", "ft", "ft/s", "veh/mi"} else "metric"


@dataclass(frozen=True)
class Clock:
    """Seconds as the time of day. `dated` seconds count from 1970, and are shown in `zone`."""

    dated: bool = False
    zone: str | None = None

    @staticmethod
    def of(summary: Mapping[str, Any]) -> "Clock":
        return Clock(summary.get("dated", False), summary.get("timezone"))

    @staticmethod
    def of_data(observed: Observed) -> "Clock":
        return Clock(observed.clock is not times.TimeKind.OWN, observed.zone)

    def stamp(self, time_s: Array) -> pa.Array | None:
        """As timestamps, if the seconds are dated."""
        return pa.array(np.round(time_s * 1000).astype(np.int64), pa.timestamp("ms", self.zone)) if self.dated else None

    def with_span(self, table: pa.Table) -> pa.Table:
        """With `start_s` and `end_s` also as timestamps, if they are dated."""
        for name in ("start", "end") if self.dated else ():
            table = table.append_column(name, self.stamp(table[f"{name}_s"].to_numpy()))
        return table

    def moment(self, seconds: float) -> datetime.datetime:
        since_1970 = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(seconds=seconds)
        return since_1970.astimezone(time_zone(self.zone or "UTC"))

    def offset_s(self, seconds: float) -> float:
        return (self.moment(seconds).utcoffset() or datetime.timedelta()).total_seconds()

    def local_s(self, seconds: Array) -> Array:
        """On the clock of the zone, as if that were UTC. Seconds with no date count from a Monday's start."""
        if not self.dated or not self.zone:
            return seconds + FIRST_MONDAY_S * (not self.dated)
        quarters, quarter = np.unique(seconds // 900, return_inverse=True)
        return seconds + np.array([self.offset_s(900 * each) for each in quarters.tolist()])[quarter]

    def changes(self, start_s: float) -> list[tuple[float, float]]:
        """Each later change of the clocks, for decades: its time, and how far they have then moved since `start_s`."""
        if not self.dated or not self.zone:
            return []
        found, first_s = [], start_s // 60 * 60
        for week_s in (first_s + _WEEK_S * week for week in range(_WEEKS_OF_CHANGES)):
            if (after_s := self.offset_s(week_s + _WEEK_S)) != self.offset_s(week_s):
                minutes = range(int(week_s), int(week_s) + _WEEK_S + 1, 60)
                at_s = minutes[bisect.bisect_left(minutes, True, key=lambda each: self.offset_s(each) == after_s)]
                found.append((float(at_s), after_s - self.offset_s(start_s)))
        return found

    def day_start_s(self, time_s: float) -> float:
        """The midnight before, from which a scenario's profiles count. Times with no date count from 0."""
        return self.midnight_s(time_s) if self.dated else 0

    def midnight_s(self, seconds: float) -> float:
        """The start of the day that holds this moment."""
        return self.moment(seconds).replace(hour=0, minute=0, second=0, microsecond=0).timestamp()

    def text(self, seconds: float, with_day: bool = True) -> str:
        day = f"{self.moment(seconds):%Y-%m-%d} " if self.dated else f"day {seconds // DAY_S + 1:.0f} "
        return day * (with_day and (self.dated or not 0 <= seconds < DAY_S)) + f"{self.moment(seconds):%H:%M}"


def duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    if minutes >= 120:
        return f"{minutes // 60} h {minutes % 60} min" if minutes % 60 else f"{minutes // 60} h"
    return f"{minutes} min" if minutes >= 10 else f"{seconds / 60:.1f} min"

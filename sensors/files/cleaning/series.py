"""A loop station and its readings."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from roadfuse.fusion.numerics.arrays import Array


@dataclass(frozen=True)
class Station:
    """Where a loop stands, and what it covers. A number that is not known is NaN."""

    position_m: float
    x: float
    y: float
    lanes: float
    freeway: str = ""
    heading: str = ""  # N, S, E or W
    site: str | None = None  # for a detector on one lane: its station's name, or empty if only its place tells
    order: float = np.nan  # along the travel
    length_m: float = np.nan  # of a segment
    occupied_veh_km: float = np.nan  # the density that full occupancy stands for
    lane: str = field(default="", repr=False)  # of a detector

    @property
    def road(self) -> str:
        return f"{self.freeway} {self.heading}".strip()

    @property
    def has_only_coordinates(self) -> bool:
        return bool(np.isnan(self.position_m) and np.isfinite([self.x, self.y]).all())


@dataclass(frozen=True)
class Series:
    """One station's readings in time order, NaN where missing: flow (veh/h), speed (m/s), density (veh/km) and
    occupancy (a share), over all its lanes.
    """

    name: str
    station: Station
    start_s: Array
    end_s: Array
    readings: dict[str, Array]
    lane_names: tuple[str, ...] = ()  # those that were added up
    dead_lanes: tuple[str, ...] = ()
    two_speeds: Array = field(default_factory=lambda: np.empty((4, 0)))  # see `lanes.two_speeds`

    def values(self, name: str) -> Array:
        """The readings of one quantity: all NaN if the station has none."""
        return self.readings.get(name, np.full(len(self.end_s), np.nan))

    def speed_m_s(self) -> Array:
        """The measured speeds, or else flow over density."""
        density = self.values("density")
        return self.readings.get("speed", self.values("flow") / np.where(density > 0, density, np.nan) / 3.6)

    def only(self, rows: Array) -> "Series":
        readings = {name: values[rows] for name, values in self.readings.items()}
        return replace(self, start_s=self.start_s[rows], end_s=self.end_s[rows], readings=readings)

    def within(self, first_s: float, last_s: float) -> "Series":
        return self.only((self.start_s >= first_s) & (self.end_s <= last_s))


def by_position(loops: Iterable[Series]) -> list[Series]:
    return sorted(loops, key=lambda series: series.station.position_m)

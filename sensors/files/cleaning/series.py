"""A loop station and its readings."""

from dataclasses import dataclass, field, replace

import numpy as np

from roadfuse.fusion.numerics.arrays import Array


@dataclass(frozen=True)
class Station:
    """NaN where it is not known."""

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

    def speed_m_s(self) -> Array:
        """As measured, or else flow over density."""
        unknown = np.full(len(self.end_s), np.nan)
        flow, density = self.readings.get("flow", unknown), self.readings.get("density", unknown)
        return self.readings.get("speed", flow / np.where(density > 0, density, np.nan) / 3.6)

    def only(self, rows: Array) -> "Series":
        readings = {name: values[rows] for name, values in self.readings.items()}
        return replace(self, start_s=self.start_s[rows], end_s=self.end_s[rows], readings=readings)

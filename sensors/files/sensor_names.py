"""Sensors' names on a network. A name that is on several roads is a sensor of its own on each, called `name (road)`."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa

from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.inputs import Observed


def with_road(name: str, road: str) -> str:
    return f"{name} ({road})"


def named_apart(loops: Sequence[Series], road: str, roads_by_name: Counter[str]) -> list[Series]:
    """One road's stations. `roads_by_name` counts the roads that have each name."""
    return [replace(each, name=_distinct(each.name, road, roads_by_name)) for each in loops]


def with_distinct_names(roads: Mapping[str, Observed]) -> dict[str, Observed]:
    """Each road's readings, with no name of a station or device that another road has."""
    stations = Counter(series.name for each in roads.values() for series in each.loops)
    devices = Counter(
        name for each in roads.values() for name in each.fixes.names.take(np.unique(each.fixes.device)).to_pylist()
    )
    distinct = {}
    for road, each in roads.items():
        names = pa.array([_distinct(name, road, devices) for name in each.fixes.names.to_pylist()], pa.string())
        loops, fixes = named_apart(each.loops, road, stations), replace(each.fixes, names=names)
        distinct[road] = replace(each, loops=loops, fixes=fixes)
    return distinct


def _distinct(name: str, road: str, roads_by_name: Counter[str]) -> str:
    return with_road(name, road) if roads_by_name[name] > 1 else name


class KnownStation(Protocol):
    """A station as a scenario lists it."""

    name: str
    road: str | None
    position_m: float
    interval_s: float
    occupied_veh_km: float
    lanes: float
    lane_names: list[str]
    dead_lanes: list[str]


@dataclass(frozen=True)
class KnownStations:
    """A scenario's stations. `road_like` gives the scenario's name of a road that a file names, if it has that road."""

    by_name: Mapping[str, KnownStation]
    road_like: Callable[[str], str | None]

    def named(self, name: str, road: str) -> KnownStation | None:
        """The station that a file calls `name`, on the `road` that the file gives, which may be empty."""
        for each in (with_road(name, road), with_road(name, self.road_like(road) or road), name):
            if (station := self.by_name.get(each)) and self._may_be_on(station, road):
                return station
        return None

    def _may_be_on(self, station: KnownStation, road: str) -> bool:
        """A file may give only the freeway or only the direction, and leave the rest to a station table."""
        if not road or not station.road:
            return True
        return self.road_like(road) == station.road or road in station.road.rsplit(" ", 1)

"""The line along which coordinates become positions."""

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning import geometry
from roadfuse.sensors.files.cleaning.geometry import CentreLine
from roadfuse.sensors.files.cleaning.physics import check_station_places
from roadfuse.sensors.files.cleaning.series import Series, Station
from roadfuse.sensors.files.formats.rows import Rows
from roadfuse.sensors.files.networks.sumo_network import SumoNetwork
from roadfuse.sensors.files.text.log import ReadLog

_REACH_M, _REACH_OF_STATIONS_M = 50.0, 200.0  # a line through stations cuts the bends
_BEYOND_ROUTE_M = 1000.0


class Axis:
    """The centre line, made when coordinates first need one. `marks` are the stations' x, y and position.

    `runs` is the direction of travel along it, if its source says.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        path: Path | None,
        network: SumoNetwork | None,
        reach_m: float | None,
        log: ReadLog,
    ) -> None:
        marks = np.array([(s.x, s.y, s.position_m, s.order) for s in stations]).reshape(-1, 4)
        placed = marks[np.isfinite(marks[:, :2]).all(axis=1)]
        self.marks, self._order, self.runs = placed[:, :3], placed[:, 3], 0
        self._network, self._reach_m, self._log = network, reach_m, log
        self.drawn = geometry.read_centre_line(path, reach_m or _REACH_M) if path else None
        if self.drawn:
            self.drawn.follow(*self.marks.T)
            if len(self.marks) < 2 and np.isfinite(marks[:, 2]).any():
                log.note(
                    "The stations have no coordinates, so their positions are taken as measured from the centre "
                    "line's start."
                )
        self._line = self.drawn
        check_station_places(self.marks, log)

    def line(self, x: Array, y: Array, path: Path) -> CentreLine:
        self._line = self._line or self._derived(x, y, path)
        return self._line

    def known_line(self) -> CentreLine | None:
        """The line to draw the road by: the one in use, or else one through the stations' coordinates."""
        if not self._line and len(self.marks) >= 2:
            with contextlib.suppress(InputError):
                return geometry.through_stations(self.marks, self._order, _REACH_OF_STATIONS_M)
        return self._line

    def _derived(self, x: Array, y: Array, path: Path) -> CentreLine:
        route = self._network.route(self.marks[:, :2]) if self._network else None
        straight = route is None or np.ptp(route[:, 1]) < _REACH_M / 2
        if (
            straight
            and np.isnan(self.marks[:, 2]).all()
            and (line := geometry.along_x(x, y, self._reach_m or _REACH_M / 2))
        ):
            self._log.note(f"{path}: the road lies along the x axis, so x is taken as the position.")
            self.runs = 0 if route is None else int(np.sign(route[-1, 0] - route[0, 0]))
        elif route is not None:
            line, self.runs = CentreLine(route, self._reach_m or _REACH_M / 2, _BEYOND_ROUTE_M), 1
        elif len(self.marks) >= 2:
            line = geometry.through_stations(self.marks, self._order, self._reach_m or _REACH_OF_STATIONS_M)
            self.runs = int(np.isnan(self.marks[:, 2]).any() and np.isfinite(self._order).all())
        elif len(self.marks):
            raise InputError(
                f"{path}: one station or segment is too few to lay out a road by. Give two or more, or add "
                "--centre-line FILE."
            )
        else:
            raise InputError(
                f"{path}: its coordinates need a road. Add --centre-line FILE, or --stations FILE with coordinates."
            )
        line.convert = self._network.from_degrees() if self._network else None
        return line

    def line_for(self, rows: Rows) -> CentreLine | None:
        """The line to match these fixes to, or None if their own positions are on the same axis as the stations'."""
        chosen = "position" in rows.layout.given or not (self.drawn or np.isnan(self.marks[:, 2]).any())
        return None if "position" in rows and chosen else self.line(rows["x"], rows["y"], rows.path)

    def placed(self, loops: list[Series], path: Path) -> list[Series]:
        placed = []
        for series in loops:
            station = series.station
            if station.has_only_coordinates:
                station = self.line(self.marks[:, 0], self.marks[:, 1], path).placed(station)
            if np.isnan(station.position_m):
                self._log.note(f"Left out station {series.name}, which is off the road or has no place.")
            else:
                placed.append(replace(series, station=station))
        return placed

"""Matching coordinates to a centre line."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.text.decoding import read_text

_CHUNK = 200_000
_DEGREES_ACROSS = 8.0  # no corridor spans more, and none in metres spans less
_BEYOND_STATIONS_M = 1000.0


class CentreLine:
    """`points` are `[n, 2]`: longitude and latitude, or metres on a plane. Positions count from the first of them,
    or follow stations whose positions are known. Beyond its ends the line goes straight on for `beyond_m`.
    """

    def __init__(self, points: Array, reach_m: float, beyond_m: float = 0.0) -> None:
        degrees = (np.abs(points) <= [180, 90]).all() and np.ptp(points, axis=0).max() < _DEGREES_ACROSS
        self._project = (
            pyproj.Proj(proj="aeqd", lon_0=points[0, 0], lat_0=points[0, 1], ellps="WGS84") if degrees else None
        )
        plane = self._plane(*points.T)
        plane = plane[np.append(True, np.hypot(*np.diff(plane, axis=0).T) > 1)]
        if len(plane) < 2:
            raise InputError("A centre line needs two places or more. Give one with --centre-line FILE.geojson.")
        outwards = plane[[0, -1]] - plane[[1, -2]]
        self._margin_m = beyond_m + 1
        ends = plane[[0, -1]] + self._margin_m * outwards / np.hypot(*outwards.T)[:, None]
        self._line, self.reach_m = shapely.LineString([ends[0], *plane, ends[1]]), reach_m
        self._marks = self._shifts = np.zeros(1)
        self._sign = 1

    def _plane(self, x: Array, y: Array) -> Array:
        return np.column_stack(self._project(x, y) if self._project else (x, y))

    def follow(self, x: Array, y: Array, position_m: Array) -> None:
        """Take the stations' positions as the axis, in proportion between them."""
        along = self.locate(x, y)
        if (known := np.isfinite(along) & np.isfinite(position_m)).sum() >= 2:
            order = np.argsort(along[known])
            along, position_m = along[known][order], position_m[known][order]
            self._sign = 1 if position_m[-1] >= position_m[0] else -1
            self._marks, self._shifts = along, position_m - self._sign * along

    @property
    def runs(self) -> int:
        """Whether positions rise (1) or fall (-1) along the line as it was drawn."""
        return self._sign

    def locate(self, x: Array, y: Array) -> Array:
        """The position of each point, or NaN if it is off the road."""
        along = np.full(len(x), np.nan)
        for at in range(0, len(x), _CHUNK):
            plane = self._plane(x[at : at + _CHUNK], y[at : at + _CHUNK])
            rows = np.flatnonzero(np.isfinite(plane).all(axis=1))
            points = shapely.points(plane[rows])
            found = shapely.line_locate_point(self._line, points)
            near = (
                (shapely.distance(self._line, points) <= self.reach_m)
                & (found > 0)
                & (found < self._line.length - 1e-6)
            )
            along[at + rows[near]] = found[near] - self._margin_m
        return self._sign * along + np.interp(along, self._marks, self._shifts)


def through_stations(marks: Array, reach_m: float) -> CentreLine:
    """`marks` are x, y and position. Without positions, their order is along the axis on which they spread most."""
    points = marks[:, :2]
    order = marks[:, 2] if np.isfinite(marks).all() else points[:, np.ptp(points, axis=0).argmax()]
    line = CentreLine(points[np.argsort(order, kind="stable")], reach_m, _BEYOND_STATIONS_M)
    line.follow(*marks.T)
    return line


def along_x(x: Array, y: Array, reach_m: float) -> CentreLine | None:
    """For a road drawn straight along the x axis of a plane, as simulated ones often are. Positions are then x."""
    known = np.isfinite(x) & np.isfinite(y)
    if (
        not known.any()
        or np.ptp(x[known]) < 100
        or np.mean(np.abs(y[known] - (middle := np.median(y[known]))) < 20) < 0.7
    ):
        return None
    ends = np.array([[x[known].min(), middle], [x[known].max(), middle]])
    line = CentreLine(ends, reach_m, _BEYOND_STATIONS_M)
    line.follow(ends[:, 0], ends[:, 1], ends[:, 0])
    return line


def _lines(item: Any) -> list[Any]:
    if item.get("type") == "LineString":
        return [item["coordinates"]]
    if item.get("type") == "MultiLineString":
        return list(item["coordinates"])
    inner = [*item.get("features", []), *item.get("geometries", []), item.get("geometry")]
    return [line for each in inner if each for line in _lines(each)]


def read_centre_line(path: Path, reach_m: float) -> CentreLine:
    try:
        pieces = [np.array([point[:2] for point in line], float) for line in _lines(json.loads(read_text(path)))]
        line = shapely.line_merge(shapely.MultiLineString(list(map(np.asarray_chkfinite, pieces))), directed=True)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Export it again as GeoJSON."
        ) from None
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError):
        raise InputError(f"{path}: not GeoJSON with a LineString. Export the road's centre line as one.") from None
    if line.geom_type != "LineString":
        raise InputError(
            f"{path}: it holds {len(line.geoms)} separate lines. Give one, or pieces that join end to start."
        )
    return CentreLine(np.array(line.coords), reach_m)

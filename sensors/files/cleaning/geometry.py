"""Matching coordinates to a centre line."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import shapely

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.series import Station
from roadfuse.sensors.files.formats.centre_lines import read_lines
from roadfuse.sensors.files.text.places import DEGREES, Conversion

_JOINED_M = 25.0  # pieces of a line whose ends are this close
_SHARPEST_TURN = -0.3  # the cosine, at a station, beyond which their order is in doubt
_CHUNK, _OUTLINE_POINTS = 200_000, 200
_DEGREE_M = 111_200.0
_DEGREES_ACROSS = 8.0  # no corridor spans more, and none in metres spans less
_BEYOND_STATIONS_M = 1000.0


def are_degrees(x: Array, y: Array) -> bool:
    """Whether most of them are longitudes and latitudes."""
    sample = np.array([each[:: 1 + len(x) // _CHUNK] for each in (x, y)])
    known = sample[:, np.isfinite(sample).all(axis=0)]
    low, high = np.quantile(known, [0.02, 0.98], axis=1) if known.size else np.full((2, 2), np.inf)
    return bool((np.abs([low, high]) <= [180, 90]).all() and (high - low).max() < _DEGREES_ACROSS)


def metres_between(x: Array, y: Array) -> Array:
    """From each point to the next, in a straight line."""
    return np.asarray(np.hypot(*np.diff(on_plane(x, y), axis=0).T))


def on_plane(x: Array, y: Array) -> Array:
    """`[n, 2]` in metres, closely enough to compare distances by."""
    if not are_degrees(x, y):
        return np.column_stack([x, y])
    return np.column_stack([x * np.cos(np.radians(np.nanmedian(y))), y]) * _DEGREE_M


class CentreLine:
    """`points` are `[n, 2]`: longitude and latitude, or metres on a plane. Positions count from the first of them,
    or follow stations whose positions are known. Beyond its ends the line goes straight on for `beyond_m`.
    `convert` takes coordinates of the other kind to its own.
    """

    def __init__(self, points: Array, reach_m: float, beyond_m: float = 0.0, convert: Conversion | None = None) -> None:
        self._points, self.degrees, self.convert = points, are_degrees(*points.T), convert
        self._project = (
            pyproj.Proj(proj="aeqd", lon_0=points[0, 0], lat_0=points[0, 1], ellps="WGS84") if self.degrees else None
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
        self.runs = 1  # whether positions rise (1) or fall (-1) along the line as it was drawn

    def stored(self) -> dict[str, Any]:
        """All that it is made from, as plain numbers and text."""
        made = {"x": self._points[:, 0].tolist(), "y": self._points[:, 1].tolist(), "reach_m": self.reach_m}
        made |= {"beyond_m": self._margin_m - 1} | ({"conversion": list(self.convert)} if self.convert else {})
        return made | {"marks_m": self._marks.tolist(), "shifts_m": self._shifts.tolist(), "sign": self.runs}

    @staticmethod
    def restored(stored: Mapping[str, Any]) -> "CentreLine":
        convert = Conversion(*stored["conversion"]) if "conversion" in stored else None
        points = np.column_stack([stored["x"], stored["y"]]).astype(float)
        line = CentreLine(points, float(stored["reach_m"]), float(stored["beyond_m"]), convert)
        line._marks, line._shifts = np.array([stored["marks_m"], stored["shifts_m"]], float)
        line.runs = int(stored["sign"])
        return line

    def turns_back(self) -> bool:
        legs = np.diff(shapely.get_coordinates(self._line), axis=0)
        lengths = np.hypot(*legs.T)
        turning = (legs[1:] * legs[:-1]).sum(axis=1) < _SHARPEST_TURN * lengths[1:] * lengths[:-1]
        return bool((turning & (np.minimum(lengths[1:], lengths[:-1]) > 2 * self.reach_m)).any())

    def _plane(self, x: Array, y: Array) -> Array:
        return np.column_stack(self._project(x, y) if self._project else (x, y))

    def follow(self, x: Array, y: Array, position_m: Array) -> None:
        """Take the stations' positions as the axis, in proportion between them."""
        along = self.locate(x, y)
        if (known := np.isfinite(along) & np.isfinite(position_m)).sum() >= 2:
            order = np.argsort(along[known])
            along, position_m = along[known][order], position_m[known][order]
            self.runs = 1 if position_m[-1] >= position_m[0] else -1
            self._marks, self._shifts = along, position_m - self.runs * along

    def placed(self, station: Station) -> Station:
        """The station with the position of its coordinates."""
        return replace(station, position_m=float(self.locate(np.array([station.x]), np.array([station.y]))[0]))

    def outline(self, low_m: float, high_m: float) -> Array:
        """`[3, n]`: positions at even steps between those, and where they lie on a plane, in metres east and north."""
        along = np.linspace(0, self._line.length, _CHUNK // 10) - self._margin_m
        positions = self.runs * along + np.interp(along, self._marks, self._shifts)
        wanted = np.linspace(low_m, high_m, _OUTLINE_POINTS)
        at = np.interp(self.runs * wanted, np.maximum.accumulate(self.runs * positions), along) + self._margin_m
        return np.vstack([wanted, shapely.get_coordinates(shapely.line_interpolate_point(self._line, at)).T])

    def locate(self, x: Array, y: Array) -> Array:
        """The position of each point, or NaN if it is off the road."""
        along = np.full(len(x), np.nan)
        if self.convert and are_degrees(x, y) != self.degrees:
            x, y = self.convert(x, y)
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
        return self.runs * along + np.interp(along, self._marks, self._shifts)


def through_stations(marks: Array, order: Array, reach_m: float) -> CentreLine:
    """`marks` are x, y and position. Without positions or an `order`, they run along the axis on which they spread
    most.
    """
    points, widest = marks[:, :2], marks[:, np.ptp(marks[:, :2], axis=0).argmax()]
    key = next(each for each in (marks[:, 2], order, widest) if np.isfinite(each).all())
    line = CentreLine(points[np.argsort(key, kind="stable")], reach_m, _BEYOND_STATIONS_M)
    if key is widest and line.turns_back():
        raise InputError(
            "The stations' coordinates do not show their order: the road turns back, or they are on several. Add "
            "--centre-line FILE.geojson."
        )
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


def read_centre_line(path: Path, reach_m: float) -> CentreLine:
    """A line that names its coordinate system is taken to degrees, and so are fixes that are on its projection too."""
    pieces, system = read_lines(path)
    try:
        convert = Conversion(system, DEGREES) if system else None
        points = _joined(path, [np.column_stack(convert(*piece.T)) if convert else piece for piece in pieces])
        return CentreLine(points, reach_m, convert=convert if system and pyproj.CRS(system).is_projected else None)
    except InputError:
        raise
    except (TypeError, ValueError, pyproj.exceptions.ProjError):
        raise InputError(
            f"{path}: its coordinates do not fit the system {system!r:.80}. Export it in WGS 84."
        ) from None


def _joined(path: Path, pieces: list[Array]) -> Array:
    """Join pieces that come in any order and direction. The line runs the way that most of it is drawn."""
    degrees = are_degrees(*np.vstack(pieces).T)
    scale = np.array([np.cos(np.radians(pieces[0][0, 1])), 1]) * _DEGREE_M if degrees else np.ones(2)
    line, left, forwards = pieces[0], pieces[1:], len(pieces[0]) - 1
    while left:
        ends = np.array([piece[[0, -1]] for piece in left])
        gaps = np.linalg.norm((ends[None] - line[[-1, 0]][:, None, None]) * scale, axis=-1)
        at_start, number, its_end = np.unravel_index(gaps.argmin(), gaps.shape)
        if gaps.min() > _JOINED_M:
            raise InputError(
                f"{path}: it holds separate lines, {gaps.min():,.0f} m apart. Give one, or pieces that join with no "
                "branch."
            )
        piece, as_drawn = left.pop(number), at_start == its_end
        forwards += (len(piece) - 1) * (1 if as_drawn else -1)
        piece = piece if as_drawn else piece[::-1]
        line = np.vstack([piece[:-1], line] if at_start else [line, piece[1:]])
    return np.asarray_chkfinite(line if forwards >= 0 else line[::-1])

"""Checks on a file's names, times and places: missing ones, clock changes, and strays far from all the rest."""

import numpy as np
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.formats.rows import TIMES, Hints, Rows
from roadfuse.sensors.recorded.text import times
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.times import Clock

_TIME_GAP_S, _PLACE_GAP_M = 6 * 3600.0, 10_000.0
_LAST_S = 7.3e9  # the year 2200


def strays(values: Array, gap: float) -> Array:
    """Marks the clusters, a `gap` from all else, that hold under a hundredth as much as the largest, or a lone
    value.
    """
    bins = np.floor(values / gap)
    occupied, counts = np.unique(bins, return_counts=True)
    cluster = np.cumsum(np.diff(occupied, prepend=occupied[:1]) > 1)
    sizes = np.bincount(cluster, counts)
    small = (sizes < sizes.max(initial=0) / 100) | ((sizes == 1) & (sizes.max(initial=0) >= 5))
    return np.isin(bins, occupied[small[cluster]]) if small.any() else np.zeros(len(values), bool)


def screen_names(rows: Rows, sensor: str, log: ReadLog) -> None:
    for pattern, why in (
        ("^$", f"the {sensor} is missing"),
        (r"(?i)^(grand )?(totals?|sum):?$", "it is a row of totals"),
    ):
        rows.skip(np.asarray(pc.match_substring_regex(rows.names[sensor], pattern))[rows[sensor]], why, log)


def screen_times(rows: Rows, sensor: str, hints: Hints, log: ReadLog) -> None:
    for role in (role for role in TIMES if role in rows):
        name = rows.columns[role][0].name
        rows.skip(~(np.abs(rows[role]) < _LAST_S), f"{name} is not a time", log)
        rows.skip(strays(rows[role], _TIME_GAP_S), f"{name} is far from the other times", log)
    if rows.clock is Clock.LOCAL and hints.timezone and len(rows):
        first, *later = (role for role in TIMES if role in rows)
        who = rows[sensor] if sensor in rows else np.zeros(len(rows), np.int32)
        absolute = times.to_absolute(rows[first], who, hints.timezone)
        for role in later:  # an interval keeps its length, but for the hour that the clock jumped within it
            length = rows[role] - rows[first]
            usual = np.median(length)
            rows.values[role, None] = absolute + np.where(np.abs(length - usual) == 3600, usual, length)
        rows.values[first, None], rows.clock = absolute, Clock.ABSOLUTE
        rows.skip(np.isnan(absolute), "the clocks changed, and its time came twice or never; give it a UTC offset", log)


def screen_places(rows: Rows, log: ReadLog, strays_too: bool = True) -> None:
    """Leaves `position` in metres, and coordinates of either kind as `x` and `y`."""
    if "position" in rows:
        if rows.columns["position"][0].unit is None:
            raise rows.unknown_unit("position")
        name = rows.columns["position"][0].name
        rows.skip(~(np.abs(rows["position"]) < 1e8), f"{name} is missing or out of range", log)
        if strays_too:
            rows.skip(strays(rows["position"], _PLACE_GAP_M), f"{name} is far from the other positions", log)
    for plane, globe in (("x", "longitude"), ("y", "latitude")):
        if globe in rows:
            rows.columns[plane], rows.values[plane, None] = rows.columns.pop(globe), rows.values.pop((globe, None))


def require_rows(rows: Rows, log: ReadLog) -> None:
    if not len(rows):
        first = next(
            (f" Line {row['line']}: {row['problem']}." for row in log.broken if row["file"] == str(rows.path)), ""
        )
        raise InputError(
            f"{rows.path}: no row can be used.{first} Check its columns, or name them with {rows.layout.flag}."
        )

"""Checks on a file's names, times and places: missing ones, clock changes, and strays far from all the rest."""

import numpy as np
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.formats.columns import TIMES
from roadfuse.sensors.recorded.formats.rows import Hints, Rows
from roadfuse.sensors.recorded.text import times
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.times import Clock

_TIME_GAP_S, _PLACE_GAP_M = 6 * 3600.0, 10_000.0
_UNSET_GAP_S, _MOST_UNSET = 366 * 86400.0, 0.5
_ROLLOVER_S = 1024 * 7 * 86400  # a GPS receiver counts weeks in ten bits
_NEAR_MIDNIGHT_S = 3600.0
_RARE, _MOST_SLIPS = 0.3, 50
_LAST_S = 7.3e9  # the year 2200


def strays(values: Array, gap: float, share: float = 0.01) -> Array:
    """Marks the clusters, a `gap` from all else, that hold under that `share` of the largest, or a lone
    value.
    """
    if not len(values) or np.ptp(values) <= gap:
        return np.zeros(len(values), bool)
    bins = np.floor(values / gap)
    occupied, counts = np.unique(bins, return_counts=True)
    cluster = np.cumsum(np.diff(occupied, prepend=occupied[:1]) > 1)
    sizes = np.bincount(cluster, counts)
    small = (sizes < sizes.max(initial=0) * share) | ((sizes == 1) & (sizes.max(initial=0) >= 5))
    return np.isin(bins, occupied[small[cluster]]) if small.any() else np.zeros(len(values), bool)


def screen_names(rows: Rows, sensor: str, log: ReadLog) -> None:
    for pattern, why in (
        ("^$", f"the {sensor} is missing"),
        (
            r"(?i)^(grand |sub ?)?(totals?|totale|sum|summe|somme|gesamt|average|mean|итого|всего|合計|合计|总计):?$",
            "it is a row of totals",
        ),
    ):
        rows.skip(np.asarray(pc.match_substring_regex(rows.names[sensor], pattern))[rows[sensor]], why, log)


def mend_spellings(rows: Rows, log: ReadLog) -> None:
    """A name in just a few rows, which fill the gaps of another station at the same position, is that station."""
    if "position" not in rows or not len(rows):
        return
    time, counts = rows[next(role for role in TIMES if role in rows)], np.bincount(rows["station"])
    for rare in np.flatnonzero((counts > 0) & (counts < _RARE * counts.max()))[:_MOST_SLIPS]:
        mine = rows["station"] == rare
        beside = np.isin(rows["position"], rows["position"][mine]) & ~mine
        others = np.unique(rows["station"][beside])
        if len(others) == 1 and counts[others[0]] > counts[rare] and not np.isin(time[mine], time[beside]).any():
            rows.values["station", None] = np.where(mine, others[0], rows["station"])
            slip, name = (rows.names["station"][int(each)].as_py() for each in (rare, others[0]))
            log.note(f"{rows.path}: took station {slip!r} as {name!r}, whose position it has and whose gaps it fills.")


def screen_times(rows: Rows, sensor: str, hints: Hints, log: ReadLog) -> None:
    for role in (role for role in TIMES if role in rows):
        name = rows.columns[role][0].name
        rows.skip(~(np.abs(rows[role]) < _LAST_S), f"{name} is not a time", log)
        _mend_rollover(rows, role, log)
        rows.skip(
            strays(rows[role], _UNSET_GAP_S, _MOST_UNSET), f"{name} is years from the other times: an unset clock", log
        )
    if rows.of_day and len(rows):
        _run_past_midnight(rows, log)
    for role in (role for role in TIMES if role in rows):
        rows.skip(strays(rows[role], _TIME_GAP_S), f"{rows.heading(role)} is far from the other times", log)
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


def _mend_rollover(rows: Rows, role: str, log: ReadLog) -> None:
    """Times that are just one turn of the GPS week behind the latest ones."""
    if len(rows) and np.ptp(rows[role]) > _ROLLOVER_S / 2:
        late = rows[role][rows[role] > np.quantile(rows[role], 0.99) - _UNSET_GAP_S]
        moved = rows[role] + _ROLLOVER_S
        if (behind := (moved > late.min() - times.DAY_S) & (moved < late.max() + times.DAY_S)).any():
            rows.values[role, None] = np.where(behind, moved, rows[role])
            log.note(
                f"{rows.path}: {behind.sum():,} times are 1,024 weeks behind, as after a GPS week rollover, and were "
                "moved on."
            )


def _run_past_midnight(rows: Rows, log: ReadLog) -> None:
    """Times of day that go up to midnight and on from it, with hours of nothing between, are of one night."""
    first, *later = (role for role in TIMES if role in rows)
    clock = np.unique(rows[first])
    gaps = np.diff(clock, prepend=clock[0])
    if gaps.max() >= _TIME_GAP_S and 0 < clock[0] + times.DAY_S - clock[-1] <= _NEAR_MIDNIGHT_S:
        rows.values[first, None] = rows[first] + times.DAY_S * (rows[first] < clock[gaps.argmax()])
        log.note(
            f"{rows.path}: its times have no date and run through midnight, so the early ones are taken as the next "
            "day's."
        )
    for role in later:
        rows.values[role, None] = rows[role] + times.DAY_S * (rows[role] < rows[first] - times.DAY_S / 2)


def screen_places(rows: Rows, log: ReadLog, strays_too: bool = True) -> None:
    """Leaves `position` in metres, and coordinates of either kind as `x` and `y`."""
    if "position" in rows:
        if rows.columns["position"][0].unit is None:
            raise rows.unknown_unit("position")
        name = rows.columns["position"][0].name
        if "station" in rows and np.isnan(rows["position"]).any():  # its station's other rows may say
            known = np.full(len(rows.names["station"]), np.nan)
            np.fmax.at(known, rows["station"], rows["position"])
            rows.values["position", None] = np.where(
                np.isnan(rows["position"]), known[rows["station"]], rows["position"]
            )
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

"""Checks on a file's names, times and places: missing ones, clock changes, and strays far from all the rest."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.columns import TIMES
from roadfuse.sensors.files.formats.rows import Hints, Rows
from roadfuse.sensors.files.formats.unread import MAIN_LINE, OFF_THE_MAIN_LINE, PARTS
from roadfuse.sensors.files.text import times
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.times import TimeKind

REPEAT = "repeat"
_MAY_DIFFER = (
    "The two clocks may differ by hours, and then the forecasts are for the wrong time of day. Say where the road is, "
    "as in --timezone America/Denver."
)
_OTHER_CLOCK = {  # by the times that a road was learned from
    TimeKind.LOCAL: f"The road was learned from local times with no zone, and these times have a zone. {_MAY_DIFFER}",
    TimeKind.ABSOLUTE: f"The road was learned in UTC, and these dates have no zone. {_MAY_DIFFER}",
}
_TIME_GAP_S, _PLACE_GAP_M = 6 * 3600.0, 10_000.0
_UNSET_GAP_S, _MOST_UNSET = 366 * 86400.0, 0.5
_ROLLOVER_S = 1024 * 7 * 86400  # a GPS receiver counts weeks in ten bits
_NEAR_MIDNIGHT_S = 3600.0
_RARE, _MOST_SLIPS = 0.3, 50
_LAST_S = 7.3e9  # the year 2200


def strays(values: Array, gap: float, share: float = 0.01) -> Array:
    """Marks clusters a `gap` from all else that are lone values, or hold under that `share` of the largest cluster."""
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


def skip_non_times(rows: Rows, role: str, log: ReadLog) -> None:
    rows.skip(~(np.abs(rows[role]) < _LAST_S), f"{rows.columns[role][0].name} is not a time", log)


def screen_times(rows: Rows, sensor: str, hints: Hints, log: ReadLog) -> None:
    for role in (role for role in TIMES if role in rows):
        name = rows.columns[role][0].name
        skip_non_times(rows, role, log)
        _mend_rollover(rows, role, log)
        rows.skip(
            strays(rows[role], _UNSET_GAP_S, _MOST_UNSET), f"{name} is years from the other times: an unset clock", log
        )
    if rows.of_day and len(rows):
        _run_past_midnight(rows, log)
    for role in (role for role in TIMES if role in rows):
        rows.skip(strays(rows[role], _TIME_GAP_S), f"{rows.heading(role)} is far from the other times", log)
    localise(rows, rows[sensor] if sensor in rows else np.zeros(len(rows), np.int32), hints, log)
    if rows.clock is TimeKind.LOCAL and sensor == "station" and len(rows):
        _leave_out_repeated_hour(rows, log)


def clocks_may_differ(log: ReadLog) -> bool:
    """Whether the files were noted to be on another kind of clock than a learned road's past days."""
    return any(note in log.notes for note in _OTHER_CLOCK.values())


def localise(rows: Rows, who: Array | None, hints: Hints, log: ReadLog) -> None:
    """Dates with no zone take that of a column, that of their heading, or else the user's.

    Where a time comes twice, the order of each sensor's rows tells which is meant: `who` numbers the sensors. With
    None, the row takes the first, and its `REPEAT` is the wait until the second.
    """
    first, *later = (role for role in TIMES if role in rows)
    if hints.learned_on and rows.clock is not TimeKind.OWN:
        zoned = rows.clock is TimeKind.ABSOLUTE or "zone" in rows or _heading_zone(rows, first, hints)
        if hints.learned_on is not (TimeKind.ABSOLUTE if zoned else TimeKind.LOCAL):
            log.note(_OTHER_CLOCK[hints.learned_on])
    if rows.clock is not TimeKind.LOCAL or not len(rows):
        return
    names, zone = [_heading_zone(rows, first, hints) or hints.timezone or ""], np.zeros(len(rows), np.int32)
    if "zone" in rows:
        names, zone = [name or names[0] for name in rows.names["zone"].to_pylist()], rows["zone"]
    if not any(names):
        return
    absolute, lengths = np.full(len(rows), np.nan), {role: rows[role] - rows[first] for role in later}
    for code, name in ((code, name) for code, name in enumerate(names) if name):
        own, offset_s = zone == code, _offset_s(name)
        local = rows[first][own]
        if np.isfinite(offset_s):
            absolute[own] = local - offset_s
            continue
        early, late = times.utc_offsets_s(local, name)
        if who is None:
            absolute[own], rows[REPEAT][own] = np.where(early >= late, local - early, np.nan), early - late
        else:
            absolute[own] = times.to_absolute(local, who[own], name)
        for role, length in lengths.items():  # an interval keeps its length, but for the clocks' jump within it
            forward = np.maximum(times.utc_offsets_s(rows[role][own], name)[0] - early, 0)
            length[own] += np.where(length[own] <= 0, early - late, -forward)
    for role, length in lengths.items():
        rows.values[role, None] = absolute + length
    rows.values[first, None], rows.clock = absolute, TimeKind.ABSOLUTE
    rows.skip(np.isnan(absolute), "the clocks changed, and its time came twice or never; give it a UTC offset", log)


def _offset_s(zone: str) -> float:
    """A plain number is in hours, minutes or seconds, by its size. NaN for the name of a zone whose clocks change."""
    if re.fullmatch(r"[-+]?\d+(\.\d+)?", zone) and not re.fullmatch(r"[-+][01]\d[0-5]\d", zone):
        return float(zone) * (3600 if abs(float(zone)) <= 14 else 60 if abs(float(zone)) <= 840 else 1)
    return np.nan if times.is_named_zone(zone) else times.fixed_offset_s(zone)


def _heading_zone(rows: Rows, role: str, hints: Hints) -> str | None:
    """`(UTC-07:00) Mountain Time` is the name of a zone with summer time. Without --timezone, such times stay local."""
    heading = " ".join(rows.columns[each][0].name for each in (role, "date") if each in rows)
    found = re.search(r"(?i)(?<![a-z])(?:utc|gmt)(?![a-z]) ?([-+]\d\d?(?::?\d\d)?)?\W*(\w*)", heading.replace("_", " "))
    if not found and re.search("[a-z](UTC|Utc)", heading):
        return "UTC"
    if found and found[1]:
        return f"UTC{found[1]}" if hints.timezone and not found[2] else None
    return "UTC" if found else None


def _leave_out_repeated_hour(rows: Rows, log: ReadLog) -> None:
    """Drop an hour of the night whose rows all come twice, when those before and after it do not."""
    time = rows[next(role for role in ("start", "time", "end") if role in rows)]
    hour = time // 3600
    hours, counts = np.unique(hour[np.flatnonzero(hour % 24 < 5)], return_counts=True)
    for twice in hours[counts >= 1.5 * np.quantile(counts, 0.25, method="lower")] if len(hours) > 1 else ():
        own = hour == twice
        keys = [time[own], *(rows[role][own] for role in ("station", "lane") if role in rows)]
        if np.unique(keys, axis=1).shape[1] <= 0.6 * own.sum():
            log.note(
                f"{rows.path}: the hour from {twice % 24:02.0f}:00 comes twice, as when the clocks go back, and was "
                "left out. To read it, say where the times are local, as in --timezone America/Denver."
            )
            return rows.keep(~own)


def _mend_rollover(rows: Rows, role: str, log: ReadLog) -> None:
    """Move on the times that are just 1,024 weeks behind the latest ones, as after a GPS week rollover."""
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
    on_globe = False
    for plane, globe in (("x", "longitude"), ("y", "latitude")):
        if globe in rows:
            rows.columns[plane], rows.values[plane, None] = rows.columns.pop(globe), rows.values.pop((globe, None))
            on_globe = True
    if on_globe and "x" in rows and "y" in rows:  # 0, 0 is in the Gulf of Guinea, and stands for no place
        rows.values["x", None] = np.where((rows["x"] == 0) & (rows["y"] == 0), np.nan, rows["x"])


def keep_part(rows: Rows, part: str, log: ReadLog) -> list[str]:
    """Keep the rows of the main line, of connectors, or of one kind of ramp. Returns the stations left out."""
    types = rows.names["type"].to_pylist() if "type" in rows else []

    def are(pattern: str) -> Array:
        return np.array([bool(re.fullmatch(pattern, name)) for name in types])[rows["type"]]

    if not types:
        return []
    if part in PARTS:
        kept = are(PARTS[part])
    elif not (kept := are(MAIN_LINE) if "ML" in types else ~are(OFF_THE_MAIN_LINE)).any():
        return []
    names: list[str] = rows.names["station"].take(np.unique(rows["station"][~kept])).to_pylist()
    if names and part not in PARTS and "ML" not in types:
        shown = ", ".join(names[:8]) + (" and more" if len(names) > 8 else "")
        log.note(f"{rows.path}: left out {shown}, whose type is not the main line's.")
    rows.keep(kept)
    return names


def spelt_alike(names: Collection[str], listed: Collection[str]) -> dict[str, str]:
    """For each name that is not listed, the one that differs from it only in case, spaces, leading zeros or an -ML."""

    def key(name: str) -> str:
        return re.sub(r"(?<!\d)0+(?=\d)|\s|-ml$", "", name.casefold())

    if not listed or not (unknown := [name for name in names if name not in listed]):
        return {}
    keys, own = Counter(map(key, listed)), Counter(map(key, names))
    spelt = {key(name): name for name in listed if keys[key(name)] == own[key(name)] == 1}
    return {name: spelt[key(name)] for name in unknown if key(name) in spelt}


def respell(rows: Rows, listed: Collection[str], log: ReadLog) -> None:
    """A station that the table lacks is the one that is `spelt_alike`."""
    names = rows.names["station"].to_pylist()
    if changes := spelt_alike(names, listed):
        rows.names["station"] = pa.array([changes.get(name, name) for name in names], pa.string())
        log.understanding.detectors |= {name: [other, ""] for name, other in changes.items()}
        log.note_file(
            rows.path, "took station {!r} as the table's {!r}, and others likewise.".format(*min(changes.items()))
        )

"""Loop files, by station or by lane, as one series of readings for each station."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning.joining import Piece, join_stations, station_of_detector
from roadfuse.sensors.recorded.cleaning.missing import without_false_zeros
from roadfuse.sensors.recorded.cleaning.physics import check_loops
from roadfuse.sensors.recorded.cleaning.roads import Selection
from roadfuse.sensors.recorded.cleaning.screening import (
    mend_spellings,
    require_rows,
    screen_names,
    screen_places,
    screen_times,
)
from roadfuse.sensors.recorded.cleaning.series import Series, Station
from roadfuse.sensors.recorded.formats.columns import BY_LANE, COUNT, TIMES, Layout, likely, resolve
from roadfuse.sensors.recorded.formats.opening import open_recorded
from roadfuse.sensors.recorded.formats.reshaping import CELLS, HEADINGS, MATRIX
from roadfuse.sensors.recorded.formats.rows import Hints, Rows, read_rows
from roadfuse.sensors.recorded.stations import PLACE_ROLES, ROAD_ROLES, roads_in, stations_in
from roadfuse.sensors.recorded.text.log import Answer, QuestionError, ReadLog
from roadfuse.sensors.recorded.text.tables import Table
from roadfuse.sensors.recorded.text.times import Clock

_ROLES = ("station", *TIMES, "date", *PLACE_ROLES, *ROAD_ROLES, *BY_LANE, "lane", "lanes", "observed", "travel_time")
_LONGEST_WINDOW_S = 3600.0


def read_loops(
    paths: Sequence[Path],
    given: Mapping[str, str],
    listed: dict[str, Station],
    select: Selection,
    hints: Hints,
    log: ReadLog,
) -> tuple[list[Series], dict[Path, Clock]]:
    clocks, stations, other_units = {}, dict(listed), dict[str, list[Answer]]()
    pieces: dict[str, list[Piece]] = defaultdict(list)
    barred = pa.array([name for name, station in listed.items() if not select.holds(station)], pa.string())
    usual, found = Layout(_ROLES, "--loop-columns", given, elsewhere=BY_LANE * (len(paths) > 1)), set[str]()
    for path in paths:
        table, layout = _opened(path, usual, listed, hints, log)
        rows = read_rows(table, layout, hints, log, lambda names: ~np.asarray(pc.is_in(names, barred)))
        found |= rows.columns.keys()
        if not _keep_one_road(rows, select) and (len(barred) or rows.columns.keys() & set(ROAD_ROLES)):
            continue
        _tidy(rows, bool(listed), hints, log)
        clocks[path] = rows.clock
        if "position" in rows or "x" in rows:
            stations = stations_in(rows) | stations
        _to_known_units(rows, stations, log)
        other_units |= {role: rows.other_units(role) for role in (*BY_LANE, "position") if rows.columns.get(role)}
        _gather(rows, stations, pieces)
    if lacking := [given[role] for role in usual.elsewhere if given.get(role) and role not in found]:
        raise InputError(f"{paths[0]}: no loop file has the column of {lacking[0]!r}. Correct --loop-columns.")
    if unplaced := sorted(pieces.keys() - stations.keys()):
        log.note(f"Left out {len(unplaced)} station(s) that the station table lacks: {', '.join(unplaced[:8])}.")
    chosen = sorted(name for name in pieces if name in stations and select.holds(stations[name]))
    if not chosen:
        roads = ", ".join(sorted({station.road for station in stations.values()} - {""})[:40])
        raise InputError(
            f"{paths[0]}: none of its stations is left. Check --stations, --freeway, --direction and --postmiles."
            + f" The roads are {roads}." * bool(roads)
        )
    select.require_one(paths[0], {(stations[name].freeway, stations[name].heading) for name in chosen})
    loops = without_false_zeros(join_stations({name: pieces[name] for name in chosen}, stations, paths[0], log), log)
    check_loops(loops, paths[0], other_units)
    return loops, clocks


def _opened(path: Path, layout: Layout, listed: Collection[str], hints: Hints, log: ReadLog) -> tuple[Table, Layout]:
    """A file that names no station is the one in the station table that its own name holds."""
    table, layout = open_recorded(path, layout, hints, log)
    if table.format == MATRIX:
        _ask_about_matrix(table, layout, bool(listed))
    elif listed and not resolve(table, layout).keys() & {"station", *PLACE_ROLES}:
        named = [name for name in listed if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", path.stem)]
        if len(longest := [name for name in named if len(name) == max(map(len, named))]) == 1:
            return table.with_constants({"station": longest[0]}), layout
    return table, layout


def _ask_about_matrix(table: Table, layout: Layout, has_table: bool) -> None:
    if not layout.given.keys() & set(BY_LANE):
        units = [("speed", "mph"), ("speed", "km/h"), ("speed", "m/s"), ("flow", "count"), ("flow", "veh/h")]
        raise QuestionError(
            f"{table.path}: it has a column for each station, and does not say what its cells hold. Add "
            f"{layout.advice('speed', CELLS, 'UNIT')}, or the same for flow, density or occupancy.",
            [layout.answer(role, CELLS, unit) for role, unit in units],
        )
    if not has_table and "position" not in layout.given:
        raise QuestionError(
            f"{table.path}: if its headings are positions, add {layout.advice('position', HEADINGS, 'UNIT')}; if they "
            "are names, add --stations FILE.",
            [layout.answer("position", HEADINGS, unit) for unit in ("mi", "km", "m")],
        )


def _keep_one_road(rows: Rows, select: Selection) -> int:
    """Where the file itself names roads. Returns the number of rows that are left."""
    if rows.columns.keys() & set(ROAD_ROLES) and len(rows):
        roads, road = roads_in(rows)
        rows.keep(np.array([select.takes(*each) for each in roads])[road])
        select.require_one(rows.path, [each for each in roads if select.takes(*each)])
    return len(rows)


def _gather(rows: Rows, stations: dict[str, Station], pieces: dict[str, list[Piece]]) -> None:
    """Add the rows to their stations' pieces. A detector on one lane is a lane of its station."""
    habits, copies = rows.layout.format, Counter[str]()
    for name, lane, piece in _pieces(rows):
        if name in stations and (stations[name].site is not None or (habits and habits.detector_per_lane)):
            site = station_of_detector(name, stations)
            copies[site] += 1
            whole_road = habits and habits.counts_every_lane
            stations[site] = replace(stations[name], lanes=copies[site]) if whole_road else stations[name]
            name, lane = site, "" if whole_road else lane or name
        pieces[name].append((lane, piece))


def _tidy(rows: Rows, has_table: bool, hints: Hints, log: ReadLog) -> None:
    """Leaves a station, a start and an end in every row."""
    if not rows.columns.keys() & {*BY_LANE, "travel_time"}:
        rows.require("flow", "a flow, count, speed, density or occupancy", "speed")
    if not rows.columns.keys() & set(TIMES):
        rows.require("start", "the time")
    screen_places(rows, log)
    if "position" not in rows and not ("x" in rows and "y" in rows):
        if not has_table:
            raise QuestionError(
                f"{rows.path}: no column gives a position. "
                f"Add --stations FILE, or {rows.layout.advice('position', 'COLUMN', 'UNIT')}.",
                [rows.layout.answer("position", name) for name in likely("position", rows.unused)],
            )
        rows.require("station", "the station")
    if "station" not in rows:
        places, rows.values["station", None] = np.unique(
            rows["position" if "position" in rows else "x"], return_inverse=True
        )
        rows.names["station"], rows.columns["station"] = (
            pa.array([f"at {place:.10g}" for place in places], pa.string()),
            [],
        )
    screen_names(rows, "station", log)
    for role in ("speed", "flow"):
        if not rows.columns.keys() & {role, "travel_time"} and role not in rows.layout.given:
            for name in likely(role, rows.unused)[:1]:
                log.note(f"Column {name!r} was not read. If it is the {role}, add {rows.layout.advice(role, name)}.")
    mend_spellings(rows, log)
    if "observed" in rows and (imputed := rows["observed"] == 0).any():
        log.note(f"{rows.path}: left out {imputed.sum():,} rows that are 0% observed, and so imputed.")
        rows.keep(~imputed)
    screen_times(rows, "station", hints, log)
    require_rows(rows, log)
    if rows.layout.format and rows.layout.format.last_minute and "end" in rows:
        rows.values["end", None] = (
            (rows["end"] // 60 + 1) * 60 if (rows["end"] // 60 % 5 == 4).mean() > 0.5 else rows["end"]
        )
    if "time" in rows and "start" not in rows:
        rows.values["start", None] = rows["time"]
    if ("start", None) not in rows.values or "end" not in rows:
        role = "end" if "end" in rows else "start"
        period = _period(rows, role)
        rows.values["start" if role == "end" else "end", None] = rows[role] + (period if role == "start" else -period)
        if "time" in rows:
            name = rows.columns["time"][0].name
            log.note(
                f"{rows.path}: took {name!r} as the start of each {period:g} s. "
                f"If it is the end, add {rows.layout.advice('end', name)}."
            )
    length = rows["end"] - rows["start"]
    rows.skip((length < 0) | (length > _LONGEST_WINDOW_S), "its interval runs backwards or is over an hour long", log)
    require_rows(rows, log)


def _period(rows: Rows, role: str) -> float:
    order = np.lexsort((rows[role], rows["station"]))
    gaps = np.diff(rows[role][order])[np.diff(rows["station"][order]) == 0].round(3)
    gaps, counts = np.unique(gaps[gaps > 0], return_counts=True)
    if not len(gaps):
        raise InputError(
            f"{rows.path}: each station has one time, so its interval is not known. Add columns start_s and end_s."
        )
    return float(gaps[counts.argmax()])


def _to_known_units(rows: Rows, stations: Mapping[str, Station], log: ReadLog) -> None:
    """A negative reading is a detector's mark for none."""
    if "travel_time" in rows and "speed" not in rows:
        lengths = [
            stations[name].length_m if name in stations else np.nan for name in rows.names["station"].to_pylist()
        ]
        rows.values["speed", None] = np.array(lengths)[rows["station"]] / np.where(
            rows["travel_time"] > 0, rows["travel_time"], np.nan
        )
        rows.columns["speed"] = [replace(rows.columns["travel_time"][0], unit=1.0)]
    seconds = rows["end"] - rows["start"]
    for role in (role for role in BY_LANE if role in rows):
        columns = rows.columns[role]
        values = np.stack([rows.values[role, column.lane] for column in columns])
        values[~(values >= 0) | np.isinf(values)] = np.nan
        unit, peak = columns[0].unit, float(np.quantile(values[values > 0], 0.98)) if (values > 0).any() else 0.0
        if unit is None and role == "occupancy":
            if peak > 1:
                log.note(f"{rows.path}: read occupancy as a percentage, since it goes above 1.")
                values /= 100
        elif unit is None and role == "flow":
            unit = _flow_unit(rows, peak, float(np.median(seconds)), "lane" in rows or columns[0].lane is not None)
            log.note(
                f"{rows.path}: read {columns[0].name!r} as "
                + ("counts" if unit == COUNT else "veh/h")
                + ", by its size."
            )
        elif unit is None and peak:
            raise rows.unknown_unit(role)
        if unit == COUNT:
            values *= 3600 / np.where(seconds > 0, seconds, np.nan)
        rows.values.update({(role, column.lane): each for column, each in zip(columns, values, strict=True)})


def _flow_unit(rows: Rows, peak: float, seconds: float, by_lane: bool) -> float:
    """Counts or veh/h, where only one of them is a flow that a road could have."""
    as_counts = peak * 3600 / max(seconds, 1e-9)
    if seconds == 3600 or as_counts > (4000 if by_lane else 25_000):
        return 1.0
    if peak < max(2 * 3600 / seconds, 250 * by_lane):
        return COUNT
    raise rows.unknown_unit("flow")


def _pieces(rows: Rows) -> Iterator[tuple[str, str, dict[str, Array]]]:
    """The rows of each station and lane."""
    lane = rows["lane"] if "lane" in rows else np.zeros(len(rows), np.int32)
    order = np.lexsort((lane, rows["station"]))
    numbers = sorted({column.lane for role in BY_LANE for column in rows.columns.get(role, [])} - {None}) or [None]  # type: ignore[type-var]
    for part in np.split(order, np.flatnonzero(np.diff(rows["station"][order]) | np.diff(lane[order])) + 1):
        name, own = (
            str(rows.names["station"][rows["station"][part[0]]]),
            str(rows.names["lane"][lane[part[0]]]) if "lane" in rows else "",
        )
        for number in numbers:
            piece = {role: rows[role][part] for role in ("start", "end")}
            for role in BY_LANE:  # beside readings by lane, a speed or occupancy of the whole station holds for each
                if (role, number) in rows.values or ((role, None) in rows.values and role in ("speed", "occupancy")):
                    piece[role] = rows.values.get((role, number), rows.values.get((role, None)))[part]  # type: ignore[index]
            yield name, own if number is None else str(number), piece

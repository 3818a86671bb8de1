"""Loop files, by station or by lane, as one series of readings for each station."""

import difflib
import functools
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.intervals import set_intervals
from roadfuse.sensors.files.cleaning.joining import LaneReadings, join_stations, station_of_detector
from roadfuse.sensors.files.cleaning.missing import without_false_zeros
from roadfuse.sensors.files.cleaning.mixtures import look_at_unread
from roadfuse.sensors.files.cleaning.physics import check_loops
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.cleaning.screening import (
    keep_part,
    mend_spellings,
    respell,
    screen_names,
    screen_places,
    screen_times,
)
from roadfuse.sensors.files.cleaning.series import Series, Station
from roadfuse.sensors.files.cleaning.unit_checks import speeds_from_travel_times, to_known_units
from roadfuse.sensors.files.formats.columns import BY_LANE, IGNORE, RESTATING, TIMES, Layout, likely, resolve
from roadfuse.sensors.files.formats.opening import each_that_has_rows, open_recorded
from roadfuse.sensors.files.formats.parsing import remember_columns
from roadfuse.sensors.files.formats.reading import read_file
from roadfuse.sensors.files.formats.reshaping import CELLS, HEADINGS, MATRIX
from roadfuse.sensors.files.formats.rows import Hints, Rows
from roadfuse.sensors.files.stations import PLACE_ROLES, ROAD_ROLES, Listed, keep_one_road, stations_in
from roadfuse.sensors.files.text.log import Answer, QuestionError, ReadLog
from roadfuse.sensors.files.text.tables import Table
from roadfuse.sensors.files.text.times import TimeKind

ROLES = (
    *("station", *TIMES, "date", "interval", *PLACE_ROLES, *ROAD_ROLES, "type", *BY_LANE, "lane", "lanes", "observed"),
    *("travel_time", "samples", "distance_driven", *RESTATING, IGNORE),
)


def read_loops(
    paths: Sequence[Path], given: Mapping[str, str], listed: Listed, select: Selection, hints: Hints, log: ReadLog
) -> tuple[list[Series], dict[Path, TimeKind]]:
    clocks, stations, other_units = {}, dict(listed.stations), dict[str, list[Answer]]()
    pieces: dict[str, list[LaneReadings]] = defaultdict(list)
    barred = [*listed.ramps - stations.keys(), *(name for name, each in stations.items() if not select.holds(each))]
    barred_names, found = pa.array(barred, pa.string()), set[str]()
    elsewhere = BY_LANE if len(paths) > 1 else ()  # a quantity that one file lacks may be in another
    usual = Layout(ROLES, "--loop-columns", given, elsewhere=elsewhere, channels=listed.channels)

    def read(path: Path) -> None:
        opened = functools.partial(_opened, path, usual, listed.stations, hints)
        table, rows = read_file(
            (path, usual), opened, hints, log, lambda names: ~np.asarray(pc.is_in(names, barred_names))
        )
        remember_columns(log.understanding.loop_columns, log.files[-1])
        found.update(rows.columns)
        if not keep_one_road(rows, select) and (barred or rows.columns.keys() & set(ROAD_ROLES)):
            return
        _tidy(rows, listed.stations, hints, log)
        clocks[path] = rows.clock
        if "position" in rows or "x" in rows:
            stations.update(stations_in(rows) | stations)
        speeds_from_travel_times(rows, _of_stations(rows, stations, "length_m"))
        to_known_units(rows, rows["lanes"] if "lanes" in rows else _of_stations(rows, stations, "lanes"), log)
        look_at_unread(table, rows, log.files[-1], log)
        other_units.update({role: rows.other_units(role) for role in (*BY_LANE, "position") if rows.columns.get(role)})
        _gather(rows, stations, pieces, log)

    each_that_has_rows(paths, read, log)
    if lacking := [given[role] for role in usual.elsewhere if given.get(role) and role not in found]:
        raise InputError(f"{paths[0]}: no loop file has the column of {lacking[0]!r}. Correct --loop-columns.")
    chosen = _chosen(pieces.keys(), stations, select, paths[0], log)
    select.require_one(paths[0], {(stations[name].freeway, stations[name].heading) for name in chosen})
    loops = without_false_zeros(join_stations({name: pieces[name] for name in chosen}, stations, paths[0], log), log)
    check_loops(loops, paths[0], other_units)
    return loops, clocks


def _of_stations(rows: Rows, stations: Mapping[str, Station], what: str) -> Array:
    """For each row, that attribute of its station, or NaN if the station is not listed."""
    names = rows.names["station"].to_pylist()
    return np.array([getattr(stations.get(name), what, np.nan) for name in names], float)[rows["station"]]


def _chosen(names: Set[str], stations: Mapping[str, Station], select: Selection, path: Path, log: ReadLog) -> list[str]:
    unplaced, silent = sorted(names - stations.keys()), sorted(stations.keys() - names)
    if unplaced and len(unplaced) == len(names):
        like = next(iter(difflib.get_close_matches(unplaced[0], silent[:5000], 1, 0)), "")
        raise InputError(
            f"{path}: none of its stations is in the station table. It has {unplaced[0]!r}, where the nearest in the "
            f"table is {like!r}. Spell them alike, or name another column with --station-columns station=COLUMN."
        )
    if unplaced:
        log.note(f"Left out {len(unplaced)} station(s) that the station table lacks: {', '.join(unplaced[:8])}.")
    if not (chosen := sorted(name for name in names if name in stations and select.holds(stations[name]))):
        roads = ", ".join(sorted({station.road for station in stations.values()} - {""})[:40])
        raise InputError(
            f"{path}: none of its stations is left. Check --stations, --freeway, --direction and --postmiles."
            + (f" The roads are {roads}." if roads else "")
        )
    return chosen


def _opened(path: Path, layout: Layout, listed: Collection[str], hints: Hints, log: ReadLog) -> tuple[Table, Layout]:
    """Open a loop file. If no column names the station, it is the listed one whose name is in the file's name."""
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


def _gather(rows: Rows, stations: dict[str, Station], pieces: dict[str, list[LaneReadings]], log: ReadLog) -> None:
    """Add the rows to their stations' pieces. A detector on one lane is a lane of its station."""
    habits, copies, detectors = rows.layout.format, Counter[str](), log.understanding.detectors
    are_lanes = bool(habits and habits.detector_per_lane) or _lanes_are_stations(rows)
    spelt, before = {pair[0]: name for name, pair in detectors.items() if not pair[1]}, dict(stations)
    for name, lane, piece in pieces_of(rows):
        if name in before and (before[name].site is not None or are_lanes):
            site = station_of_detector(name, before)
            copies[site] += 1
            whole_road = habits and habits.counts_every_lane
            stations.setdefault(site, before[name])
            stations[site] = replace(stations[site], lanes=copies[site]) if whole_road else stations[site]
            lane = "" if whole_road else name if _lanes_are_stations(rows) else lane or before[name].lane or name
            detectors[spelt.get(name, name)] = [site, lane]
            name = site
        pieces[name].append((lane, piece))


def _lanes_are_stations(rows: Rows) -> bool:
    return "lane" in rows and [each.at for each in rows.columns["lane"]] == [
        each.at for each in rows.columns["station"]
    ]


def _tidy(rows: Rows, listed: Collection[str], hints: Hints, log: ReadLog) -> None:
    """Leaves a station, a start and an end in every row."""
    require_readings(rows)
    screen_places(rows, log)
    if "position" not in rows and not ("x" in rows and "y" in rows):
        if not listed:
            raise QuestionError(
                f"{rows.path}: no column gives a position. "
                f"Add --stations FILE, or {rows.layout.advice('position', 'COLUMN', 'UNIT')}.",
                [rows.layout.answer("position", name) for name in likely("position", rows.unused)],
            )
        rows.require("station", "the station")
    name_by_place(rows)
    screen_names(rows, "station", log)
    for role in ("speed", "flow"):
        if not rows.columns.keys() & {role, "travel_time"} and role not in rows.layout.given:
            for name in likely(role, rows.unused)[:1]:
                log.note(f"Column {name!r} was not read. If it is the {role}, add {rows.layout.advice(role, name)}.")
    keep_part(rows, hints.part, log)
    mend_spellings(rows, log)
    respell(rows, listed, log)
    leave_out_imputed(rows, log)
    screen_times(rows, "station", hints, log)
    rows.require_any(log)
    set_intervals(rows, log)
    rows.require_any(log)


def require_readings(rows: Rows) -> None:
    if not rows.columns.keys() & {*BY_LANE, "travel_time"}:
        rows.require("flow", "a flow, count, speed, density or occupancy", "speed")
    if not rows.columns.keys() & set(TIMES):
        rows.require("start", "the time")


def name_by_place(rows: Rows) -> None:
    """If no column names the stations, name each by its position."""
    if "station" not in rows:
        places, rows.values["station", None] = np.unique(
            rows["position" if "position" in rows else "x"], return_inverse=True
        )
        rows.names["station"], rows.columns["station"] = pa.array([f"at {at:.10g}" for at in places], pa.string()), []


def leave_out_imputed(rows: Rows, log: ReadLog) -> None:
    if "observed" in rows and (imputed := rows["observed"] == 0).any():
        log.note(f"{rows.path}: left out {imputed.sum():,} rows that are 0% observed, and so imputed.")
        rows.keep(~imputed)


def pieces_of(rows: Rows, *also: str) -> Iterator[tuple[str, str, dict[str, Array]]]:
    """The rows of each station and lane: their readings, start and end, and the roles in `also`."""
    lane = rows["lane"] if "lane" in rows else np.zeros(len(rows), np.int32)
    order = np.lexsort((lane, rows["station"]))
    numbers = sorted({column.lane for role in BY_LANE for column in rows.columns.get(role, [])} - {None}) or [None]  # type: ignore[type-var]
    for part in np.split(order, np.flatnonzero(np.diff(rows["station"][order]) | np.diff(lane[order])) + 1):
        name = str(rows.names["station"][rows["station"][part[0]]])
        own = str(rows.names["lane"][lane[part[0]]]) if "lane" in rows else ""
        for number in numbers:
            piece = {role: rows[role][part] for role in ("start", "end", *also)}
            for role in BY_LANE:  # beside readings by lane, a speed or occupancy of the whole station holds for each
                if (role, number) in rows.values or ((role, None) in rows.values and role in ("speed", "occupancy")):
                    piece[role] = rows.values.get((role, number), rows.values.get((role, None)))[part]  # type: ignore[index]
            yield name, own if number is None else str(number), piece

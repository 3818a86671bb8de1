"""Loop files, by station or by lane, as one series of readings for each station."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning.lanes import add_lanes
from roadfuse.sensors.recorded.cleaning.screening import require_rows, screen_names, screen_places, screen_times
from roadfuse.sensors.recorded.cleaning.series import Series, Station
from roadfuse.sensors.recorded.formats import sumo
from roadfuse.sensors.recorded.formats.columns import BY_LANE, COUNT, Layout
from roadfuse.sensors.recorded.formats.rows import TIMES, Hints, Rows, open_recorded, read_rows
from roadfuse.sensors.recorded.stations import PLACE_ROLES, Selection, stations_in
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.times import Clock

_ROLES = ("station", *TIMES, "date", *PLACE_ROLES, *BY_LANE, "lane", "lanes")
_LONGEST_WINDOW_S = 3600.0


def read_loops(
    paths: Sequence[Path],
    given: Mapping[str, str],
    listed: dict[str, Station],
    select: Selection,
    hints: Hints,
    log: ReadLog,
) -> tuple[list[Series], dict[Path, Clock]]:
    layout, clocks = Layout(_ROLES, "--loop-columns", given), {}
    stations, pieces = dict(listed), defaultdict(list)
    barred = pa.array([name for name, station in listed.items() if not select.holds(station)], pa.string())
    for path in paths:
        table = open_recorded(path, layout, hints, log)
        rows = read_rows(table, layout, hints, log, lambda names: ~np.asarray(pc.is_in(names, barred)))
        if not len(rows) and len(barred):
            continue
        _tidy(rows, bool(listed), hints, log)
        clocks[path] = rows.clock
        if "position" in rows or "x" in rows:
            stations = stations_in(rows) | stations
        _to_known_units(rows, log)
        for name, lane, piece in _pieces(rows):
            if name in stations and table.header == sumo.LOOP_HEADER:
                name, lane = _station_of_detector(name, stations), name
            pieces[name].append((lane, piece))
    if unplaced := sorted(pieces.keys() - stations.keys()):
        log.note(f"Left out {len(unplaced)} station(s) that the station table lacks: {', '.join(unplaced[:8])}.")
    chosen = sorted(name for name in pieces if name in stations and select.holds(stations[name]))
    if not chosen:
        raise InputError(
            f"{paths[0]}: none of its stations is left. Check --stations, --freeway, --direction and --postmiles."
        )
    if len(roads := sorted({stations[name].road for name in chosen})) > 1:
        raise InputError(
            f"{paths[0]}: its stations are on {len(roads)} roads ({', '.join(roads[:40])}). "
            "Choose one, as in --freeway 210 --direction W, and a stretch with --postmiles FROM:TO."
        )
    return [_series(name, stations[name], pieces[name], log) for name in chosen], clocks


def _tidy(rows: Rows, has_table: bool, hints: Hints, log: ReadLog) -> None:
    """Leaves a station, a start and an end in every row."""
    if not rows.columns.keys() & set(BY_LANE):
        rows.require("flow", "a flow, count, speed, density or occupancy")
    if not rows.columns.keys() & set(TIMES):
        rows.require("start", "the time")
    screen_places(rows, log)
    if "position" not in rows and not ("x" in rows and "y" in rows):
        if not has_table:
            raise InputError(
                f"{rows.path}: no column gives a position. "
                f"Add --stations FILE, or {rows.layout.advice('position', 'COLUMN', 'UNIT')}."
            )
        rows.require("station", "the station")
    if "station" not in rows:
        places, rows.values["station", None] = np.unique(
            rows["position" if "position" in rows else "x"], return_inverse=True
        )
        rows.names["station"], rows.columns["station"] = pa.array([f"at {place:.10g}" for place in places]), []
    screen_names(rows, "station", log)
    screen_times(rows, "station", hints, log)
    require_rows(rows, log)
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


def _to_known_units(rows: Rows, log: ReadLog) -> None:
    """A negative reading is a detector's mark for none."""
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


def _station_of_detector(name: str, stations: dict[str, Station]) -> str:
    """SUMO has a detector for each lane. Those at one place are a station, named by what their names share."""
    place = repr(stations[name])
    together = [other for other, station in stations.items() if repr(station) == place]
    shared = os.path.commonprefix(together).rstrip("_-. ")  # noqa: RUF071 (these are names, not paths)
    shared = shared if shared and repr(stations.get(shared, stations[name])) == place else min(together)
    stations[shared] = stations[name]
    return shared


def _series(name: str, station: Station, pieces: list[tuple[str, dict[str, Array]]], log: ReadLog) -> Series:
    lanes = sorted({lane for lane, _ in pieces}, key=lambda lane: (len(lane), lane))
    windows = np.unique(np.concatenate([piece["end"] + 1j * piece["start"] for _, piece in pieces]))
    readings = {
        role: np.full((len(windows), len(lanes)), np.nan) for _, piece in pieces for role in piece if role in BY_LANE
    }
    for role, values in readings.items():
        least = values.copy()
        for lane, piece in (each for each in pieces if role in each[1]):
            at: Any = windows.searchsorted(piece["end"] + 1j * piece["start"]), lanes.index(lane)
            np.fmax.at(values, at, piece[role])
            np.fmin.at(least, at, piece[role])
        if (differ := least < values).any():
            if differ.any(axis=1).mean() > 0.5:
                raise InputError(
                    f"Station {name} has several rows with different readings for the same time. If they are lanes, "
                    "add --loop-columns lane=COLUMN; if they are other roads, give one road's rows."
                )
            log.note(f"Station {name}: left out readings that repeated rows give differently.")
            values[differ] = np.nan
    if lanes == [""]:
        return Series(
            name, station, windows.imag, windows.real, {role: values[:, 0] for role, values in readings.items()}
        )
    whole, count, dead = add_lanes(readings, (windows.real - windows.imag) / 3600)
    if dead:
        log.suspects[name] = "dead lane" + "s" * (len(dead) > 1) + " " + ", ".join(lanes[lane] for lane in dead)
        log.note(
            f"Station {name} has {log.suspects[name]}, with no count for a long time while the other lanes were "
            "busy. Their mean stands in."
        )
    return Series(name, replace(station, lanes=count), windows.imag, windows.real, whole)

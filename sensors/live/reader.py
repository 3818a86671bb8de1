"""The lines and files of a live feed, as readings on a known road."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files import fixes, loops
from roadfuse.sensors.files.arguments import Columns, mappings
from roadfuse.sensors.files.cleaning import lanes
from roadfuse.sensors.files.cleaning.geometry import CentreLine
from roadfuse.sensors.files.cleaning.intervals import set_intervals
from roadfuse.sensors.files.cleaning.joining import LaneReadings, tabulated
from roadfuse.sensors.files.cleaning.occupancy import density_from
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.cleaning.screening import localise, screen_places
from roadfuse.sensors.files.cleaning.speeds import apply_marks
from roadfuse.sensors.files.cleaning.units import to_known_units
from roadfuse.sensors.files.formats.columns import BY_LANE, TIMES, Layout, names_a_heading, recognise, unit_names
from roadfuse.sensors.files.formats.known import format_of
from roadfuse.sensors.files.formats.opening import open_recorded
from roadfuse.sensors.files.formats.parsing import read_rows
from roadfuse.sensors.files.formats.rows import Hints, Rows
from roadfuse.sensors.files.stations import roads_in
from roadfuse.sensors.files.text import decoding
from roadfuse.sensors.files.text.lines import Lines
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import Table, plain
from roadfuse.sensors.files.text.understanding import Understanding
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, PROBE

_GROUPS = {"flow": LOOP_FLOW, "speed": LOOP_SPEED, "density": LOOP_DENSITY, "occupancy": "loop_occupancy"}
_BOTH_ROLES = tuple(dict.fromkeys((*fixes.ROLES, *loops.ROLES)))
_LAST_S = 7.3e9  # the year 2200


class Reading(NamedTuple):
    """They sort as `estimate` feeds them. A fix starts when it ends. A loop's may be of one `lane`."""

    group: str
    sensor: str
    time_s: float
    position_m: float
    value: float
    start_s: float
    source: str = ""
    lane: str = ""


class KnownStation(Protocol):
    """As a scenario lists it."""

    position_m: float
    interval_s: float
    occupied_veh_km: float
    lanes: float
    lane_names: list[str]
    dead_lanes: list[str]


@dataclass(frozen=True)
class Reader:
    """It reads as the readers of files do, but is told what they work out from a whole file. What cannot be used goes
    to the log, and never raises. `on_road` tests positions. On a network, `joined` takes a road's name and positions
    along it to the one axis that the stations and `on_road` are on.
    """

    stations: Mapping[str, KnownStation]
    on_road: Callable[[Array], Array]
    understanding: Understanding
    line: CentreLine | None
    hints: Hints
    loops: Layout
    probes: Layout
    joined: Callable[[str, Array], Array] | None = None

    @staticmethod
    def layouts(loop_columns: Columns, probe_columns: Columns) -> tuple[Layout, Layout]:
        """From the user's flags."""
        layouts = []
        for roles, flag, given in (
            (loops.ROLES, "--loop-columns", loop_columns),
            (fixes.ROLES, "--probe-columns", probe_columns),
        ):
            pairs = {
                role.strip(): name.strip() for role, _, name in (each.partition("=") for each in mappings(flag, given))
            }
            if unknown := pairs.keys() - set(roles):
                raise InputError(f"{flag}: {min(unknown)!r} is not a role. Use: {', '.join(roles)}.")
            layouts.append(Layout(roles, flag, pairs, elsewhere=roles))
        return layouts[0], layouts[1]

    def lines(self, source: Path) -> Lines:
        layouts = self._told(self.loops), self._told(self.probes)
        return Lines(source, lambda cell: len(cell) < 200 and any(layout.knows(cell) for layout in layouts))

    def of_file(self, path: Path, log: ReadLog) -> list[Reading]:
        try:
            if not decoding.first_bytes(path).lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{"):
                table, layout = open_recorded(path, self._told(self.loops), self.hints, log)
                if not self._holds_loops(table):
                    table, layout = open_recorded(path, self._told(self.probes), self.hints, log)
                if not {"device", "station"} <= self._roles(table):
                    return self._readings(table, layout, log)
            return self.of_tables(self.lines(path).tables(decoding.read_text(path).split("\n"), log), log)
        except (InputError, OSError) as error:
            log.skip(path, np.zeros(1), str(error).removeprefix(f"{path}").lstrip(":, "))
            return []

    def of_tables(self, tables: Iterable[Table], log: ReadLog) -> list[Reading]:
        readings = []
        for table in tables:
            layout = self.loops if self._holds_loops(table) else self.probes
            known, usual = format_of(layout.flag, table.header)
            try:
                readings += self._readings(table, replace(layout, usual=usual, format=known), log)
            except InputError as error:
                log.skip(
                    table.path, next(table.chunks([])).lines, str(error).removeprefix(f"{table.path}").lstrip(":, ")
                )
        return readings

    def _told(self, layout: Layout, header: Sequence[str] | None = None) -> Layout:
        """With the recording's columns, or those of them that a header has. The user's flags win."""
        of_loops = layout.flag == self.loops.flag
        own, stored = (
            (self.loops, self.understanding.loop_columns)
            if of_loops
            else (self.probes, self.understanding.probe_columns)
        )
        stored = {role: text for role, text in stored.items() if role in layout.roles and text}
        stored = {role: text for role, text in stored.items() if header is None or names_a_heading(text, header)}
        timed = own.given.keys() & set(TIMES)
        return replace(
            layout, given={r: text for r, text in stored.items() if not (timed and r in TIMES)} | {**own.given}
        )

    def _roles(self, table: Table) -> set[str]:
        """Those that its headings tell beyond doubt: either kind of sensor may be an `id`."""
        found = [recognise(cell, _BOTH_ROLES) for cell in table.header if plain(cell) not in ("id", "sensor")]
        given = [
            {role: text for role, text in self._told(each).given.items() if names_a_heading(text, table.header)}
            for each in (self.loops, self.probes)
        ]
        either = {"station", "device"} if given[0].get("station") == given[1].get("device") else set()
        return {each[0] for each in found if each} | ({*given[0], *given[1]} - either)

    def _holds_loops(self, table: Table) -> bool:
        roles = self._roles(table)
        return "device" not in roles and bool(roles & {"station", "start", "end", "flow", "density", "occupancy"})

    def _readings(self, table: Table, layout: Layout, log: ReadLog) -> list[Reading]:
        log.understanding = copy.copy(self.understanding)
        rows, of_loops = read_rows(table, self._told(layout, table.header), self.hints, log), "station" in layout.roles
        if of_loops:
            loops.require_readings(rows)
        else:
            rows.require("time", "the time")
        for role in (role for role in TIMES if role in rows):
            rows.skip(~(np.abs(rows[role]) < _LAST_S), f"its {role} is not a time", log)
        localise(rows, np.arange(len(rows)), self.hints, log)
        screen_places(rows, log, strays_too=False)
        return list(self._loops(rows, log) if of_loops else self._fixes(rows, log))

    def _fixes(self, rows: Rows, log: ReadLog) -> Iterator[Reading]:
        by_coordinates = "position" not in rows or self.understanding.probe_columns.get("position") == ""
        if self.line and by_coordinates and "x" in rows and "y" in rows:
            rows.values["position", None], rows.columns["position"] = self.line.locate(rows["x"], rows["y"]), []
        for role in ("device", "position", "speed"):
            rows.require(role, f"the {role}")
        apply_marks(speed := rows["speed"].copy(), rows, log)
        if rows.columns["speed"][0].unit is None:
            if not (unit := unit_names("speed").get(self.understanding.units.get(rows.heading("speed"), ""))):
                raise rows.unknown_unit("speed")
            speed *= unit
        rows.values["speed", None] = speed
        rows.skip(~np.isfinite(rows["speed"]), "it has no speed", log)
        if self.joined:
            rows.require("freeway", "the road")
            roads, road = roads_in(rows)
            along_m = rows.values["position", None] = rows["position"].copy()
            for number, name in enumerate(roads):
                along_m[road == number] = self.joined(" ".join(name).strip(), along_m[road == number])
        rows.skip(~self.on_road(rows["position"]), "it is off the road", log)
        devices = list(rows.texts("device"))
        if self.joined and len(rows):  # it is a new sensor on each road
            roads, road = roads_in(rows)
            devices = [f"{device} ({' '.join(roads[at]).strip()})" for device, at in zip(devices, road, strict=True)]
        columns = devices, *(rows[role].tolist() for role in ("time", "position", "speed", "time"))
        return (Reading(PROBE, *each) for each in zip(*columns, rows.texts("source"), strict=True))

    def _loops(self, rows: Rows, log: ReadLog) -> Iterator[Reading]:
        loops.keep_one_road(rows, Selection(self.understanding.freeway, self.understanding.heading, found=set()))
        if "station" not in rows and "x" not in rows:
            rows.require("position", "the station or its position")
        loops.name_by_place(rows)
        loops.leave_out_imputed(rows, log)
        sites = {name: self.understanding.detectors.get(name, [name, ""]) for name in rows.names["station"].to_pylist()}
        known = [self.stations.get(site) for site, _ in sites.values()]

        def by_row(what: str) -> Array:
            return np.array([getattr(each, what, np.nan) for each in known], float)[rows["station"]]

        rows.skip(np.isnan(by_row("position_m")), "the scenario lacks its station", log)
        rows.skip(~self.on_road(by_row("position_m")), "it is off the road", log)
        if not len(rows):
            return
        set_intervals(rows, log, by_row("interval_s"))
        too_long = rows["end"] - rows["start"] > by_row("interval_s") + 1e-3
        rows.skip(too_long, "its interval is longer than its station's", log)
        to_known_units(rows, rows["lanes"] if "lanes" in rows else by_row("lanes"), log, live=True)
        for name, lane, piece in loops.pieces_of(rows) if len(rows) else ():
            site, lane = sites[name][0], sites[name][1] or lane
            if (station := self.stations[site]).lane_names and lane and lane not in station.lane_names:
                continue  # it is their total, or absent
            if lane and not station.lane_names and lanes.total_lane([lane], {}) is None:
                raise InputError("it has readings by lane, and the scenario has none. Derive it from such files.")
            for role in piece.keys() & _GROUPS.keys():
                for end_s, value, start_s in zip(
                    *(piece[each].tolist() for each in ("end", role, "start")), strict=True
                ):
                    if not math.isnan(value):
                        yield Reading(_GROUPS[role], site, end_s, station.position_m, value, start_s, "", lane)


def of_whole_stations(readings: Iterable[Reading], stations: Mapping[str, KnownStation]) -> Iterator[Reading]:
    """One update's readings, with the lanes added up and occupancy as density. Fixes pass as they are."""
    pieces, roles = (
        defaultdict[tuple[str, bool], list[LaneReadings]](list),
        {group: role for role, group in _GROUPS.items()},
    )
    for each in readings:
        if each.group == PROBE:
            yield each
        else:
            piece = {"start": each.start_s, "end": each.time_s, roles[each.group]: each.value}
            by_lane = each.lane in stations[each.sensor].lane_names
            pieces[each.sensor, by_lane].append((each.lane * by_lane, {k: np.array([v]) for k, v in piece.items()}))
    for (name, by_lane), own in pieces.items():
        station = stations[name]
        windows, table, _ = tabulated(own, station.lane_names if by_lane else [""])
        whole = {role: values[:, 0] for role, values in table.items()}
        if by_lane:
            silent = ~(table["flow"] > 0) if "flow" in table else np.zeros(len(station.lane_names), bool)
            whole = lanes.added(table, silent & np.isin(station.lane_names, station.dead_lanes), station.lanes)
        for group, values in _by_group(whole, len(windows), station.occupied_veh_km).items():
            for window, value in zip(windows.tolist(), values.tolist(), strict=True):
                if not math.isnan(value):
                    yield Reading(group, name, window.real, station.position_m, value, window.imag)


def _by_group(whole: dict[str, Array], count: int, occupied_veh_km: float) -> dict[str, Array]:
    """A speed with no vehicles marks no reading, and so does a zero one with some."""
    flow, speed, density, occupancy = (whole.get(role, np.full(count, np.nan)) for role in BY_LANE)
    speed = np.where((flow == 0) | ((speed == 0) & (flow > 0)), np.nan, speed)
    if "density" not in whole:
        density = density_from(occupancy, occupied_veh_km or np.nan, flow, speed)
    return {LOOP_FLOW: flow, LOOP_SPEED: speed, LOOP_DENSITY: density}

"""The lines and files of a live feed, as readings on a known road."""

import copy
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files import fixes, loops
from roadfuse.sensors.files.arguments import Columns, mappings
from roadfuse.sensors.files.cleaning import lanes
from roadfuse.sensors.files.cleaning.geometry import CentreLine
from roadfuse.sensors.files.cleaning.intervals import set_intervals
from roadfuse.sensors.files.cleaning.joining import LaneReadings, tabulated
from roadfuse.sensors.files.cleaning.missing import drop_untimed_speeds
from roadfuse.sensors.files.cleaning.occupancy import measured
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.cleaning.screening import localise, screen_places, skip_non_times
from roadfuse.sensors.files.cleaning.speeds import apply_marks
from roadfuse.sensors.files.cleaning.units import to_known_units
from roadfuse.sensors.files.formats.columns import TIMES, Layout, names_a_heading, recognise, unit_names
from roadfuse.sensors.files.formats.opening import open_recorded, with_format
from roadfuse.sensors.files.formats.parsing import read_rows
from roadfuse.sensors.files.formats.rows import Hints, Rows
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.recorded import LOOP_GROUPS
from roadfuse.sensors.files.sensor_names import KnownStation, KnownStations, with_road
from roadfuse.sensors.files.stations import keep_one_road, roads_in
from roadfuse.sensors.files.text import decoding
from roadfuse.sensors.files.text.lines import Lines
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import Table, plain
from roadfuse.sensors.files.text.understanding import Understanding
from roadfuse.sensors.source import PROBE

_GROUPS = {role: group for group, role in LOOP_GROUPS.items()} | {"occupancy": "loop_occupancy"}
_BOTH_ROLES = tuple(dict.fromkeys((*fixes.ROLES, *loops.ROLES)))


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


@dataclass(frozen=True)
class Reader:
    """It reads as the readers of files do, but is told what they work out from a whole file. What cannot be used goes
    to the log, and never raises. `on_road` tests positions. On a network, `joined` takes a road's name and positions
    along it to the one axis that the stations and `on_road` are on.
    """

    stations: KnownStations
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
        inputs = Inputs()
        for flag, given in (("--loop-columns", loop_columns), ("--probe-columns", probe_columns)):
            for each in mappings(flag, given):
                inputs = inputs.answered(flag, each)
        of_loops = Layout(loops.ROLES, "--loop-columns", inputs.columns.get("loop", {}), elsewhere=loops.ROLES)
        of_probes = Layout(fixes.ROLES, "--probe-columns", inputs.columns.get("probe", {}), elsewhere=fixes.ROLES)
        of_loops.require_known_roles()
        of_probes.require_known_roles()
        return of_loops, of_probes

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
            try:
                readings += self._readings(table, with_format(layout, table), log)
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
            skip_non_times(rows, role, log)
        localise(rows, np.arange(len(rows)), self.hints, log)
        screen_places(rows, log, strays_too=False)
        read = self._loops if of_loops else self._fixes
        return [reading for road, own in self._by_road(rows) for reading in read(own, road, log)]

    def _by_road(self, rows: Rows) -> list[tuple[str, Rows]]:
        """A network is read a road at a time, as from files. Otherwise the road has no name."""
        if not self.joined:
            return [("", rows)]
        roads, road = roads_in(rows)
        return [(" ".join(name).strip(), rows.copy(road == number)) for number, name in enumerate(roads)]

    def _fixes(self, rows: Rows, road: str, log: ReadLog) -> Iterator[Reading]:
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
            rows.values["position", None] = self.joined(road, rows["position"])
        rows.skip(~self.on_road(rows["position"]), "it is off the road", log)
        # A feed cannot know whether a device will turn onto another road, where it is a new sensor.
        devices = [with_road(device, road) if road else device for device in rows.texts("device")]
        columns = devices, *(rows[role].tolist() for role in ("time", "position", "speed", "time"))
        return (Reading(PROBE, *each) for each in zip(*columns, rows.texts("source"), strict=True))

    def _loops(self, rows: Rows, road: str, log: ReadLog) -> Iterator[Reading]:
        keep_one_road(rows, Selection(self.understanding.freeway, self.understanding.heading, found=set()))
        if "station" not in rows and "x" not in rows:
            rows.require("position", "the station or its position")
        loops.name_by_place(rows)
        loops.leave_out_imputed(rows, log)
        sites = {name: self.understanding.detectors.get(name, [name, ""]) for name in rows.names["station"].to_pylist()}
        known = {name: self.stations.named(site, road) for name, (site, _) in sites.items()}

        def by_row(what: str) -> Array:
            return np.array([getattr(each, what, np.nan) for each in known.values()], float)[rows["station"]]

        rows.skip(np.isnan(by_row("position_m")), "the scenario lacks its station", log)
        rows.skip(~self.on_road(by_row("position_m")), "it is off the road", log)
        if not len(rows):
            return
        set_intervals(rows, log, by_row("interval_s"))
        too_long = rows["end"] - rows["start"] > by_row("interval_s") + 1e-3
        rows.skip(too_long, "its interval is longer than its station's", log)
        to_known_units(rows, rows["lanes"] if "lanes" in rows else by_row("lanes"), log, live=True)
        for name, lane, piece in loops.pieces_of(rows) if len(rows) else ():
            station, lane = known[name], sites[name][1] or lane
            assert station
            if station.lane_names and lane and lane not in station.lane_names:
                continue  # it is their total, or absent
            if lane and not station.lane_names and lanes.total_lane([lane], {}) is None:
                raise InputError("it has readings by lane, and the scenario has none. Derive it from such files.")
            for role in piece.keys() & _GROUPS.keys():
                for end_s, value, start_s in zip(
                    *(piece[each].tolist() for each in ("end", role, "start")), strict=True
                ):
                    if not math.isnan(value):
                        yield Reading(_GROUPS[role], station.name, end_s, station.position_m, value, start_s, "", lane)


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
        drop_untimed_speeds(whole)
        for role, values in measured(whole, station.occupied_veh_km or np.nan).items():
            for window, value in zip(windows.tolist(), values.tolist(), strict=True):
                if not math.isnan(value):
                    yield Reading(_GROUPS[role], name, window.real, station.position_m, value, window.imag)

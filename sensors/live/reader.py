"""The lines and files of a live feed, as readings on a known road."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files import fixes, loops
from roadfuse.sensors.files.arguments import Columns, mappings
from roadfuse.sensors.files.cleaning import lanes
from roadfuse.sensors.files.cleaning.geometry import CentreLine
from roadfuse.sensors.files.cleaning.intervals import set_intervals
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.cleaning.screening import REPEAT, localise, screen_places, skip_non_times
from roadfuse.sensors.files.cleaning.speeds import apply_marks
from roadfuse.sensors.files.cleaning.unit_checks import to_known_units
from roadfuse.sensors.files.formats.columns import TIMES, Layout, names_a_heading, recognise, unit_names
from roadfuse.sensors.files.formats.opening import open_recorded, with_format
from roadfuse.sensors.files.formats.parsing import read_rows
from roadfuse.sensors.files.formats.rows import Hints, Rows
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.known_stations import KnownStation
from roadfuse.sensors.files.sensor_names import with_road
from roadfuse.sensors.files.stations import keep_one_road, roads_in
from roadfuse.sensors.files.text import decoding
from roadfuse.sensors.files.text.lines import Lines
from roadfuse.sensors.files.text.log import EmptyError, ReadLog
from roadfuse.sensors.files.text.tables import Table, plain
from roadfuse.sensors.files.text.understanding import Understanding
from roadfuse.sensors.live.readings import GROUPS, Parsed, Reading
from roadfuse.sensors.live.stations_heard import StationsHeard
from roadfuse.sensors.source import PROBE

_BOTH_ROLES = tuple(dict.fromkeys((*fixes.ROLES, *loops.ROLES)))


@dataclass(frozen=True)
class Reader:
    """It reads as the readers of files do, but is told what they work out from a whole file. What cannot be used goes
    to the log, and never raises. `on_road` tests positions. On a network, `joined` takes a road's name and positions
    along it to the one axis that readings and `on_road` are on.
    """

    stations: StationsHeard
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

    def of_file(self, path: Path, log: ReadLog, may_be_empty: bool = False) -> list[Parsed]:
        try:
            if not decoding.first_bytes(path).lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{"):
                table, layout = open_recorded(path, self._told(self.loops), self.hints, log)
                if not self._holds_loops(table):
                    table, layout = open_recorded(path, self._told(self.probes), self.hints, log)
                if not {"device", "station"} <= self._roles(table):
                    return self._readings(table, layout, log)
            return self.of_tables(self.lines(path).tables(decoding.read_text(path).split("\n"), log), log)
        except (InputError, OSError) as error:
            if not (may_be_empty and isinstance(error, EmptyError)):
                log.skip(path, np.zeros(1), _problem(error, path))
            return []

    def of_tables(self, tables: Iterable[Table], log: ReadLog) -> list[Parsed]:
        readings = []
        for table in tables:
            layout = self.loops if self._holds_loops(table) else self.probes
            try:
                readings += self._readings(table, with_format(layout, table), log)
            except InputError as error:
                log.skip(table.path, next(table.chunks([])).lines, _problem(error, table.path))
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

    def _readings(self, table: Table, layout: Layout, log: ReadLog) -> list[Parsed]:
        log.understanding = copy.copy(self.understanding)
        rows, of_loops = read_rows(table, self._told(layout, table.header), self.hints, log), "station" in layout.roles
        if of_loops:
            loops.require_readings(rows)
        else:
            rows.require("time", "the time")
        for role in (role for role in TIMES if role in rows):
            skip_non_times(rows, role, log)
        rows.values[REPEAT, None] = np.zeros(len(rows))
        localise(rows, None, self.hints, log)
        screen_places(rows, log, strays_too=False)
        read = self._loops if of_loops else self._fixes
        return [reading for road, own in self._by_road(rows) for reading in read(own, road, log)]

    def _by_road(self, rows: Rows) -> list[tuple[str, Rows]]:
        """A network is read a road at a time, as from files. Otherwise the road has no name."""
        if not self.joined:
            return [("", rows)]
        roads, road = roads_in(rows)
        return [(" ".join(name).strip(), rows.copy(road == number)) for number, name in enumerate(roads)]

    def _fixes(self, rows: Rows, road: str, log: ReadLog) -> Iterator[Parsed]:
        by_coordinates = "position" not in rows or self.understanding.probe_columns.get("position") == ""
        if self.line and by_coordinates and "x" in rows and "y" in rows:
            rows.values["position", None], rows.columns["position"] = self.line.locate(rows["x"], rows["y"]), []
        for role in ("position", "speed"):
            rows.require(role, f"the {role}")
        apply_marks(speed := rows["speed"].copy(), rows, log)
        if rows.columns["speed"][0].unit is None:
            if not (unit := unit_names("speed").get(self.understanding.units.get(rows.heading("speed"), ""))):
                raise rows.unknown_unit("speed")
            speed *= unit
        rows.values["speed", None] = speed
        rows.skip(~np.isfinite(rows["speed"]), "it has no speed", log)
        if "device" not in rows:
            fixes.name_each_fix(rows)
            rows.columns["device"] = []
        if self.joined:
            rows.require("freeway", "the road")
            rows.values["position", None] = self.joined(road, rows["position"])
        rows.skip(~self.on_road(rows["position"]), "it is off the road", log)
        # A feed cannot know whether a device will turn onto another road, where it is a new sensor.
        devices = [with_road(device, road) if road else device for device in rows.texts("device")]
        columns = devices, *(rows[role].tolist() for role in ("time", "position", "speed", "time"))
        readings = (Reading(PROBE, *each) for each in zip(*columns, rows.texts("source"), strict=True))
        return map(Parsed, rows.lines.tolist(), readings, rows[REPEAT].tolist())

    def _loops(self, rows: Rows, road: str, log: ReadLog) -> Iterator[Parsed]:
        keep_one_road(rows, Selection(self.understanding.freeway, self.understanding.heading, found=set()))
        if "station" not in rows and "x" not in rows:
            rows.require("position", "the station or its position")
        loops.name_by_place(rows)
        loops.leave_out_imputed(rows, log)
        sites = {name: self.understanding.detectors.get(name, [name, ""]) for name in rows.names["station"].to_pylist()}
        if road and not self.stations.known.has_road(road):
            rows.skip(np.ones(len(rows), bool), f"the scenario has no station on the road {road!r}", log)
            return
        known = self._stations_of(rows, [site for site, _ in sites.values()], road, log)
        places_m = np.array([self._place_m(each) if each else np.nan for each in known])
        number = {name: at for at, name in enumerate(sites)}

        def by_row(what: str) -> Array:
            return np.array([getattr(each, what, np.nan) for each in known], float)[rows["station"]]

        lacking = "the scenario lacks its station"
        if self.joined and not road:
            lacking = "it names no road, and its station's name alone is not one of the network's"
        rows.skip(np.isnan(places_m[rows["station"]]), lacking, log)
        rows.skip(~self.on_road(places_m[rows["station"]]), "it is off the road", log)
        if not len(rows):
            return
        set_intervals(rows, log, by_row("interval_s"))
        too_long = rows["end"] - rows["start"] > by_row("interval_s") + 1e-3
        rows.skip(too_long, "its interval is longer than its station's", log)
        to_known_units(rows, rows["lanes"] if "lanes" in rows else by_row("lanes"), log, live=True)
        rows.values["line", None] = rows.lines
        for name, lane, piece in loops.pieces_of(rows, "line", REPEAT) if len(rows) else ():
            station, lane = known[number[name]], sites[name][1] or lane
            assert station
            if station.lane_names and lane and lane not in station.lane_names:
                continue  # it is their total, or absent
            if lane and not station.lane_names and lanes.total_lane([lane], {}) is None:
                raise InputError("it has readings by lane, and the scenario has none. Derive it from such files.")
            for role in sorted(piece.keys() & GROUPS.keys()):
                columns = (piece[each].tolist() for each in ("line", REPEAT, "end", role, "start"))
                for line, repeat_s, end_s, value, start_s in zip(*columns, strict=True):
                    if not math.isnan(value):
                        where = station.name, end_s, float(places_m[number[name]])
                        yield Parsed(line, Reading(GROUPS[role], *where, value, start_s, "", lane), repeat_s)

    def _stations_of(self, rows: Rows, sites: list[str], road: str, log: ReadLog) -> list[KnownStation | None]:
        """For each name of the rows' stations, whose `sites` are the stations that they are detectors of."""
        at_m = rows["position"] if "position" in rows else np.full(len(rows), np.nan)
        by_coordinates = "position" not in rows and self.understanding.loop_columns.keys() & {"x", "longitude"}
        if self.line and by_coordinates and "x" in rows and "y" in rows:
            at_m = self.line.locate(rows["x"], rows["y"])
        by_row = [sites[code] for code in rows["station"].tolist()]
        time_s = rows[next(role for role in TIMES if role in rows)]
        places_m, times_s = (dict(zip(by_row, each.tolist(), strict=True)) for each in (at_m, time_s))
        return list(map(self.stations.match(places_m, times_s, road, log).get, sites))

    def _place_m(self, station: KnownStation) -> float:
        if self.joined and station.road:
            return float(self.joined(station.road, np.array(station.position_m)))
        return station.position_m


def _problem(error: Exception, path: Path) -> str:
    return str(error).removeprefix(f"{path}").lstrip(":, ")

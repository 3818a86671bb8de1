"""The lines and files of a live feed, as readings on a known road."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.arguments import Columns, mappings
from roadfuse.sensors.recorded.cleaning.occupancy import density_from
from roadfuse.sensors.recorded.fixes import NO_SPEED
from roadfuse.sensors.recorded.formats.columns import BY_LANE, COUNT, TIMES, Layout, recognise
from roadfuse.sensors.recorded.formats.opening import open_recorded
from roadfuse.sensors.recorded.formats.rows import Hints, Rows, read_rows
from roadfuse.sensors.recorded.text import decoding, times
from roadfuse.sensors.recorded.text.lines import Lines
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.tables import Table, plain
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, PROBE

_LOOP_ROLES = ("station", *TIMES, "date", "position", *BY_LANE, "lane")
_PROBE_ROLES = ("device", "source", "time", "date", "position", "speed")
_LAST_S = 7.3e9  # the year 2200


class Reading(NamedTuple):
    """They sort as `estimate` feeds them. A fix starts when it ends."""

    group: str
    sensor: str
    time_s: float
    position_m: float
    value: float
    start_s: float
    source: str = ""


@dataclass(frozen=True)
class Reader:
    """What cannot be used goes to the log, and never raises.

    `stations` has each one's position, longest interval and density at full occupancy. `on_road` tests positions.
    """

    stations: Mapping[str, tuple[float, float, float]]
    on_road: Callable[[Array], Array]
    hints: Hints
    loops: Layout
    probes: Layout

    @staticmethod
    def options(zone: str | None, loop_columns: Columns, probe_columns: Columns) -> tuple[Hints, Layout, Layout]:
        times.time_zone(zone or "UTC")
        layouts = []
        for roles, flag, given in (
            (_LOOP_ROLES, "--loop-columns", loop_columns),
            (_PROBE_ROLES, "--probe-columns", probe_columns),
        ):
            pairs = {
                role.strip(): name.strip() for role, _, name in (each.partition("=") for each in mappings(flag, given))
            }
            if unknown := pairs.keys() - set(roles):
                raise InputError(f"{flag}: {min(unknown)!r} is not a role. Use: {', '.join(roles)}.")
            layouts.append(Layout(roles, flag, pairs, elsewhere=roles))
        return Hints(timezone=zone), layouts[0], layouts[1]

    def lines(self, source: Path) -> Lines:
        return Lines(source, lambda cell: len(cell) < 200 and (self.loops.knows(cell) or self.probes.knows(cell)))

    def of_file(self, path: Path, log: ReadLog) -> list[Reading]:
        try:
            if not decoding.first_bytes(path).lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{"):
                table, layout = open_recorded(path, self.loops, self.hints, log)
                if not self._holds_loops(table):
                    table, layout = open_recorded(path, self.probes, self.hints, log)
                if not {"device", "station"} <= self._roles(table):
                    return list(self._readings(table, layout, log))
            return self.of_tables(self.lines(path).tables(decoding.read_text(path).split("\n"), log), log)
        except (InputError, OSError) as error:
            log.skip(path, np.zeros(1), str(error).removeprefix(f"{path}").lstrip(":, "))
            return []

    def of_tables(self, tables: Iterable[Table], log: ReadLog) -> list[Reading]:
        readings = []
        for table in tables:
            try:
                readings += list(self._readings(table, self.loops if self._holds_loops(table) else self.probes, log))
            except InputError as error:
                log.skip(
                    table.path, next(table.chunks([])).lines, str(error).removeprefix(f"{table.path}").lstrip(":, ")
                )
        return readings

    def _roles(self, table: Table) -> set[str]:
        """Those that its headings tell beyond doubt: either kind of sensor may be an `id`."""
        roles = tuple(dict.fromkeys((*_PROBE_ROLES, *_LOOP_ROLES)))
        found = [recognise(cell, roles) for cell in table.header if plain(cell) not in ("id", "sensor")]
        headings = set(map(str.lower, table.header))
        given = [
            role
            for each in (self.loops, self.probes)
            for role, name in each.given.items()
            if {name.lower(), name.lower().rpartition(":")[0]} & headings
        ]
        return {each[0] for each in found if each} | set(given)

    def _holds_loops(self, table: Table) -> bool:
        roles = self._roles(table)
        return "device" not in roles and bool(roles & {"station", "start", "end", "flow", "density", "occupancy"})

    def _readings(self, table: Table, layout: Layout, log: ReadLog) -> Iterator[Reading]:
        rows = read_rows(table, layout, self.hints, log)
        for role in ("position", "speed", "flow", "density"):
            if role in rows and rows.columns[role][0].unit is None:
                raise rows.unknown_unit(role)
        for role in (role for role in TIMES if role in rows):
            rows.skip(~(np.abs(rows[role]) < _LAST_S), f"its {role} is not a time", log)
            if rows.clock is times.Clock.LOCAL and self.hints.timezone and len(rows):
                rows.values[role, None] = times.to_absolute(rows[role], np.arange(len(rows)), self.hints.timezone)
                rows.skip(np.isnan(rows[role]), "the clocks changed, and its time came twice or never", log)
        return self._loops(rows, log) if "station" in layout.roles else self._fixes(rows, log)

    def _fixes(self, rows: Rows, log: ReadLog) -> Iterator[Reading]:
        for role in ("device", "time", "position", "speed"):
            rows.require(role, f"the {role}")
        marks = np.multiply(NO_SPEED, rows.columns["speed"][0].unit or 1)
        rows.skip(~np.isfinite(rows["speed"]) | np.isin(rows["speed"], marks), "it has no speed", log)
        rows.skip(~self.on_road(rows["position"]), "it is off the road", log)
        columns = rows.texts("device"), *(rows[role].tolist() for role in ("time", "position", "speed", "time"))
        return (Reading(PROBE, *each) for each in zip(*columns, rows.texts("source"), strict=True))

    def _loops(self, rows: Rows, log: ReadLog) -> Iterator[Reading]:
        if "lane" in rows or any(lane is not None for _, lane in rows.values):
            raise InputError("it has readings by lane. Sum them over each station.")
        if not rows.columns.keys() & set(TIMES):
            rows.require("start", "the time")
        if not rows.columns.keys() & set(BY_LANE):
            rows.require("flow", "a flow, count, speed, density or occupancy", "speed")
        names = self._stations(rows, log)
        start, end = (rows.values.get((role, None)) for role in ("start" if "start" in rows else "time", "end"))
        start = end - rows["window"] if start is None else start
        end = start + rows["window"] if end is None else end
        fits = (start <= end) & (end - start <= rows["window"] + 1e-3)
        log.skip(rows.path, rows.lines[~fits], "its interval runs backwards, or is longer than its station's")
        values = self._values(rows, end - start, log)
        for group, each in values.items():
            known = np.isfinite(each) & fits
            columns = names[known], *(column[known].tolist() for column in (end, rows["position"], each, start))
            yield from (Reading(group, *reading) for reading in zip(*columns, strict=True))

    def _stations(self, rows: Rows, log: ReadLog) -> Array:
        """Each row's name. Its position, window and density at full occupancy are the scenario's."""
        if "station" not in rows:
            rows.require("position", "the station or its position")
            rows.values["station", None], rows.columns["station"] = np.arange(len(rows)), []
            rows.names["station"] = pa.array([f"at {place:.10g}" for place in rows["position"]], pa.string())
        rows.skip(
            np.array([name not in self.stations for name in rows.texts("station")], bool),
            "the scenario lacks its station",
            log,
        )
        for at, role in enumerate(("position", "window", "full")):
            rows.values[role, None] = np.array([self.stations[name][at] for name in rows.texts("station")], float)
        rows.skip(~self.on_road(rows["position"]), "it is off the road", log)
        return rows.texts("station")

    def _values(self, rows: Rows, seconds: Array, log: ReadLog) -> dict[str, Array]:
        """By group. A negative reading marks none. So does a speed with no vehicles, and a zero one with some."""
        flow, speed, density, occupancy = (
            np.where((rows[role] >= 0) & (rows[role] < np.inf), rows[role], np.nan)
            if role in rows
            else np.full(len(rows), np.nan)
            for role in BY_LANE
        )
        if "flow" in rows and rows.columns["flow"][0].unit == COUNT:
            flow *= 3600 / np.where(seconds > 0, seconds, np.nan)
        speed[(flow == 0) | ((speed == 0) & (flow > 0))] = np.nan
        if (occupancy > 1).any():
            log.note(
                "An occupancy above 1 was left out. If it is a percentage, add --loop-columns occupancy=COLUMN:pct."
            )
        if "density" not in rows:
            density = density_from(occupancy, np.where(rows["full"] > 0, rows["full"], np.nan), flow, speed)
        return {LOOP_FLOW: flow, LOOP_SPEED: speed, LOOP_DENSITY: density}

"""The files of one estimate, read onto one clock and one axis."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.recorded.cleaning import direction, geometry, tracks
from roadfuse.sensors.recorded.cleaning.geometry import CentreLine
from roadfuse.sensors.recorded.cleaning.occupancy import with_density
from roadfuse.sensors.recorded.cleaning.series import Series
from roadfuse.sensors.recorded.fixes import Fixes, read_fixes
from roadfuse.sensors.recorded.formats.columns import MILE_M
from roadfuse.sensors.recorded.formats.rows import Hints, Rows
from roadfuse.sensors.recorded.loops import read_loops
from roadfuse.sensors.recorded.stations import Selection, read_stations
from roadfuse.sensors.recorded.text import times
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.times import Clock

MOST_DAYS = 31
_REACH_M, _REACH_OF_STATIONS_M = 50.0, 200.0  # a line through stations cuts the bends
_SIGNS = {"N": 1, "E": 1, "S": -1, "W": -1}  # how postmiles run


@dataclass(frozen=True)
class Inputs:
    """`columns` holds the user's mapping for each of probe, loop and station. `direction` is 1, -1 or not given."""

    loops: Sequence[Path] = ()
    probes: Sequence[Path] = ()
    stations: Sequence[Path] = ()
    centre_line: Path | None = None
    columns: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    hints: Hints = field(default_factory=Hints)
    select: Selection = field(default_factory=Selection)
    direction: int | None = None
    reach_m: float | None = None
    since: str | None = None
    until: str | None = None

    def files(self) -> list[Path]:
        return [*self.loops, *self.probes, *self.stations, *filter(None, [self.centre_line])]


@dataclass(frozen=True)
class Observed:
    loops: list[Series]
    fixes: Fixes
    direction: int
    clock: Clock

    def within(self, first_s: float, last_s: float) -> "Observed":
        """The fixes are cut in place."""
        self.fixes.keep((self.fixes.time_s >= first_s) & (self.fixes.time_s <= last_s))
        loops = [series.only((series.start_s >= first_s) & (series.end_s <= last_s)) for series in self.loops]
        return dataclasses.replace(self, loops=[series for series in loops if len(series.end_s)])

    def span_s(self) -> tuple[float, float]:
        parts = [each for series in self.loops for each in (series.start_s, series.end_s)] + [self.fixes.time_s]
        return min(part.min(initial=np.inf) for part in parts), max(part.max(initial=-np.inf) for part in parts)


def read_inputs(inputs: Inputs, log: ReadLog) -> Observed:
    if not inputs.loops and not inputs.probes:
        raise InputError("There is nothing to estimate from. Give --loops FILE, --probes FILE or both.")
    hints, loops, clocks = inputs.hints, list[Series](), dict[Path, Clock]()
    listed = read_stations(inputs.stations, inputs.columns.get("station", {}), hints, log)
    if inputs.loops:
        loops, clocks = read_loops(inputs.loops, inputs.columns.get("loop", {}), listed, inputs.select, hints, log)
    stations = [s.station for s in loops] or [station for station in listed.values() if inputs.select.holds(station)]
    axis = _Axis(inputs, np.array([(s.x, s.y, s.position_m) for s in stations]).reshape(-1, 3), log)
    fixes = Fixes(pa.array([], pa.string()), np.empty(0, np.int32), *np.empty((3, 0)))
    if inputs.probes:
        fixes, more = read_fixes(inputs.probes, inputs.columns.get("probe", {}), axis.line_for, hints, log)
        clocks |= more
    clock, loops = _one_clock(clocks), [with_density(series) for series in axis.placed(loops)]
    loops = _cut(inputs, clock, loops, fixes)
    observed = Observed(loops, fixes, _direction(inputs, loops, fixes, axis, log), clock)
    _check_span(inputs, observed)
    return observed


class _Axis:
    """The centre line, made when coordinates first need one. `marks` are the stations' x, y and position."""

    def __init__(self, inputs: Inputs, marks: np.ndarray, log: ReadLog) -> None:
        self.inputs, self.log, self.marks = inputs, log, marks[np.isfinite(marks[:, :2]).all(axis=1)]
        self.drawn: CentreLine | None = None
        if inputs.centre_line:
            self.drawn = geometry.read_centre_line(inputs.centre_line, inputs.reach_m or _REACH_M)
            self.drawn.follow(*self.marks.T)
            if len(self.marks) < 2 and np.isfinite(marks[:, 2]).any():
                log.note(
                    "The stations have no coordinates, so their positions are taken as measured from the centre "
                    "line's start."
                )
        self._line = self.drawn

    def line(self, x: np.ndarray, y: np.ndarray, path: Path) -> CentreLine:
        reach_m, along = self.inputs.reach_m, np.isnan(self.marks[:, 2]).all()
        if not self._line and along and (line := geometry.along_x(x, y, reach_m or _REACH_M / 2)):
            self.log.note(f"{path}: the road lies along the x axis, so x is taken as the position.")
            self._line = line
        if not self._line and len(self.marks) >= 2:
            self._line = geometry.through_stations(self.marks, reach_m or _REACH_OF_STATIONS_M)
        if not self._line:
            raise InputError(
                f"{path}: its coordinates need a road. "
                "Add --centre-line FILE.geojson, or --stations FILE with coordinates."
            )
        return self._line

    def line_for(self, rows: Rows) -> CentreLine | None:
        """A file's own positions stand, unless the others' have to come from coordinates."""
        chosen = "position" in rows.layout.given or not (self.drawn or np.isnan(self.marks[:, 2]).any())
        return None if "position" in rows and chosen else self.line(rows["x"], rows["y"], rows.path)

    def placed(self, loops: list[Series]) -> list[Series]:
        placed = []
        for series in loops:
            station = series.station
            if np.isnan(station.position_m):
                line = self.line(self.marks[:, 0], self.marks[:, 1], self.inputs.loops[0])
                position_m = float(line.locate(np.array([station.x]), np.array([station.y]))[0])
                station = dataclasses.replace(station, position_m=position_m)
            if np.isnan(station.position_m):
                self.log.note(f"Left out station {series.name}, which is off the road.")
            else:
                placed.append(dataclasses.replace(series, station=station))
        return placed


def _one_clock(clocks: dict[Path, Clock]) -> Clock:
    (path, clock), *others = clocks.items()
    for other, its in others:
        if its is not clock:
            fix = "Choose columns on one clock, with --probe-columns time=COLUMN and --loop-columns start=COLUMN."
            fix = (
                fix
                if Clock.OWN in (clock, its)
                else "Say where the dates are local, as in --timezone America/Los_Angeles."
            )
            raise InputError(f"{path} has {clock.value}, and {other} has {its.value}. {fix}")
    return clock


def _moment(flag: str, text: str | None, clock: Clock, hints: Hints, otherwise: float) -> float:
    if text is None:
        return otherwise
    if re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", text):
        return float(text)
    given = times.from_text(pa.array([text.encode(errors="replace").decode()]))
    seconds = given.seconds
    if given.clock is Clock.LOCAL and hints.timezone:
        seconds = times.to_absolute(seconds, np.zeros(1), hints.timezone)
    if np.isnan(seconds[0]) or given.month_first is not None or (given.clock is Clock.OWN) != (clock is Clock.OWN):
        example = "07:30, or seconds" if clock is Clock.OWN else "'2024-03-01 07:30'"
        raise InputError(f"{flag} {text}: the files have {clock.value}. Write it like {example}.")
    return float(seconds[0])


def _cut(inputs: Inputs, clock: Clock, loops: list[Series], fixes: Fixes) -> list[Series]:
    """Keep the time and the stretch that the user asked for."""
    since = _moment("--since", inputs.since, clock, inputs.hints, -np.inf)
    until = _moment("--until", inputs.until, clock, inputs.hints, np.inf)
    low, high = sorted(inputs.select.postmiles or (-np.inf, np.inf))
    fixes.keep(
        (fixes.time_s >= since)
        & (fixes.time_s <= until)
        & (fixes.position_m >= low * MILE_M)
        & (fixes.position_m <= high * MILE_M)
    )
    loops = [series.only((series.start_s >= since) & (series.end_s <= until)) for series in loops]
    return [series for series in loops if len(series.end_s) and series.readings]


def _direction(inputs: Inputs, loops: list[Series], fixes: Fixes, axis: _Axis, log: ReadLog) -> int:
    """Also drops the fixes of the other carriageway."""
    headings = tracks.headings(fixes.device, fixes.time_s, fixes.position_m)
    compass = inputs.select.heading or next((series.station.road.partition(" ")[2] for series in loops), "")
    sign = inputs.direction or _SIGNS.get(compass) or direction.from_tracks(headings)
    if sign is None and not axis.drawn:
        raise InputError(
            f"{inputs.probes[0]}: its devices drive both ways. Add --direction increasing or --direction decreasing."
        )
    if not sign and axis.drawn:
        log.note("Traffic is taken to run the way that the centre line is drawn. If not, add --direction.")
        sign = axis.drawn.runs
    if not (sign := sign or direction.from_loops(loops)):
        log.note(
            "The data do not show the direction of travel, so positions are taken to rise along it. "
            "If they fall, add --direction decreasing."
        )
        sign = 1
    if (against := headings == -sign).any():
        if against.sum() > 0.95 * np.count_nonzero(headings) > 10:
            raise InputError(
                f"{inputs.probes[0]}: its devices drive the other way. "
                "Correct --direction, or corridor.direction in the scenario."
            )
        log.note(f"Left out {against.sum():,} fixes of devices that drive the other way.")
        fixes.keep(~against)
    return sign


def _check_span(inputs: Inputs, observed: Observed) -> None:
    first, last = observed.span_s()
    path = [*inputs.probes, *inputs.loops][0]
    if first > last:
        raise InputError(f"{path}: no reading is left. Check --since, --until and --postmiles.")
    if last - first > MOST_DAYS * times.DAY_S:
        raise InputError(
            f"{path}: the times span {(last - first) / times.DAY_S:,.0f} days, and the limit is {MOST_DAYS}. "
            "Choose a part with --since and --until."
        )
    if observed.loops and len(observed.fixes):
        time_s = observed.fixes.time_s
        if time_s.min() > max(s.end_s[-1] for s in observed.loops) or time_s.max() < min(
            s.start_s[0] for s in observed.loops
        ):
            raise InputError(f"{path} and {inputs.loops[0]} share no time. Check their time columns and --timezone.")

"""The files of one estimate, read onto one clock and one axis."""

import contextlib
import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.axis import Axis
from roadfuse.sensors.files.cleaning import direction, tracks
from roadfuse.sensors.files.cleaning.far_fixes import near_loops
from roadfuse.sensors.files.cleaning.geometry import CentreLine
from roadfuse.sensors.files.cleaning.mixtures import check_labels, check_shared_places
from roadfuse.sensors.files.cleaning.occupancy import with_density
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.cleaning.series import Series, Station
from roadfuse.sensors.files.cleaning.tracks import Fixes
from roadfuse.sensors.files.fixes import read_fixes
from roadfuse.sensors.files.formats.columns import IGNORE, likely
from roadfuse.sensors.files.formats.rows import Hints
from roadfuse.sensors.files.loops import read_loops
from roadfuse.sensors.files.stations import read_stations
from roadfuse.sensors.files.text import times
from roadfuse.sensors.files.text.log import EmptyError, QuestionError, ReadLog
from roadfuse.sensors.files.text.times import TimeKind

UNKNOWN_DIRECTION = (
    "The data do not show the direction of travel, so positions are taken to rise along it. "
    "If they fall, add --direction decreasing."
)
_GAP_S, _MARGIN_S = 3600.0, 3 * 3600.0
_FAR_APART_M = 10_000.0
_CHOICES = {
    "--direction": ("increasing", "decreasing", "n", "s", "e", "w"),
    "--date-order": ("dmy", "mdy", "ymd"),
    "--decimal": (".", ","),
}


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
    most_days: float = 31
    ramps: Sequence[Path] = ()
    road: str | None = None  # the name of the selected road, if it is being read as part of a network

    def answered(self, flag: str, value: str) -> "Inputs":
        """With one more of the flags that say how to read the files."""
        if kind := re.fullmatch(r"--(\w+)-columns", flag):
            role, _, column = value.partition("=")
            given, role, column = self.columns.get(kind[1], {}), role.strip(), column.strip()
            column = f"{given[role]}|{column}" if role == IGNORE and role in given else column
            return replace(self, columns={**self.columns, kind[1]: {**given, role: column}})
        if flag == "--freeway":
            return replace(self, select=replace(self.select, freeway=value))
        choices = _CHOICES[flag]
        if value.lower() not in choices:
            raise InputError(f"{flag} {value}: choose one of {' '.join(choices)}")
        if flag != "--direction":
            return replace(self, hints=replace(self.hints, **{flag[2:].replace("-", "_"): value.lower()}))  # type: ignore[arg-type]
        if len(value) == 1:
            return replace(self, select=replace(self.select, heading=value.upper()))
        return replace(self, direction=1 if value.lower() == "increasing" else -1)

    def files(self) -> list[Path]:
        return [*self.loops, *self.probes, *self.stations, *filter(None, [self.centre_line]), *self.ramps]

    def identity(self) -> dict[str, Any]:
        """What the user gave: a checksum of the files' bytes, and the flags. No reader's version changes these."""
        whole = hashlib.sha256()
        for path in self.files():
            with contextlib.suppress(OSError), path.open("rb") as file:  # with --each, a file may fail alone
                whole.update(hashlib.file_digest(file, "sha256").digest())
        flags = {name: getattr(self, name) for name in ("columns", "direction", "reach_m", "since", "until")}
        hints = {name: value for name, value in vars(self.hints).items() if name not in ("parsed", "learned_on")}
        return {"files": f"sha256:{whole.hexdigest()}"} | flags | hints | vars(self.select)


@dataclass(frozen=True)
class Observed:
    loops: list[Series]
    fixes: Fixes
    direction: int
    clock: TimeKind
    line: CentreLine | None = None
    zone: str | None = None  # of dated times, if they have one
    ramps: Mapping[str, list[Series]] = field(default_factory=dict)  # by kind, where they were asked for

    def within(self, first_s: float, last_s: float) -> "Observed":
        """The readings of this span of time. The fixes are cut in place, to spare memory."""
        self.fixes.keep((self.fixes.time_s >= first_s) & (self.fixes.time_s <= last_s))

        def cut(whole: list[Series]) -> list[Series]:
            return [part for series in whole if len((part := series.within(first_s, last_s)).end_s)]

        return replace(self, loops=cut(self.loops), ramps={kind: cut(each) for kind, each in self.ramps.items()})

    def stations_m(self) -> Array:
        return np.array([series.station.position_m for series in self.loops])

    def positions_m(self) -> Array:
        return np.append(self.stations_m(), self.fixes.position_m)

    def span_s(self) -> tuple[float, float]:
        parts = [each for series in self.loops for each in (series.start_s, series.end_s)] + [self.fixes.time_s]
        return min(part.min(initial=np.inf) for part in parts), max(part.max(initial=-np.inf) for part in parts)


def read_inputs(inputs: Inputs, log: ReadLog) -> Observed:
    if not inputs.loops and not inputs.probes:
        raise InputError("There is nothing to estimate from. Give --loops FILE, --probes FILE or both.")
    hints, select, loops, clocks = inputs.hints, inputs.select, list[Series](), dict[Path, TimeKind]()
    listed = read_stations(inputs.stations, inputs.columns.get("station", {}), hints, log)
    if inputs.loops:
        loops, clocks = read_loops(inputs.loops, inputs.columns.get("loop", {}), listed, select, hints, log)
    stations = [series.station for series in loops] or [
        station for station in listed.stations.values() if select.holds(station)
    ]
    if not loops and inputs.stations:
        select.require_one(inputs.stations[0], {(station.freeway, station.heading) for station in stations})
    axis = Axis(stations, inputs.centre_line, listed.network, inputs.reach_m, log)
    if loops:
        loops = [with_density(series) for series in axis.placed(loops, inputs.loops[0])]
        check_labels(loops, log.files)
        check_shared_places(loops, log.files[-1], log)
    fixes = Fixes(pa.array([], pa.string()), np.empty(0, np.int32), *np.empty((3, 0)))
    if inputs.probes:
        fixes, more = read_fixes(inputs.probes, inputs.columns.get("probe", {}), axis.line_for, select, hints, log)
        clocks |= more
    _check_selection(inputs, stations, log)
    clock = _one_clock(clocks, inputs, log)
    zone = {TimeKind.OWN: None, TimeKind.ABSOLUTE: hints.timezone or "UTC"}.get(clock, hints.timezone)
    observed = _cut(inputs, Observed([each for each in loops if each.readings], fixes, 0, clock, zone=zone))
    if not (inputs.since or inputs.until):
        _keep_near_loops(observed, log)
    observed = replace(observed, direction=_direction(inputs, observed.loops, fixes, axis, log), line=axis.known_line())
    _check_span(inputs, observed)
    log.understanding.freeway, log.understanding.heading = select.freeway, select.heading
    log.understanding.date_order = hints.date_order or log.understanding.date_order
    log.understanding.decimal = hints.decimal or log.understanding.decimal
    return observed


def _check_selection(inputs: Inputs, stations: Sequence[Station], log: ReadLog) -> None:
    """A flag that selects nothing is an error."""
    path = inputs.files()[0]
    if inputs.select.freeway and not any("freeway" in each.columns or "heading" in each.columns for each in log.files):
        raise InputError(
            f"--freeway {inputs.select.freeway}: no column of {path} or of a station table names the freeway. Name it "
            "with --station-columns freeway=COLUMN, or leave the flag out."
        )
    if inputs.select.postmiles and inputs.loops and all(np.isnan(station.position_m) for station in stations):
        raise InputError(f"--postmiles: the stations of {path} have coordinates but no postmiles. Leave the flag out.")


def _one_clock(clocks: dict[Path, TimeKind], inputs: Inputs, log: ReadLog) -> TimeKind:
    (path, clock), *others = clocks.items()
    for other, its in others:
        if its is not clock:
            fix, answers = "Say where the dates are local, as in --timezone America/Los_Angeles.", []
            if TimeKind.OWN in (clock, its):
                fix = "Choose columns on one clock, with --probe-columns time=COLUMN and --loop-columns start=COLUMN."
                unused = [name for each in log.files if each.path in inputs.probes[:1] for name in each.unread]
                answers = [("--probe-columns", f"time={name}") for name in likely("time", unused)]
            raise QuestionError(f"{path} has {clock.value}, and {other} has {its.value}. {fix}", answers)
    return clock


def _moment(flag: str, text: str | None, clock: TimeKind, hints: Hints, otherwise: float) -> float:
    if text is None:
        return otherwise
    if re.fullmatch(r"-?(\d+\.?\d*|\.\d+)", text):
        return float(text)
    given = times.from_text(pa.array([text.encode(errors="replace").decode()]))
    seconds = given.seconds
    if given.clock is TimeKind.LOCAL and hints.timezone:
        seconds = times.to_absolute(seconds, np.zeros(1), hints.timezone)
    if (
        np.isnan(seconds[0])
        or given.month_first is not None
        or (given.clock is TimeKind.OWN) != (clock is TimeKind.OWN)
    ):
        example = "07:30, or seconds" if clock is TimeKind.OWN else "'2024-03-01 07:30'"
        raise InputError(f"{flag} {text}: the files have {clock.value}. Write it like {example}.")
    return float(seconds[0])


def _cut(inputs: Inputs, whole: Observed) -> Observed:
    """Keep the time and the stretch that the user asked for."""
    since = _moment("--since", inputs.since, whole.clock, inputs.hints, -np.inf)
    until = _moment("--until", inputs.until, whole.clock, inputs.hints, np.inf)
    whole.fixes.keep(~inputs.select.excludes(whole.fixes.position_m))
    return whole.within(since, until)


def _keep_near_loops(observed: Observed, log: ReadLog) -> None:
    ends_s = np.array([(each.start_s[0], each.end_s[-1]) for each in observed.loops]).ravel()
    if not (near := near_loops(observed.fixes.time_s, ends_s, _GAP_S, _MARGIN_S)).all():
        log.note(
            f"Left out {np.sum(~near):,} fixes from long before or after the loops' readings. To keep them, give the "
            "span with --since or --until."
        )
        observed.fixes.keep(near)


def _direction(inputs: Inputs, loops: list[Series], fixes: Fixes, axis: Axis, log: ReadLog) -> int:
    """The direction of travel, 1 or -1. Fixes of devices that drive the other way are dropped."""
    headings = tracks.headings(fixes.device, fixes.time_s, fixes.position_m)
    compass = inputs.select.heading or next((series.station.heading for series in loops), "")
    by_compass = direction.from_compass(
        compass, [series.station for series in loops], bool(np.isfinite(axis.marks[:, 2]).all())
    )
    sign = inputs.direction or axis.runs or by_compass or direction.from_tracks(headings)
    if sign is None and not axis.drawn:
        raise QuestionError(
            f"{inputs.probes[0]}: its devices drive both ways. Add --direction increasing or --direction decreasing.",
            [("--direction", "increasing"), ("--direction", "decreasing")],
        )
    if not sign and axis.drawn:
        log.note("Traffic is taken to run the way that the centre line is drawn. If not, add --direction.")
        sign = axis.drawn.runs
    if not (sign := sign or direction.from_loops(loops)):
        log.note(UNKNOWN_DIRECTION)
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
        raise EmptyError(f"{path}: no reading is left. Check --since, --until and --postmiles.")
    if last - first > inputs.most_days * times.DAY_S:
        raise InputError(
            f"{path}: the times span {(last - first) / times.DAY_S:,.0f} days, and the limit is {inputs.most_days}. "
            "Choose a part with --since and --until, or add --each day."
        )
    if observed.loops and len(observed.fixes):
        time_s = observed.fixes.time_s
        if time_s.min() > max(s.end_s[-1] for s in observed.loops) or time_s.max() < min(
            s.start_s[0] for s in observed.loops
        ):
            raise InputError(f"{path} and {inputs.loops[0]} share no time. Check their time columns and --timezone.")
        stations, fixes = observed.stations_m(), observed.fixes.position_m
        apart = max(stations.min() - fixes.max(), fixes.min() - stations.max())
        if apart > max(_FAR_APART_M, np.ptp(stations), np.ptp(fixes)):
            raise InputError(
                f"{path} and {inputs.loops[0]} are {apart / 1000:,.0f} km apart. Choose columns of position that are "
                "measured from one point, with --probe-columns position=COLUMN and --loop-columns position=COLUMN."
            )

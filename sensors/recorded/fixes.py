"""Probe files as fixes on the corridor's axis, in order of device and time, with their speeds checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning import tracks
from roadfuse.sensors.recorded.cleaning.geometry import CentreLine, are_degrees
from roadfuse.sensors.recorded.cleaning.roads import Selection
from roadfuse.sensors.recorded.cleaning.screening import require_rows, screen_names, screen_places, screen_times
from roadfuse.sensors.recorded.formats.columns import Layout, unit_names
from roadfuse.sensors.recorded.formats.opening import open_recorded
from roadfuse.sensors.recorded.formats.rows import Hints, Rows, joined, read_rows, unify
from roadfuse.sensors.recorded.stations import PLACE_ROLES, roads_in
from roadfuse.sensors.recorded.text.log import QuestionError, ReadLog
from roadfuse.sensors.recorded.text.times import Clock

_ROLES = ("device", "source", "time", "date", *PLACE_ROLES, "freeway", "speed")
NO_SPEED = (-1, -99, -999, -9999)  # what phones and loggers write where they have none
_BETWEEN = "\n"  # no name holds one
_MANY_DEVICES = 50
_MOVED_M = 20.0
_LEAST_TRACKS = 3
_FASTEST_M_S = 70.0


@dataclass
class Fixes:
    names: pa.Array
    device: Array  # indexes `names`
    time_s: Array
    position_m: Array
    speed_m_s: Array
    sources: pa.Array | None = None  # of each of the `names`, if the files say

    def __len__(self) -> int:
        return len(self.device)

    def keep(self, rows: Array) -> None:
        """In place and a column at a time, to spare memory."""
        if rows.dtype != bool or not rows.all():
            for name in ("device", "time_s", "position_m", "speed_m_s"):
                setattr(self, name, getattr(self, name)[rows])

    def sort(self) -> None:
        order, bounds = tracks.group_rows(self.device, len(self.names))
        self.keep(order)
        self.keep(tracks.sort_tracks(bounds, self.time_s, self.position_m, self.speed_m_s))


def read_fixes(
    paths: Sequence[Path],
    given: Mapping[str, str],
    line_for: Callable[[Rows], CentreLine | None],
    select: Selection,
    hints: Hints,
    log: ReadLog,
) -> tuple[Fixes, dict[Path, Clock]]:
    """`line_for` gives the centre line for a file's coordinates, or None to use its positions as they are."""
    layout, clocks, parts = Layout(_ROLES, "--probe-columns", given), {}, []
    for path in paths:
        rows = read_rows(*open_recorded(path, layout, hints, log), hints, log)
        # Unless a road is asked for, a fix's own street name is passed over: it may change as the device drives.
        if "freeway" in rows and (select.freeway or select.found is not None or rows.layout.format):
            roads, road = roads_in(rows)
            rows.keep(np.array([select.takes(*each) for each in roads], bool)[road])
            select.require_one(path, [each for each in roads if select.takes(*each)])
        parts.append(_fixes(rows, line_for, hints, log))
        clocks[path] = rows.clock
    fixes = parts[0]
    if len(parts) > 1:
        names, device = unify([part.names for part in parts], [part.device for part in parts])
        columns = [joined([vars(part).pop(name) for part in parts]) for name in ("time_s", "position_m", "speed_m_s")]
        (fixes := Fixes(names, device, *columns)).sort()
    if pc.any(pc.match_substring(fixes.names, _BETWEEN)).as_py():
        halves = pc.extract_regex(fixes.names, f"(?s)^(?:(?P<source>[^{_BETWEEN}]*){_BETWEEN})?(?P<name>.*)$")
        fixes.sources, fixes.names = halves.flatten()
    return fixes, clocks


def _name_by_source(rows: Rows) -> None:
    """Two providers may use one id. So until the files are joined, a device's name begins with its source."""
    count = len(rows.names["device"])
    pairs, device = np.unique(
        rows.values.pop(("source", None)).astype(np.int64) * count + rows["device"], return_inverse=True
    )
    names = rows.names["source"].take(pairs // count), rows.names["device"].take(pairs % count)
    rows.names["device"], rows.values["device", None] = unify([pc.binary_join_element_wise(*names, _BETWEEN)], [device])


def _fixes(rows: Rows, line_for: Callable[[Rows], CentreLine | None], hints: Hints, log: ReadLog) -> Fixes:
    rows.require("time", "the time")
    screen_places(rows, log)
    screen_times(rows, "device", hints, log)
    if "device" in rows:
        screen_names(rows, "device", log)
    require_rows(rows, log)
    if line := line_for(rows) if "x" in rows and "y" in rows else None:
        if are_degrees(rows["x"], rows["y"]) != line.degrees and not line.convert:
            kinds = ("degrees", "metres") if not line.degrees else ("metres", "degrees")
            raise InputError(
                f"{rows.path}: its coordinates are in {kinds[0]} and the road's in {kinds[1]}, with no projection "
                "named. Give both in one kind (in SUMO, leave out --fcd-output.geo)."
            )
        rows.values["position", None] = line.locate(rows.values.pop(("x", None)), rows.values.pop(("y", None)))
        if (off := np.isnan(rows["position"])).all():
            raise InputError(
                f"{rows.path}: no fix is within {line.reach_m:g} m of the road. "
                "Check the coordinates and their order, or raise --reach."
            )
        if off.any():
            log.note(
                f"{rows.path}: left out {off.sum():,} fixes that are off the road, by over {line.reach_m:g} m or "
                "past its ends."
            )
            rows.keep(~off)
    else:
        rows.require("position", "a position, or a latitude and longitude")
    if "device" not in rows:
        log.note(
            f"{rows.path}: no column names the device, so each fix counts as one. "
            f"Name it with {rows.layout.advice('device', 'COLUMN')}."
        )
        places = (pa.array(rows[role].round(1)).cast(pa.string()) for role in ("time", "position"))
        rows.names["device"], rows.values["device", None] = unify(
            [pc.binary_join_element_wise(*places, "@")], [np.arange(len(rows))]
        )
    if "source" in rows:
        _name_by_source(rows)
    if "speed" not in rows:
        rows.values["speed", None] = np.full(len(rows), np.nan)
    fixes = Fixes(
        rows.names["device"], *(rows.values.pop((role, None)) for role in ("device", "time", "position", "speed"))
    )
    rows.values.clear()
    fixes.sort()
    _check_ids(fixes, rows, log)
    _split_trips(fixes, rows, log)
    if "speed" in rows:
        unit = rows.columns["speed"][0].unit or 1
        for mark in NO_SPEED if np.fmin.reduce(fixes.speed_m_s) < 0 else ():
            fixes.speed_m_s[fixes.speed_m_s == mark * unit] = np.nan
        _check_moves(fixes, rows)
        if not np.isnan(fixes.speed_m_s).all():
            _check_speed_unit(fixes, rows, log)
    _fill_speeds(fixes, rows, log)
    return fixes


def _check_ids(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    """A column that differs in nearly every row may number the rows, or be no id at all."""
    if "device" not in rows or not _MANY_DEVICES <= 0.9 * len(fixes) <= len(fixes.names):
        return
    name, advice, order = rows.heading("device"), rows.layout.advice("device", "COLUMN"), np.argsort(fixes.time_s)
    moved, waited = np.abs(np.diff(fixes.position_m[order])), np.diff(fixes.time_s[order])
    if "device" not in rows.layout.given and np.all(moved < _FASTEST_M_S * waited):
        fixes.names, fixes.device = pa.array([rows.path.stem]), np.zeros_like(fixes.device)
        fixes.keep(order)
        log.note(
            f"{rows.path}: {name!r} differs in each row while the fixes form one track, so they are taken as one "
            f"device. If they are not, add {advice}."
        )
    else:
        log.note(
            f"{rows.path}: took {name!r} as the device, which gives {len(fixes.names):,} devices with one fix each. If "
            f"it is not, add {advice}."
        )


def _split_trips(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    """Where an id is used again before its last trip could have been driven back, later trips get `#2` and so on."""
    if (new := tracks.new_trips(fixes.device, fixes.time_s, fixes.position_m)).any():
        starts = np.flatnonzero(new | (np.diff(fixes.device, prepend=-1) != 0))
        owner = fixes.device[starts]
        numbers = np.arange(len(starts)) - owner.searchsorted(owner) + 1
        names = [
            name + f" #{number}" * (number > 1)
            for name, number in zip(fixes.names.take(owner).to_pylist(), numbers.tolist(), strict=True)
        ]
        fixes.names, fixes.device = unify(
            [pa.array(names)], [np.repeat(np.arange(len(starts)), np.diff(starts, append=len(fixes)))]
        )
        fixes.sort()
        log.note(
            f"{rows.path}: ids are used for several trips. {new.sum():,} that start further back count as devices of "
            "their own."
        )


def _check_moves(fixes: Fixes, rows: Rows) -> None:
    if (
        len(fixes) > _MANY_DEVICES
        and np.ptp(fixes.position_m) < _MOVED_M
        and np.mean(fixes.speed_m_s > 2) > 0.5
        and len(fixes.names) < len(fixes) / 2
    ):
        raise QuestionError(
            f"{rows.path}: all its fixes are within {np.ptp(fixes.position_m):.1f} m, though they report moving. The "
            "column or the unit of position is probably wrong: give it with "
            f"{rows.layout.advice('position', 'COLUMN', 'UNIT')}.",
            rows.other_units("position") if rows.columns.get("position") else (),
        )


def _fill_speeds(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    if (missing := np.isnan(fixes.speed_m_s)).any():
        fixes.speed_m_s[missing] = tracks.speeds_shown(fixes.device, fixes.time_s, fixes.position_m)[missing]
        if (alone := np.isnan(fixes.speed_m_s)).all():
            raise InputError(
                f"{rows.path}: no column gives a speed, and no device has two fixes to take one from. Name it with "
                f"{rows.layout.advice('speed', 'COLUMN')}."
            )
        fixes.keep(~alone)
        log.note(
            f"{rows.path}: {missing.sum():,} fixes have no speed, which was taken from their positions."
            + f" {alone.sum():,} with no fix beside them were left out." * bool(alone.any())
        )


def _check_speed_unit(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    """Some devices may lie, so the stated unit stands unless most of them agree on another."""
    column = rows.columns["speed"][0]
    ratios = tracks.speed_ratios(fixes.device, fixes.time_s, fixes.position_m, fixes.speed_m_s, len(fixes.names))
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    typical = float(np.median(ratios)) if len(ratios) else np.nan
    agreed = (
        len(ratios) >= (_LEAST_TRACKS if abs(np.log(typical)) < 0.4 else 1)
        and np.mean(np.abs(ratios / typical - 1) < 0.2) > 0.5
    )
    size = (column.unit or 1) / typical
    unit = next((name for name, each in unit_names("speed").items() if abs(size / each - 1) < 0.07), None)
    if column.unit is None:
        if not (agreed and unit):
            raise rows.unknown_unit("speed")
        log.note(f"{rows.path}: read {column.name!r} as {unit}, which is what the positions show.")
        fixes.speed_m_s *= unit_names("speed")[unit]
    elif agreed and not column.forced and not 0.75 < typical < 1.33 and np.mean(np.abs(ratios - 1) < 0.15) < 0.25:
        raise QuestionError(
            f"{rows.path}, column {column.name!r}: read in its stated unit, it is {typical:.2f} times the speed that "
            "the positions show. "
            f"If the positions are right, add {rows.layout.advice('speed', column.name, unit or f'{size:.4g}')}; "
            "if the speeds are, check the unit of position, or insist with "
            f"{rows.layout.advice('speed', column.name, f'{column.unit:.6g}')}.",
            [rows.layout.answer("speed", column.name, unit)] if unit else (),
        )
    elif not len(ratios) and not column.forced and np.mean(fixes.speed_m_s > _FASTEST_M_S) > 0.5:
        raise rows.unknown_unit("speed")

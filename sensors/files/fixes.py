"""Probe files as fixes on the corridor's axis, in order of device and time, with their speeds checked."""

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning import tracks
from roadfuse.sensors.files.cleaning.geometry import CentreLine, are_degrees
from roadfuse.sensors.files.cleaning.physics import why_not_along_one_road
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.cleaning.screening import screen_names, screen_places, screen_times
from roadfuse.sensors.files.cleaning.speeds import FASTEST_M_S, settle_speeds
from roadfuse.sensors.files.cleaning.tracks import Fixes
from roadfuse.sensors.files.formats.columns import IGNORE, RESTATING, Layout
from roadfuse.sensors.files.formats.loggers import device_name
from roadfuse.sensors.files.formats.opening import each_that_has_rows, open_recorded
from roadfuse.sensors.files.formats.parsing import remember_columns
from roadfuse.sensors.files.formats.reading import read_file
from roadfuse.sensors.files.formats.rows import Hints, Rows, joined, unify
from roadfuse.sensors.files.stations import PLACE_ROLES, keep_one_road
from roadfuse.sensors.files.text.log import EmptyError, ReadLog
from roadfuse.sensors.files.text.times import TimeKind

ROLES = ("device", "source", "time", "date", *PLACE_ROLES, "freeway", "speed", *RESTATING, IGNORE)
_BETWEEN = "\n"  # no name holds one
_MANY_DEVICES, _ONE_WAY = 50, 0.9


def read_fixes(
    paths: Sequence[Path],
    given: Mapping[str, str],
    line_for: Callable[[Rows], CentreLine | None],
    select: Selection,
    hints: Hints,
    log: ReadLog,
) -> tuple[Fixes, dict[Path, TimeKind]]:
    """`line_for` gives the centre line for a file's coordinates, or None to use its positions as they are."""
    layout, clocks, alike = Layout(ROLES, "--probe-columns", given), {}, dict[str, tuple[Rows, list[Fixes]]]()
    shared = Counter(map(device_name, paths))

    def read(path: Path) -> None:
        _, rows = read_file((path, layout), functools.partial(open_recorded, path, layout, hints), hints, log)
        remember_columns(log.understanding.probe_columns, log.files[-1])
        # Unless a road is asked for, a fix's own street name is passed over: it may change as the device drives.
        if "freeway" in rows and (select.freeway or select.found is not None or rows.layout.format):
            keep_one_road(rows, select)
        if shared[name := device_name(path)] > 1:  # loggers give their files one name, each in a folder of its own
            name = f"{path.parent.name}/{name}"
        fixes, clocks[path] = _fixes(rows, line_for, name, hints, log), rows.clock
        speed = [(column.name, column.unit, column.forced) for column in rows.columns.get("speed", ())]
        alike.setdefault(repr(speed), (rows, []))[1].append(fixes)

    each_that_has_rows(paths, read, log)
    groups = [(rows, _joined(parts)) for rows, parts in alike.values()]
    for rows, fixes in groups:
        settle_speeds(fixes, rows, log)
    fixes = _joined([fixes for _, fixes in groups])
    if pc.any(pc.match_substring(fixes.names, _BETWEEN)).as_py():
        halves = pc.extract_regex(fixes.names, f"(?s)^(?:(?P<source>[^{_BETWEEN}]*){_BETWEEN})?(?P<name>.*)$")
        fixes.sources, fixes.names = halves.flatten()
    return fixes, clocks


def _joined(parts: list[Fixes]) -> Fixes:
    if len(parts) == 1:
        return parts[0]
    names, device = unify([part.names for part in parts], [part.device for part in parts])
    columns = [joined([vars(part).pop(name) for part in parts]) for name in ("time_s", "position_m", "speed_m_s")]
    (fixes := Fixes(names, device, *columns)).sort()
    return fixes


def _name_by_source(rows: Rows) -> None:
    """Two providers may use one id. So until the files are joined, a device's name begins with its source."""
    count = len(rows.names["device"])
    pairs, device = np.unique(
        rows.values.pop(("source", None)).astype(np.int64) * count + rows["device"], return_inverse=True
    )
    names = rows.names["source"].take(pairs // count), rows.names["device"].take(pairs % count)
    rows.names["device"], rows.values["device", None] = unify([pc.binary_join_element_wise(*names, _BETWEEN)], [device])


def _fixes(rows: Rows, line_for: Callable[[Rows], CentreLine | None], name: str, hints: Hints, log: ReadLog) -> Fixes:
    """One file's fixes, with their speeds not yet checked. `name` is used if the file is one unnamed device's track."""
    rows.require("time", "the time")
    doubt = _compare_places(rows, log)
    screen_times(rows, "device", hints, log)
    if "device" in rows:
        screen_names(rows, "device", log)
    rows.require_any(log)
    try:
        line = line_for(rows) if "x" in rows and "y" in rows else None
    except InputError as error:
        raise InputError(f"{error} {doubt}".strip()) from None
    if line:
        _locate(rows, line, log)
        log.understanding.probe_columns["position"] = ""
    else:
        rows.require("position", "a position, or a latitude and longitude")
    if "device" not in rows:
        _name_devices(rows, name, log)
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
    return fixes


def _compare_places(rows: Rows, log: ReadLog) -> str:
    """Drop a column of positions that the coordinates contradict, and return why. If the user chose it, refuse."""
    both = "position" in rows and "latitude" in rows and "longitude" in rows
    screen_places(rows, log)
    if both and (problem := why_not_along_one_road(rows)):
        name = rows.heading("position")
        if "position" in rows.layout.given:
            raise InputError(
                f"{rows.path}: {name!r} {problem}. Correct its unit, or use the coordinates with "
                f"{rows.layout.advice('position', '')} and --centre-line FILE."
            )
        log.note_file(rows.path, doubt := f"{name!r} {problem}, so the coordinates take its place.")
        del rows.columns["position"], rows.values["position", None]
        return doubt
    return ""


def _locate(rows: Rows, line: CentreLine, log: ReadLog) -> None:
    if are_degrees(rows["x"], rows["y"]) != line.degrees and not line.convert and np.isfinite(rows["x"]).any():
        kinds = ("degrees", "metres") if not line.degrees else ("metres", "degrees")
        raise InputError(
            f"{rows.path}: its coordinates are in {kinds[0]} and the road's in {kinds[1]}, with no projection "
            "named. Give both in one kind (in SUMO, leave out --fcd-output.geo)."
        )
    x, y = rows.values.pop(("x", None)), rows.values.pop(("y", None))
    rows.values["position", None] = line.locate(x, y)
    if (off := np.isnan(rows["position"])).all():
        road = line.stored()
        raise EmptyError(
            f"{rows.path}: no fix is within {line.reach_m:g} m of the road. The first is at {x[0]:.6g}, {y[0]:.6g} and "
            f"the road starts at {road['x'][0]:.6g}, {road['y'][0]:.6g}. Check their order and signs, or raise --reach."
        )
    if off.any():
        why = f"by over {line.reach_m:g} m or past its ends"
        log.note_file(rows.path, f"left out {off.sum():,} fixes that are off the road, {why}.")
        rows.keep(~off)


def _name_devices(rows: Rows, name: str, log: ReadLog) -> None:
    if _is_one_track(rows["time"], rows["position"]):
        log.note_file(rows.path, "no column names the device and the fixes form one track, so the file is one device.")
        rows.names["device"], rows.values["device", None] = pa.array([name]), np.zeros(len(rows), np.int32)
        return
    log.note(
        f"{rows.path}: no column names the device, so each fix counts as one. "
        f"Name it with {rows.layout.advice('device', 'COLUMN')}."
    )
    name_each_fix(rows)


def name_each_fix(rows: Rows) -> None:
    """As a device of its own, by its time and position."""
    places = (pa.array(rows[role].round(1)).cast(pa.string()) for role in ("time", "position"))
    rows.names["device"], rows.values["device", None] = unify(
        [pc.binary_join_element_wise(*places, "@")], [np.arange(len(rows))]
    )


def _is_one_track(time_s: Array, position_m: Array) -> bool:
    """Whether one vehicle could have driven from each fix to the next, and seldom turned round."""
    order = np.argsort(time_s, kind="stable")
    moved, waited = np.diff(position_m[order]), np.diff(time_s[order])
    ways = np.sign(moved[np.abs(moved) > 10])
    kept_on = len(ways) < 2 or np.mean(np.diff(ways) == 0) >= _ONE_WAY
    if len(ways) and np.ptp(ways) == 0 and np.mean(waited == 0) > 0.5:  # its stamps are coarser than its fixes
        return True
    return bool(len(moved) and np.mean(np.abs(moved) <= FASTEST_M_S * waited + 10) >= _ONE_WAY and kept_on)


def _check_ids(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    """A column that differs in nearly every row may number the rows, or be no id at all."""
    if "device" not in rows or not _MANY_DEVICES <= 0.9 * len(fixes) <= len(fixes.names):
        return
    name, advice, order = rows.heading("device"), rows.layout.advice("device", "COLUMN"), np.argsort(fixes.time_s)
    moved, waited = np.abs(np.diff(fixes.position_m[order])), np.diff(fixes.time_s[order])
    if "device" not in rows.layout.given and np.all(moved < FASTEST_M_S * waited):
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
            f"{name} #{number}" if number > 1 else name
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

"""Columns that say how others are to be read: whether a row is valid, its hemisphere, and its units."""

from dataclasses import replace

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.formats.columns import unit_of
from roadfuse.sensors.files.formats.rows import Rows
from roadfuse.sensors.files.formats.unread import NO, YES
from roadfuse.sensors.files.text import places
from roadfuse.sensors.files.text.log import EmptyError, ReadLog
from roadfuse.sensors.files.text.tables import plain


def apply_restated(rows: Rows, log: ReadLog) -> None:
    for role, sound in (("valid", YES | {""}), ("invalid", NO | {"", "ok"})):
        if role in rows and len(rows):
            marks = rows.columns[role][0].marks.lower()
            _keep_valid(rows, role, set(marks.split("|")) if marks else sound, log)
    for role, coordinate in (("north_south", "latitude"), ("east_west", "longitude")):
        if role in rows and coordinate in rows:
            signs = places.hemisphere_signs(rows.names[role])[rows[role]]
            rows.values[coordinate, None] = np.where(signs < 0, -np.abs(rows[coordinate]), rows[coordinate])
    _mend_minutes(rows, log)
    for role in ("speed", "position"):
        if f"{role}_unit" in rows and role in rows:
            _apply_units(rows, role)


def _keep_valid(rows: Rows, role: str, sound: set[str], log: ReadLog) -> None:
    valid = np.array([name.lower() in sound for name in rows.names[role].to_pylist()], bool)[rows[role]]
    name, advice = rows.heading(role), rows.layout.advice(role, "")
    if not valid.any():
        raise EmptyError(f"{rows.path}: {name!r} marks every row as not valid. To read them all the same, add {advice}")
    if not valid.all():
        log.note(f"{rows.path}: left out {(~valid).sum():,} rows that {name!r} marks as not valid.")
        rows.keep(valid)


def _mend_minutes(rows: Rows, log: ReadLog) -> None:
    """Latitudes beyond 90 whose last two whole digits stay under 60 are a receiver's degrees and minutes."""
    if not ("latitude" in rows and "longitude" in rows and "north_south" in rows):
        return
    both = np.abs([rows["latitude"], rows["longitude"]])
    if np.mean((both > [[90], [180]]).any(axis=0)) > 0.5 and not (both % 100 >= 60).any():
        log.note_file(rows.path, "read the coordinates as degrees and minutes, as in 4612.5 for 46°12.5'.")
        for role in ("latitude", "longitude"):
            rows.values[role, None] = places.from_degrees_and_minutes(rows[role])


def _apply_units(rows: Rows, role: str) -> None:
    """A unit in a heading or a flag must be that of the rows."""
    named, column = f"{role}_unit", rows.columns[role][0]
    names = rows.names[named].to_pylist()
    sizes = np.array([unit_of(role, plain(name)) or np.nan for name in names])[rows[named]]
    if column.unit is None:
        for each in rows.columns[role]:
            rows.values[role, each.lane] = rows.values[role, each.lane] * sizes
        rows.columns[role] = [
            replace(each, unit=float(np.fmax.reduce(sizes, initial=0)) or 1.0) for each in rows.columns[role]
        ]
    elif (differ := np.isfinite(sizes) & (sizes != column.unit)).any():
        raise InputError(
            f"{rows.path}, line {rows.lines[differ][0]}: {rows.heading(named)!r} says {names[rows[named][differ][0]]}, "
            f"which is not the unit of {column.name!r}. Correct one of them, or add {rows.layout.advice(named, '')}"
        )

"""Caltrans PeMS station files as its clearinghouse serves them, with no header: five-minute, hourly and 30-second."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text import decoding, times
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import Chunk, Table, open_table

_STAMP = r'\W*(\d\d?/\d\d?/\d{4} \d\d?:\d\d(?::\d\d)?)"?,"?\d+"?,'
_AGGREGATE = _STAMP + r'"?\d*"?,"?\d+"?,"?[NSEW]"?,"?[A-Z]{2}"?,'
_RAW = _STAMP + r"(?:[\d.]*,){23}[\d.]*\s*$"
_TIME, _STATION, _TYPE, _OBSERVED, _COUNT, _OCCUPANCY, _SPEED = 0, 1, 5, 8, 9, 10, 11
_LANES = 8
# After the station's own twelve: five fields a lane; or six delays, then three fields a lane.
_FIVE_MINUTE_FIELDS, _HOURLY_FIELDS = 12 + 5 * _LANES, 18 + 3 * _LANES
_READINGS = ("count", "occupancy (share)", "speed (mph)")


def open_clearinghouse(path: Path, part: str, log: ReadLog) -> Table | None:
    """None if it is no such file."""
    line = next(iter(decoding.first_bytes(path).replace(b"\0", b"").decode("ascii", "ignore").split("\n")), "")
    if re.match(_RAW, line):
        return _raw(path, log)
    if not re.match(_AGGREGATE, line):
        return None
    fields = line.count(",") + 1
    hourly = fields == _HOURLY_FIELDS or (fields != _FIVE_MINUTE_FIELDS and "station_hour" in path.name)
    if re.search("station_(day|month)", path.name):
        raise InputError(f"{path}: PeMS's daily totals show no traffic. Download Station 5-Minute or Station Hour.")
    return _aggregate(path, 3600 if hourly else 300, part, log)


def _numbered(path: Path, fields: int, log: ReadLog) -> Table:
    return open_table(path, lambda cell: False, log, header=[f"field {i + 1}" for i in range(fields)])


def _stamps(cells: pa.Array, *offsets_s: int) -> list[pa.Array]:
    moments = times.from_text(cells)
    seconds = moments.seconds if moments.month_first is None else moments.month_first
    return [pa.array(np.nan_to_num(seconds + each).astype("M8[s]"), mask=np.isnan(seconds)) for each in offsets_s]


def _aggregate(path: Path, seconds: int, part: str, log: ReadLog) -> Table:
    """The rows of that lane type. Their time is the interval's start."""
    raw = _numbered(path, _FIVE_MINUTE_FIELDS, log)

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        for chunk in raw.chunks([_TIME, _STATION, _TYPE, _OBSERVED, _COUNT, _OCCUPANCY, _SPEED]):
            if (keep := np.asarray(pc.equal(chunk.columns[_TYPE], part))).any():
                cells = _stamps(chunk.columns[_TIME].filter(keep), 0, seconds)
                cells += [chunk.columns[at].filter(keep) for at in (_STATION, _OBSERVED, _COUNT, _OCCUPANCY, _SPEED)]
                yield Chunk(chunk.lines[keep], {at: cells[at] for at in wanted})

    name = "PeMS hourly stations" if seconds == 3600 else "PeMS five-minute stations"
    return Table(path, ["start", "end", "station", "% observed", *_READINGS], chunks, ",", name)


def _raw(path: Path, log: ReadLog) -> Table:
    """A count, an occupancy and a speed for each lane. Controllers are polled a few seconds apart, so a row is taken
    as the half minute that its time is nearest the start of.
    """
    raw = _numbered(path, 2 + 3 * _LANES, log)

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        for chunk in raw.chunks(range(2 + 3 * _LANES)):
            start, end = (pc.round_temporal(each, 30, "second") for each in _stamps(chunk.columns[_TIME], 0, 30))
            yield Chunk(chunk.lines, {at: (start, end)[at] if at < 2 else chunk.columns[at - 1] for at in wanted})

    lanes = [f"lane {lane + 1} {reading}" for lane in range(_LANES) for reading in _READINGS]
    return Table(path, ["start", "end", "station", *lanes], chunks, ",", "PeMS 30-second stations")

"""Tables that are not a row for each report: pNEUMA's row for each vehicle, and a column for each station."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.sensors.files.formats.columns import Layout, likely, recognise
from roadfuse.sensors.files.text import decoding
from roadfuse.sensors.files.text.tables import Chunk, Table, plain

_PNEUMA_OWN, _PNEUMA_FIX = 4, ("lat", "lon", "speed", "lon_acc", "lat_acc", "time")
CELLS, HEADINGS = "cells", "headings"  # the columns that a matrix is given
MATRIX = "a time-by-station matrix"
_LEAST_STATIONS = 2


def is_pneuma(table: Table) -> bool:
    return [plain(cell) for cell in table.header[:5]] == ["track id", "type", "traveled d", "avg speed", "lat"]


def open_pneuma(path: Path, encoding: str | None) -> Table:
    """Four cells of the vehicle's own, then six for each of its fixes."""

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        first = 1
        for block in decoding.line_blocks(path, encoding or decoding.find_encoding(path)[0]):
            lines, first = first + np.arange(len(block)), first + len(block)
            rows = pc.split_pattern(block, ";")
            fixes = np.maximum(pc.list_value_length(rows).to_numpy() - _PNEUMA_OWN, 0) // len(_PNEUMA_FIX) * (lines > 1)
            row = np.repeat(np.arange(len(rows)), fixes)
            starts, within = (
                rows.offsets.to_numpy()[row],
                np.arange(len(row)) - np.repeat(fixes.cumsum() - fixes, fixes),
            )
            places = [
                starts,
                *(starts + _PNEUMA_OWN + len(_PNEUMA_FIX) * within + at for at in range(len(_PNEUMA_FIX))),
            ]
            if len(row):
                yield Chunk(lines[row], {at: pc.utf8_trim_whitespace(rows.values.take(places[at])) for at in wanted})

    return Table(path, ["track_id", *_PNEUMA_FIX], chunks, ";")


def is_matrix(table: Table, layout: Layout) -> bool:
    """Whether the first column holds times, and no other is headed by a quantity."""
    names, first = table.header[1:], recognise(next(iter(table.header), ""), ("time", "date", "start", "end"))
    named = [name for name in names if layout.knows(name) and not plain(name).replace(" ", "").isdigit()]
    if len(names) < _LEAST_STATIONS or named or (likely("speed", names) and likely("flow", names)):
        return False
    chunk = next(table.chunks([0]), None)
    return bool(first) or (chunk is not None and ":" in str(chunk.columns[0][0]))


def open_matrix(table: Table) -> Table:
    """Each heading is a station's name and, if they are all numbers, may be its position too."""
    names = pa.array(table.header[1:])
    first = table.header[0] if recognise(table.header[0], ("time", "date", "start", "end")) else "time"

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        for chunk in table.chunks(range(len(table.header))):
            station, row = np.divmod(np.arange(len(names) * len(chunk.lines)), len(chunk.lines))
            values = pa.concat_arrays([chunk.columns[at].cast(pa.string()) for at in range(1, len(table.header))])
            cells = chunk.columns[0].take(row), names.take(station), names.take(station), values
            yield Chunk(chunk.lines[row], {at: cells[at] for at in wanted})

    return Table(table.path, [first, "station", HEADINGS, CELLS], chunks, table.separator, MATRIX)

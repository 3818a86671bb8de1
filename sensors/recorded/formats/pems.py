"""Caltrans PeMS five-minute station files, as its clearinghouse serves them."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.sensors.recorded.text import decoding, times
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.numbers import parse_numbers
from roadfuse.sensors.recorded.text.tables import Chunk, Table, open_table

_ROW = r'(?m)^\W*\d\d?/\d\d?/\d{4} \d\d?:\d\d(:\d\d)?"?,"?\d+"?,"?\d*"?,"?\d+"?,"?[NSEW]"?,"?[A-Z]{2}"?,'
_TIME, _STATION, _TYPE, _OBSERVED, _COUNT, _OCCUPANCY, _SPEED = 0, 1, 5, 8, 9, 10, 11
_FIELDS = 12 + 8 * 5
_HEADER = ["start", "end", "station", "count", "occupancy (share)", "speed (mph)"]


def is_five_minute(path: Path) -> bool:
    return bool(re.match(_ROW, decoding.first_bytes(path).replace(b"\0", b"").decode("ascii", "ignore")))


def open_five_minute(path: Path, log: ReadLog) -> Table:
    """Mainline rows that were measured: one that is 0% observed holds only imputed values."""
    raw = open_table(path, lambda cell: False, log, header=[f"field {i + 1}" for i in range(_FIELDS)])

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        imputed = 0
        for chunk in raw.chunks([_TIME, _STATION, _TYPE, _OBSERVED, _COUNT, _OCCUPANCY, _SPEED]):
            mainline = np.asarray(pc.equal(chunk.columns[_TYPE], "ML"))
            keep = mainline & (parse_numbers(chunk.columns[_OBSERVED], ".")[0] > 0)
            imputed += int((mainline & ~keep).sum())
            if keep.any():
                moments = times.from_text(chunk.columns[_TIME].filter(keep))
                start = moments.seconds if moments.month_first is None else moments.month_first
                stamps = [pa.array(np.nan_to_num(start + s).astype("M8[s]"), mask=np.isnan(start)) for s in (0, 300)]
                cells = [*stamps, *(chunk.columns[at].filter(keep) for at in (_STATION, _COUNT, _OCCUPANCY, _SPEED))]
                yield Chunk(chunk.lines[keep], {at: cells[at] for at in wanted})
        if imputed:
            log.note(f"{path}: left out {imputed:,} mainline rows that are 0% observed, and so imputed.")

    return Table(path, _HEADER, chunks, ",")

"""Opening and parsing a file. Where a network is read a road at a time, that is done once for all its roads."""

import copy
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.columns import Layout
from roadfuse.sensors.files.formats.parsing import read_rows
from roadfuse.sensors.files.formats.rows import Hints, Rows
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import Table


def read_file(
    key: object,
    opened: Callable[[ReadLog], tuple[Table, Layout]],
    hints: Hints,
    log: ReadLog,
    wanted: Callable[[pa.Array], Array] | None = None,
) -> tuple[Table, Rows]:
    """`key` is all that `opened` depends on. `wanted` picks rows by their station's name."""
    if hints.parsed is None:
        table, layout = opened(log)
        return table, read_rows(table, layout, hints, log, wanted)
    if (name := repr((key, hints, log.strict))) not in hints.parsed:
        table, layout = opened(own := ReadLog(log.strict, log.advice))
        hints.parsed[name] = table, read_rows(table, layout, hints, own), copy.deepcopy(own)
    table, rows, own = hints.parsed[name]
    log.repeat(own)
    if wanted and "station" in rows:
        return table, rows.copy(wanted(rows.names["station"])[rows["station"]])
    return table, rows.copy(np.ones(len(rows), bool))

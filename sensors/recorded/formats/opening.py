"""Any recorded file as a table with a row for each report, and the layout that its header shows."""

import glob
import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from roadfuse.sensors.recorded.formats import pems, reshaping
from roadfuse.sensors.recorded.formats.columns import Layout
from roadfuse.sensors.recorded.formats.known import format_of
from roadfuse.sensors.recorded.formats.rows import Hints
from roadfuse.sensors.recorded.formats.xml import is_xml, open_xml
from roadfuse.sensors.recorded.text import decoding
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.tables import Table, open_table

_NGSIM_TEXT = r"\s*(\d+\s+){3}\d{13}(\s+-?[\d.]+){14}\s*\n"
_NGSIM_HEADER = (
    "Vehicle_ID Frame_ID Total_Frames Global_Time Local_X Local_Y Global_X Global_Y v_Length v_Width v_Class v_Vel "
    "v_Acc Lane_ID Preceding Following Space_Headway Time_Headway"
)


def open_recorded(path: Path, layout: Layout, hints: Hints, log: ReadLog) -> tuple[Table, Layout]:
    table = _table(path, layout, hints, log)
    known, usual = format_of(layout.flag, table.header)
    if name := known.name if known else table.format:
        log.note(f"{path}: read as {name}.")
    return replace(table, format=name), replace(layout, usual=usual, format=known)


def _table(path: Path, layout: Layout, hints: Hints, log: ReadLog) -> Table:
    if is_xml(path):
        return open_xml(path)
    if table := pems.open_clearinghouse(path, log):
        return table
    if re.match(_NGSIM_TEXT, decoding.first_bytes(path).decode("ascii", "ignore")):
        return open_table(path, layout.knows, log, hints.encoding, _NGSIM_HEADER.split(), " ")
    table = open_table(path, layout.knows, log, hints.encoding)
    if reshaping.is_pneuma(table):
        return reshaping.open_pneuma(path, hints.encoding)
    return reshaping.open_matrix(table) if "flow" in layout.roles and reshaping.is_matrix(table, layout) else table


def files_in(paths: Iterable[Path]) -> list[Path]:
    """A folder stands for the files in it and in its `NAME=VALUE` folders, and a pattern for those that it matches."""
    found = []
    for path in (Path(os.path.expanduser(each)) for each in paths):
        matches = [path] if os.path.lexists(path) else sorted(map(Path, glob.glob(str(path), recursive=True)))
        found += [file for match in matches for file in _within(match)] or [path]
    return list(dict.fromkeys(found))


def _within(path: Path) -> list[Path]:
    """Names that start with _ are Spark's and pyarrow's own, and those with . or ~ are editors'."""
    if not os.path.isdir(path):
        return [path]
    inside = [
        each for each in sorted(path.iterdir()) if each.name[0] not in "._~" and (each.is_file() or "=" in each.name)
    ]
    return [file for each in inside for file in _within(each)]

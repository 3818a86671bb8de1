"""Any recorded file as a table with a row for each report, and the layout that its header shows."""

import glob
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.formats import datex, loggers, pems, reshaping, sumo_output
from roadfuse.sensors.files.formats.columns import Layout
from roadfuse.sensors.files.formats.known import format_of
from roadfuse.sensors.files.formats.rows import Hints
from roadfuse.sensors.files.formats.xml import first_elements, is_xml
from roadfuse.sensors.files.text import archives, decoding
from roadfuse.sensors.files.text.log import EmptyError, ReadLog
from roadfuse.sensors.files.text.tables import Table, open_table

_NGSIM_TEXT = r"\s*(?:\d+\s+){3}\d{13}(?:[ \t]+-?[\d.]+){14}((?:[ \t]+-?[\d.]+){6})?\s*\n"
_NGSIM_HEADER = (
    "Vehicle_ID Frame_ID Total_Frames Global_Time Local_X Local_Y Global_X Global_Y v_Length v_Width v_Class v_Vel "
    "v_Acc Lane_ID {}Preceding Following Space_Headway Time_Headway"
)
_NGSIM_ARTERIAL = "O_Zone D_Zone Int_ID Section_ID Direction Movement "
_MOST_TRIAL_COLUMNS = 1000  # a trial's cost grows with them, however few rows it reads


def open_recorded(path: Path, layout: Layout, hints: Hints, log: ReadLog) -> tuple[Table, Layout]:
    table = _table(path, layout, hints, log)
    layout = with_format(layout, table)
    if name := layout.format.name if layout.format else table.format:
        log.note_file(path, f"read as {name}.")
    return replace(table, format=name), layout


def with_format(layout: Layout, table: Table) -> Layout:
    """With the known format that the table's header shows, if any."""
    known, usual = format_of(layout.flag, table.header)
    return replace(layout, usual=usual, format=known)


def _table(path: Path, layout: Layout, hints: Hints, log: ReadLog) -> Table:
    if is_xml(path):
        return _xml(path, layout)
    if table := pems.open_clearinghouse(path, hints.part, log) or loggers.open_nmea(path, log):
        return table
    if found := re.match(_NGSIM_TEXT, decoding.first_bytes(path).decode("ascii", "ignore")):
        header = _NGSIM_HEADER.format(_NGSIM_ARTERIAL * bool(found[1])).split()
        return open_table(path, layout.knows, log, hints.encoding, header, " ")
    table = open_table(path, layout.knows, log, hints.encoding)
    if hints.most_rows and len(table.header) > _MOST_TRIAL_COLUMNS:
        raise InputError(f"{path}: it has too many columns for a quick trial.")
    if reshaping.is_pneuma(table):
        return reshaping.open_pneuma(path, hints.encoding)
    return reshaping.open_matrix(table) if "flow" in layout.roles and reshaping.is_matrix(table, layout) else table


def _xml(path: Path, layout: Layout) -> Table:
    root = head[0][1] if (head := first_elements(path)) else ""
    if root in loggers.TRACKS:
        return loggers.open_tracks(path, root)
    if root == "fcd-export":
        return sumo_output.open_floating_cars(path)
    if root in ("detector", "meandata"):
        return sumo_output.open_detectors(path, head)
    if datex.is_datex(head):
        return datex.open_measurements(path, layout.channels)
    raise InputError(
        f"{path}: <{root}> is not GPX, TCX, DATEX II, or SUMO's floating-car or loop output. Give one of those."
    )


def each_that_has_rows(paths: Sequence[Path], read: Callable[[Path], None], log: ReadLog) -> None:
    """A file with nothing to use is passed over, unless all are such."""
    empty = []
    for path in paths:
        try:
            read(path)
        except EmptyError as error:
            empty.append(error)
            log.note_file(path, f"passed over: {str(error).removeprefix(f'{path}: ').partition('. ')[0]}.")
    if empty and (len(empty) == len(paths) or log.strict):
        raise empty[0]


def files_in(paths: Iterable[Path]) -> list[Path]:
    """A zip archive stands for the files in it, a folder for those in it and in its `NAME=VALUE` folders, and a pattern
    for those that it matches.
    """
    found = []
    for path in (Path(os.path.expanduser(each)) for each in paths):
        matches = [path] if os.path.lexists(path) else sorted(map(Path, glob.glob(str(path), recursive=True)))
        found += [file for match in matches for file in _within(match)] or [path]
    return list(dict.fromkeys(found))


def _within(path: Path) -> list[Path]:
    """Names that start with _ are Spark's and pyarrow's own, and those with . or ~ are editors'."""
    if not os.path.isdir(path):
        return archives.members(path) or [path]
    inside = [
        each for each in sorted(path.iterdir()) if each.name[0] not in "._~" and (each.is_file() or "=" in each.name)
    ]
    return [file for each in inside for file in _within(each)]

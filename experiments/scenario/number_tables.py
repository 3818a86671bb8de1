"""A scenario's CSV tables of numbers: reading them however they were saved, and writing them."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.numbers import decimal_marks, parse_numbers
from roadfuse.sensors.files.text.tables import as_names, column_name, open_table, peek

Columns = dict[str, Array]
_FORMULA = "'*[=+@-]"


def csv_text(columns: Columns) -> str:
    """With every digit, and an empty cell for NaN. Text that a spreadsheet would run gets an apostrophe first."""

    def cells(column: Array) -> list[str]:
        if np.asarray(column).dtype.kind in "OU":
            return [re.sub(f"^(?={_FORMULA})", "'", each) for each in column]
        return [repr(x).removesuffix(".0").removesuffix("nan") for x in np.asarray(column, float).tolist()]

    csv.writer(text := io.StringIO(), lineterminator="\n").writerows(
        [columns, *zip(*map(cells, columns.values()), strict=True)]
    )
    return text.getvalue()


def read_numbers(
    path: Path,
    pattern: str,
    required: tuple[str, ...],
    blank: Mapping[str, float] | None = None,
    words: tuple[str, ...] = (),
) -> tuple[Columns, Array]:
    """The columns whose names match, and each row's line. Other columns are the user's own, unless they look
    misspelt. `blank` is what an empty cell stands for, in the columns that may have one. `words` hold text.
    """
    log, blank = ReadLog(strict=True, advice="Mend the line."), blank or {}
    table = open_table(path, lambda cell: bool(re.fullmatch(pattern, column_name(cell))), log)
    names = {at: column_name(cell) for at, cell in enumerate(table.header) if re.fullmatch(pattern, column_name(cell))}
    for name in required:
        if name not in names.values():
            raise InputError(f"{path}: there is no column {name}. Add it; the header has {', '.join(table.header)}.")
    counts = Counter(names.values())
    for at, cell in enumerate(table.header):
        if at in names and counts[names[at]] > 1:
            raise InputError(f"{path}: two columns are called {names[at]}. Remove one.")
        if at not in names and "time_s" in required and re.search(r"\d$", cell):
            raise InputError(f"{path}: column {cell!r} looks like a ramp. Call it link_N, with the link's number.")
    first, chunks = peek(table.chunks(list(names)))
    if first is None:
        raise InputError(f"{path}: there are no rows under the header. Add at least one.")
    marks, lines = decimal_marks(table, first.columns, None), []
    parts: dict[str, list[Array]] = {name: [] for name in names.values()}
    for chunk in chunks:
        lines.append(chunk.lines)
        for at, name in names.items():
            if name in words:
                parts[name].append(_words(chunk.columns[at]))
                continue
            values, bad = parse_numbers(chunk.columns[at], marks[at])
            empty = np.isnan(values) & ~bad & (name in blank)
            require(path, chunk.lines, name, chunk.columns[at], np.isfinite(values) | empty, "Give a number.")
            parts[name].append(np.where(empty, blank.get(name, 0), values))
    return {name: np.concatenate(part) for name, part in parts.items()}, np.concatenate(lines)


def _words(cells: pa.Array) -> Array:
    return np.array([re.sub(f"^'(?={_FORMULA})", "", each) for each in as_names(cells)], object)


def require(path: Path, lines: Array, name: str, values: Array, good: Array, fix: str) -> None:
    if not good.all():
        row = int(np.argmin(good))
        raise InputError(f"{path}, line {lines[row]}: {name} is {str(values[row]) or 'empty'}. {fix}")

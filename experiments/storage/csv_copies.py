"""A result table as CSV that is safe to open in a spreadsheet."""

import codecs
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from roadfuse.experiments.storage.parquet import StoredTable


def write_csv(source: Path, file: IO[bytes]) -> None:
    """In UTF-8, with the mark that spreadsheets need to see that."""
    table = StoredTable(source)
    names = [field.name for field in table.schema if not pa.types.is_list(field.type)]
    file.write(codecs.BOM_UTF8)
    with csv.CSVWriter(file, _safe(table.schema.empty_table().select(names)).schema) as writer:
        for batch in table.batches(names):
            writer.write(_safe(batch))


def _safe(rows: pa.Table | pa.RecordBatch) -> pa.Table:
    """Text that a spreadsheet would run as a formula gets an apostrophe first. NaN becomes an empty cell."""
    columns = {}
    for name, cells in zip(rows.schema.names, rows.columns, strict=True):
        if pa.types.is_string(cells.type):
            cells = pc.replace_substring_regex(cells, r"^(\s*[=+\-@\x{ff1d}\x{ff0b}\x{ff0d}\x{ff20}]|[\t\r])", r"'\1")
        elif pa.types.is_floating(cells.type):
            cells = pc.if_else(pc.is_finite(cells), cells, None)
        columns[name] = cells
    return pa.table(columns)

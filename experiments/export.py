"""A folder's tables as CSV that is safe to open in a spreadsheet."""

import codecs
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from pyarrow import csv

from roadfuse.experiments import files, folders


def write_csv(folder: Path) -> None:
    """One beside each Parquet file, in UTF-8 with the mark that spreadsheets need to see that."""
    for source in (folder / name for name in folders.OUTPUTS if name.endswith(".parquet") and (folder / name).exists()):
        table = pq.ParquetFile(source)
        names = [field.name for field in table.schema_arrow if not pa.types.is_list(field.type)]
        schema = _safe(table.schema_arrow.empty_table().select(names)).schema
        with files.atomic(source.with_suffix(".csv")) as partial, partial.open("wb") as file:
            file.write(codecs.BOM_UTF8)
            with csv.CSVWriter(file, schema) as writer:
                for batch in table.iter_batches(columns=names):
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

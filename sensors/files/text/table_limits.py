"""The limits on a table's size, checked before its cells take up memory."""

import re
import zipfile
from pathlib import Path
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text import archives
from roadfuse.sensors.files.text.zip_members import open_member

MOST_COLUMNS, MOST_WORKBOOK_BYTES, MOST_SHEET_CELLS = 20_000, 2**30, 30_000_000
_MOST_LISTED = 50_000  # in Parquet's metadata, which is slow to read
_ROW_BYTES, _CELL_BYTES = 32, 4  # the least that they take once they are read
_FILLED_CELL = re.compile(rb""" r=["']([A-Z]{1,7})(\d{1,10})["'][^<>/]*>""")  # an empty one ends in />
_BLOCK, _LONGEST_TAG = 2**22, 200


def require_columns(name: object, count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(
            f"{name}: it has {count:,} columns, and the limit is {MOST_COLUMNS:,}. Give a table with a row for each "
            "reading, or only the columns that you need."
        )


def bounded_parquet(path: Path, file: IO[bytes], most_bytes: int) -> pq.FileMetaData:
    """Its metadata. A run of equal values takes only a few bytes, so it is measured by its rows and cells too."""
    try:
        metadata = pq.ParquetFile(file, thrift_container_size_limit=_MOST_LISTED).metadata
    except OSError as error:
        if "size limit" not in str(error):
            raise
        raise InputError(
            f"{path}: it lists over {_MOST_LISTED:,} columns or row groups, and the limit is {MOST_COLUMNS:,} columns. "
            "Write it again with fewer."
        ) from None
    require_columns(path, metadata.num_columns)
    groups = [metadata.row_group(at) for at in range(metadata.num_row_groups)]
    parts = [group.column(at) for group in groups for at in range(group.num_columns)]
    rows, cells = sum(group.num_rows for group in groups), sum(part.num_values for part in parts)
    stored = sum(part.total_uncompressed_size for part in parts)
    archives.require_bounded(path, max(_ROW_BYTES * rows, _CELL_BYTES * cells, stored), most_bytes)
    return metadata


def repeated_text_columns(metadata: pq.FileMetaData) -> list[str]:
    """Those that are stored as a dictionary, which can be measured before each cell gets a copy of its text."""
    parts = [
        metadata.row_group(group).column(at)
        for at in range(metadata.num_columns)
        if metadata.schema.column(at).physical_type == "BYTE_ARRAY"
        for group in range(metadata.num_row_groups)
    ]
    others = {part.path_in_schema for part in parts if "DELTA" in "".join(part.encodings)}  # Arrow cannot read them so
    return sorted({part.path_in_schema for part in parts if part.has_dictionary_page} - others)


def repeated_text_bytes(batch: pa.RecordBatch) -> int:
    texts = [
        column
        for column in batch.columns
        if pa.types.is_dictionary(column.type) and column.type.value_type in (pa.string(), pa.binary())
    ]
    return sum(pc.sum(pc.binary_length(each.dictionary).take(each.indices)).as_py() or 0 for each in texts)


def require_bounded_workbook(path: Path, file: IO[bytes], most_bytes: int) -> None:
    """A sheet is read as a full rectangle, from A1 to its furthest cell. Reading each part also checks its size."""
    archive = zipfile.ZipFile(file)
    size = sum(entry.file_size for entry in archive.infolist())
    archives.require_bounded(path, size, min(MOST_WORKBOOK_BYTES, most_bytes))
    for entry in archive.infolist():
        with open_member(archive, entry) as part:
            rows, columns = _extent(part)
        if rows * columns > MOST_SHEET_CELLS:
            raise InputError(
                f"{path}: a sheet spans {rows:,} rows and {columns:,} columns, and the limit is {MOST_SHEET_CELLS:,} "
                "cells. Delete any stray cell far from the table, or save the table as CSV."
            )


def _extent(sheet: IO[bytes]) -> tuple[int, int]:
    rows, columns, text = 0, 0, b""
    while block := sheet.read(_BLOCK):
        text = text[-_LONGEST_TAG:] + block
        if found := _FILLED_CELL.findall(text):
            rows = max(rows, *map(int, {row for _, row in found}))
            columns = max(columns, *map(_column_number, {letters for letters, _ in found}))
    return rows, columns


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))

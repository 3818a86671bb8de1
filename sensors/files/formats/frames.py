"""Data frames in place of files. Each becomes a Parquet file for a while, so that it is read as any file is."""

import contextlib
import operator
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text.table_limits import require_columns


@contextlib.contextmanager
def as_files(given: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], Callable[[str], str]]]:
    """Yields `given` with paths in place of tables, and a function that takes those paths out of a message."""
    with tempfile.TemporaryDirectory(prefix="roadfuse-") as scratch:
        plain = operator.methodcaller("replace", scratch + os.sep, "")

        def filed(name: str, each: Any) -> Any:
            if (table := _table(name, each)) is None:
                return each
            require_columns(name, table.num_columns)
            # With a dictionary, a table of few values could be so small that it passes the limit on unpacking.
            pq.write_table(table, path := Path(scratch) / name, use_dictionary=False)
            return path

        files = {
            name: [filed(f"{name} table {at}", one) for at, one in enumerate(each, 1)]
            if isinstance(each, list | tuple | Iterator)
            else filed(f"the {name} table", each)
            for name, each in given.items()
        }
        try:
            yield files, plain
        except InputError as error:
            error.args = (plain(str(error)),)
            raise


def _table(name: str, given: Any) -> pa.Table | None:
    library = {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
    given = given.collect() if "polars" in library and hasattr(given, "collect") else given
    try:
        if "pandas" in library and hasattr(given, "columns"):
            return _from_pandas(given)
        if not hasattr(given, "__arrow_c_stream__"):
            return None
        table = pa.table(given)
        return table.cast(pa.schema([field.with_type(_usual(field.type)) for field in table.schema]))
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(
            f"{name}: it is not a table of plain columns ({error}). Give numbers, text or times."
        ) from None


def _from_pandas(frame: Any) -> pa.Table:
    """An index counts as columns if it has a name or holds times. A column of mixed kinds is read as its text."""
    if frame.index.dtype.kind == "M" and frame.index.name is None:
        frame = frame.rename_axis("time")
    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    columns = []
    for _, cells in frame.items():
        try:
            column = pa.array(cells, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            column = pa.array(cells.astype("string"), from_pandas=True)
        columns.append(column.cast(_usual(column.type)))
    return pa.table(columns, names=list(map(str, frame.columns)))


def _usual(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_dictionary(kind):
        return pa.dictionary(kind.index_type, _usual(kind.value_type))
    return pa.string() if pa.types.is_string_view(kind) or pa.types.is_large_string(kind) else kind

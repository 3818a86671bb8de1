"""A filter's whole state in one checksummed file, which any engine with any number of shards can take up."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.storage import checksummed, old_formats
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.engine import Piece

_SCHEMA = pa.schema(
    {"name": pa.string(), "dtype": pa.string(), "shape": pa.list_(pa.int64()), "data": pa.large_binary()}
)


def write(path: Path, header: dict[str, Any], memory: dict[str, Array], pieces: Iterable[Piece]) -> None:
    """A row for each array: the coordinators' memory first, then the state and log-weights of runs of tiles."""
    tiles = (
        (f"{name}/{piece.first_tile}/{piece.zone}", getattr(piece, name))
        for piece in pieces
        for name in ("state", "log_weights")
    )
    rows = itertools.starmap(_row, itertools.chain(memory.items(), tiles))
    checksummed.write(path, _SCHEMA, rows, header | {"memory": len(memory)})


def read(path: Path, header: dict[str, Any]) -> tuple[dict[str, Array], Iterator[Piece]]:
    """The reverse of `write`. The pieces are read as they are asked for."""
    arrays = map(_array, checksummed.batches(path))

    def pieces() -> Iterator[Piece]:
        for name, state in arrays:
            yield Piece(*old_formats.zone_and_tile(name), state, next(arrays)[1])

    return dict(itertools.islice(arrays, header["memory"])), pieces()


def _row(name: str, array: Array) -> pa.Table:
    data = pa.py_buffer(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    cell = pa.Array.from_buffers(pa.large_binary(), 1, [None, pa.py_buffer(np.array([0, len(data)], np.int64)), data])
    return pa.table([[name], [array.dtype.str], [list(array.shape)], cell], schema=_SCHEMA)


def _array(row: pa.RecordBatch) -> tuple[str, Array]:
    name, dtype, shape, data = (column[0] for column in row.columns)
    return name.as_py(), np.frombuffer(data.as_buffer(), dtype.as_py()).reshape(shape.as_py())

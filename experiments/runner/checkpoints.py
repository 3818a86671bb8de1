"""A filter's whole state in one checksummed file, which any engine with any number of shards can take up."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.storage import checksummed
from roadfuse.experiments.storage.shard_files import ShardFiles
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.engine import Engine, Piece

_SCHEMA = pa.schema(
    {"name": pa.string(), "dtype": pa.string(), "shape": pa.list_(pa.int64()), "data": pa.large_binary()}
)


def save(path: Path, engine: Engine, header: dict[str, Any], shard_files: ShardFiles | None = None) -> None:
    """A row for each array: the coordinator's memory first, then the state and log-weights of runs of tiles. With
    `shard_files`, the shards write those there instead, and the header lists their files.
    """
    memory, pieces = engine.snapshot()
    if shard_files:
        header, pieces = (
            header | {"shares": shard_files.stored_uri, "listing": shard_files.write(engine, header["done"])},
            iter(()),
        )
    tiles = (
        (f"{name}/{piece.first_tile}/{piece.zone}", getattr(piece, name))
        for piece in pieces
        for name in ("state", "log_weights")
    )
    rows = itertools.starmap(_row, itertools.chain(memory.items(), tiles))
    checksummed.write(path, _SCHEMA, rows, header | {"memory": len(memory)})


def restore(path: Path, engine: Engine, header: dict[str, Any], shard_files: ShardFiles | None = None) -> None:
    """`header` is what `checksummed.verify` gave. If a shard file is damaged, the engine is left as it was."""
    arrays = map(_array, checksummed.batches(path))

    def pieces() -> Iterator[Piece]:
        for name, state in arrays:
            _, first_tile, *zone = name.split("/")  # formats 1 and 2 had no zones
            yield Piece(int(zone[0]) if zone else 0, int(first_tile), state, next(arrays)[1])

    if shard_files:
        shard_files.read(engine, header["listing"])
    engine.restore(dict(itertools.islice(arrays, header["memory"])), pieces())


def _row(name: str, array: Array) -> pa.Table:
    data = pa.py_buffer(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    cell = pa.Array.from_buffers(pa.large_binary(), 1, [None, pa.py_buffer(np.array([0, len(data)], np.int64)), data])
    return pa.table([[name], [array.dtype.str], [list(array.shape)], cell], schema=_SCHEMA)


def _array(row: pa.RecordBatch) -> tuple[str, Array]:
    name, dtype, shape, data = (column[0] for column in row.columns)
    return name.as_py(), np.frombuffer(data.as_buffer(), dtype.as_py()).reshape(shape.as_py())

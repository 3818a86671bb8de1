"""A filter's whole state in one sealed file, which any engine with any number of shards can take up."""

import itertools
import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments import sealed
from roadfuse.fusion.arrays import Array
from roadfuse.fusion.engine import Engine, Piece
from roadfuse.fusion.errors import InputError

_SCHEMA = pa.schema(
    {"name": pa.string(), "dtype": pa.string(), "shape": pa.list_(pa.int64()), "data": pa.large_binary()}
)


def save(path: Path, engine: Engine, header: dict[str, Any]) -> None:
    """A row for each array: the coordinator's memory first, then the state and log-weights of runs of tiles."""
    memory, pieces = engine.snapshot()
    tiles = (pair for at, state, logs in pieces for pair in ((f"state/{at}", state), (f"log_weights/{at}", logs)))
    rows = itertools.starmap(_row, itertools.chain(memory.items(), tiles))
    sealed.write(path, _SCHEMA, rows, header | {"memory": len(memory)})


def restore(path: Path, engine: Engine, header: dict[str, Any]) -> None:
    """`header` is what `sealed.verify` gave."""
    arrays = map(_array, sealed.batches(path))

    def pieces() -> Iterator[Piece]:
        for name, state in arrays:
            yield int(name.removeprefix("state/")), state, next(arrays)[1]

    engine.restore(dict(itertools.islice(arrays, header["memory"])), pieces())


def _row(name: str, array: Array) -> pa.Table:
    data = pa.py_buffer(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
    cell = pa.Array.from_buffers(pa.large_binary(), 1, [None, pa.py_buffer(np.array([0, len(data)], np.int64)), data])
    return pa.table([[name], [array.dtype.str], [list(array.shape)], cell], schema=_SCHEMA)


def _array(row: pa.RecordBatch) -> tuple[str, Array]:
    name, dtype, shape, data = (column[0] for column in row.columns)
    return name.as_py(), np.frombuffer(data.as_buffer(), dtype.as_py()).reshape(shape.as_py())


def require_same(place: Path, stored: Mapping[str, Any], wanted: Mapping[str, Any], fix: str) -> None:
    """Refuse to go on from work that was done with other settings or input."""
    before, now = _flat(stored), _flat(json.loads(json.dumps(wanted)))
    for key in before:
        if key in now and before[key] != now[key] and key != "name":
            what = (
                f"the {key} has changed" if "sha256" in f"{before[key]}" else f"{key} was {before[key]}, not {now[key]}"
            )
            raise InputError(f"{place} was made with other settings or input: {what}. {fix}")


def _flat(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Sections as dotted keys. A key that a later release adds is absent from older files, and is not compared."""
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        flat |= _flat(value, f"{name}.") if isinstance(value, Mapping) and not prefix else {prefix + name: value}
    return flat

"""Reading a folder's results back, thinned so that memory and the report stay small."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from roadfuse.experiments.records import column
from roadfuse.fusion.arrays import Array
from roadfuse.fusion.errors import InputError

_MOST_CELLS, _MOST_UPDATES, _MOST_REPORTS = 500_000, 1200, 30_000


def open_parquet(path: Path) -> pq.ParquetFile:
    try:
        return pq.ParquetFile(path)
    except (OSError, pa.ArrowException):
        raise InputError(f"{path}: missing or damaged. Put it back, or run again with --overwrite.") from None


@dataclass(frozen=True)
class Maps:
    """Columns as `[updates, links]`."""

    columns: dict[str, Array]
    times_s: Array
    time_edges: Array
    edges_km: Array

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]


def read_maps(paths: Sequence[Path], in_full: Collection[str] = ()) -> Maps:
    """Every so many updates of these files, taken as one. Or every update of the columns `in_full` alone."""
    opened = [open_parquet(path) for path in paths]
    links = 1 + max(int(column(batch, "link").max()) for batch in opened[0].iter_batches(columns=["link"]))
    updates = sum(file.metadata.num_rows for file in opened) // links
    stride = 1 if in_full else -(-updates // min(_MOST_UPDATES, max(_MOST_CELLS // links, 50)))
    names = (
        [*in_full, "time_s", "position_m"] if in_full else [n for n in opened[0].schema_arrow.names if n != "timestamp"]
    )
    first, kept = 0, []
    for batch in (batch for file in opened for batch in file.iter_batches(columns=names)):
        kept.append(batch.filter((first + np.arange(len(batch))) // links % stride == 0))
        first += len(batch)
    columns = {name: np.concatenate([column(batch, name) for batch in kept]).reshape(-1, links) for name in names}
    times_s, centres = columns["time_s"][:, 0], columns["position_m"][0] / 1000
    gap = times_s[1] - times_s[0] if len(times_s) > 1 else 60.0
    ends = 1.5 * centres[[0, -1]] - 0.5 * centres[[1, -2]]
    edges = np.concatenate([ends[:1], (centres[1:] + centres[:-1]) / 2, ends[1:]])
    return Maps(columns, times_s, np.append(times_s[0] - gap, times_s), edges)


def sample_rows(path: Path) -> tuple[pa.Table, float]:
    """A random share of the rows, the same each time, and that share."""
    file, random = open_parquet(path), np.random.default_rng(0)
    share = min(1.0, _MOST_REPORTS / max(file.metadata.num_rows, 1))
    kept = [batch.filter(random.random(len(batch)) < share) for batch in file.iter_batches()]
    return pa.Table.from_batches(kept, file.schema_arrow), share


def worst_sensors(path: Path, kind: str, count: int) -> tuple[list[dict[str, object]], int, int]:
    """The most rejected sensors of a kind, then how many there are and how many are suspect."""
    file, total, suspects = open_parquet(path), 0, 0
    order = [("suspect", "descending"), ("rejected", "descending"), ("reports", "descending")]
    worst = file.schema_arrow.empty_table()
    for batch in file.iter_batches():
        rows = pa.Table.from_batches([batch.filter(column(batch, "kind") == kind)])
        total, suspects = total + len(rows), suspects + int(column(rows, "suspect").sum())
        worst = pa.concat_tables([worst, rows]).sort_by(order)[:count]
    return worst.to_pylist(), total, suspects

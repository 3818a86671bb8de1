"""Result tables as Parquet: written in parts, and read back in batches or thinned, so that memory stays small."""

import contextlib
import itertools
import json
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from roadfuse.experiments.storage import files
from roadfuse.experiments.storage.versions import FORMAT_VERSION, refuse_later
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.text.nesting import parse_json

_MOST_UPDATES, _MOST_REPORTS = 1200, 30_000


Tables = dict[str, pa.Table]  # by the name of the file, without its ending
STAMP = b"roadfuse"  # the key of the metadata that holds the format version


def column(table: pa.Table | pa.RecordBatch, name: str) -> Array:
    return np.asarray(table[name].to_numpy(zero_copy_only=False))


def write_tables(folder: Path, parts: Iterable[Tables], stamp: Callable[[Array], Any] = lambda time_s: None) -> None:
    """Each part adds rows to the files that its tables name. `stamp` may turn `time_s` into a `timestamp` column."""
    version = {STAMP: json.dumps({"format_version": FORMAT_VERSION})}
    writers: dict[str, pq.ParquetWriter] = {}
    with contextlib.ExitStack() as stack:
        for name, table in itertools.chain.from_iterable(part.items() for part in parts):
            if "time_s" in table.column_names and (stamps := stamp(column(table, "time_s"))) is not None:
                table = table.add_column(1, "timestamp", stamps)
            if name not in writers:
                file = stack.enter_context(files.atomic(folder / f"{name}.parquet"))
                words = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
                schema = table.schema.with_metadata(version)
                writer = pq.ParquetWriter(file, schema, use_dictionary=words, write_page_checksum=True)
                writers[name] = stack.enter_context(writer)
            writers[name].write_table(table, row_group_size=2**19)


class StoredTable:
    """A Parquet file that roadfuse wrote. Damage, wherever in the file, is an `InputError`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._opened() as file:
            self.schema, self.rows = file.schema_arrow, file.metadata.num_rows
            version = parse_json((self.schema.metadata or {})[STAMP])["format_version"]
        refuse_later(path, version)

    def batches(self, columns: Sequence[str] | None = None, size: int = 2**16) -> Iterator[pa.RecordBatch]:
        with self._opened() as file:
            for batch in file.iter_batches(size, columns=columns):
                batch.validate(full=True)
                yield batch

    def having(self, *names: str) -> list[str]:
        """Those of these columns that it has."""
        return [name for name in names if name in self.schema.names]

    def read(self) -> pa.Table:
        return pa.Table.from_batches(self.batches(), self.schema).combine_chunks()

    @contextlib.contextmanager
    def _opened(self) -> Iterator[pq.ParquetFile]:
        try:
            with self.path.open("rb") as file:  # Arrow would take a path with a colon for a URI
                yield pq.ParquetFile(file, page_checksum_verification=True, pre_buffer=False)
        except (OSError, KeyError, TypeError, ValueError, pa.ArrowException):
            raise InputError(
                f"{self.path}: missing, damaged or not written by roadfuse. Put it back, or delete it and run again."
            ) from None


def whole_updates(table: StoredTable, links: int, counts: Iterator[int], skipped: int = 0) -> Iterator[pa.Table]:
    """A table of links by updates, past the `skipped` ones, in parts of `counts` updates. The last may be short."""
    held, batches, first = table.schema.empty_table(), table.batches(), skipped * links
    for count in counts:
        while len(held) < first + count * links and (batch := next(batches, None)) is not None:
            held = pa.concat_tables([held, pa.Table.from_batches([batch])])
        if len(held) <= first:
            return
        yield held[first : first + count * links]
        held, first = held[first + count * links :], 0


@dataclass(frozen=True)
class Maps:
    """Columns as `[updates, links]`."""

    columns: dict[str, Array]
    times_s: Array
    time_edges: Array
    edges_m: Array

    def __getitem__(self, name: str) -> Array:
        return self.columns[name]


def read_maps(paths: Sequence[Path], only: Collection[str] = (), most_cells: int | None = None) -> Maps:
    """These files as one, or `only` some of their columns. With `most_cells`, only every so many updates."""
    opened = [StoredTable(path) for path in paths]
    links = 1 + max(int(column(batch, "link").max()) for batch in opened[0].batches(["link"]))
    updates = sum(file.rows for file in opened) // links
    stride = -(-updates // min(_MOST_UPDATES, max(most_cells // links, 50))) if most_cells else 1
    names = [*only, "time_s", "position_m"] if only else [n for n in opened[0].schema.names if n != "timestamp"]
    first, kept = 0, []
    for batch in (batch for file in opened for batch in file.batches(names)):
        kept.append(batch.filter((first + np.arange(len(batch))) // links % stride == 0) if stride > 1 else batch)
        first += len(batch)
    columns = {name: np.concatenate([column(batch, name) for batch in kept]).reshape(-1, links) for name in names}
    times_s, centres = columns["time_s"][:, 0], columns["position_m"][0]
    gap = times_s[1] - times_s[0] if len(times_s) > 1 else 60.0
    ends = 1.5 * centres[[0, -1]] - 0.5 * centres[[1, -2]]
    edges = np.concatenate([ends[:1], (centres[1:] + centres[:-1]) / 2, ends[1:]])
    return Maps(columns, times_s, np.append(times_s[0] - gap, times_s), edges)


def sample_rows(path: Path) -> tuple[pa.Table, float]:
    """A random share of the rows, the same each time, and that share."""
    file, random = StoredTable(path), np.random.default_rng(0)
    share = min(1.0, _MOST_REPORTS / max(file.rows, 1))
    kept = [batch.filter(random.random(len(batch)) < share) for batch in file.batches()]
    return pa.Table.from_batches(kept, file.schema), share


def worst_sensors(path: Path, kind: str, count: int) -> tuple[list[dict[str, object]], int, int]:
    """The most rejected sensors of a kind, then how many there are and how many are suspect."""
    file, total, suspects = StoredTable(path), 0, 0
    order = [("suspect", "descending"), ("rejected", "descending"), ("reports", "descending")]
    worst = file.schema.empty_table()
    for batch in file.batches():
        rows = pa.Table.from_batches([batch.filter(column(batch, "kind") == kind)])
        total, suspects = total + len(rows), suspects + int(column(rows, "suspect").sum())
        worst = pa.concat_tables([worst, rows]).sort_by(order)[:count]
    return worst.to_pylist(), total, suspects

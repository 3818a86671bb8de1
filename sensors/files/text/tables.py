"""Delimited text, Parquet and workbooks as one kind of table, read in chunks of bounded size."""

import csv
import datetime
import functools
import itertools
import re
import unicodedata
import uuid
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import python_calamine

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.text import archives, decoding, table_limits
from roadfuse.sensors.files.text.log import EmptyError, ReadLog

_SEPARATORS = (",", ";", "\t", "|")
_HEADER_WITHIN = 60  # lines
_LONGEST_HEADING, _NUMBER = 200, re.compile(r"[-+.,\deE ]*\d")
_CELL_LINES = 20  # a quoted cell may run over this many


@dataclass(frozen=True)
class Chunk:
    lines: Array  # the number of each row in the file
    columns: dict[int, pa.Array]


@dataclass(frozen=True)
class Table:
    """`format` names the layout of a file that had to be reshaped or has no header."""

    path: Path
    header: list[str]
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    separator: str | None = None
    format: str | None = None

    def with_constants(self, values: Mapping[str, str]) -> "Table":
        """With a column for each, holding that one value."""
        width, constants = len(self.header), list(values.values())

        def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
            for chunk in self.chunks([at for at in wanted if at < width] or [0]):
                more = {at: pa.repeat(constants[at - width], len(chunk.lines)) for at in wanted if at >= width}
                yield Chunk(chunk.lines, chunk.columns | more)

        return replace(self, header=[*self.header, *values], chunks=chunks)


@functools.lru_cache(maxsize=2**14)
def plain(name: str) -> str:
    """A heading as lower-case words: 'Speed (km/h)' and 'speedKm_h' both give 'speed km h'."""
    name = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z]|ID\b)", " ", unicodedata.normalize("NFKC", name)).replace("%", " pct ")
    return " ".join(re.findall(r"[^\W\d_]+|\d+", name.lower()))


def column_name(heading: str) -> str:
    """As `free_speed`, however the heading was written."""
    return plain(heading).replace(" ", "_")


def as_names(cells: pa.Array) -> list[str]:
    """The same however they were saved: in one form of Unicode, with plain spaces, and `5` for `5.0`."""
    texts = (unicodedata.normalize("NFC", "" if each is None else str(each)) for each in cells.to_pylist())
    return [re.sub(r"^(-?\d+)\.0$", r"\1", " ".join(each.split())) for each in texts]


def open_table(
    path: Path,
    known: Callable[[str], bool],
    log: ReadLog,
    encoding: str | None = None,
    header: list[str] | None = None,
    separator: str = ",",
) -> Table:
    """The header is the first row with the most `known` names. Give `header` and `separator` for a file with none."""
    magic = decoding.first_bytes(path, 8)
    if magic.startswith(b"PAR1"):
        return _parquet(path)
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _sheet(path, known, log)
    if encoding is None:
        encoding, guessed = decoding.find_encoding(path)
        if guessed:
            log.note(f"{path}: not UTF-8, so read as {encoding}. If names look wrong, add --encoding.")
    head = next(decoding.line_blocks(path, encoding), pa.array([], pa.string()))[:_HEADER_WITHIN].to_pylist()
    if not any(line.strip() for line in head):
        raise EmptyError(f"{path}: the file is empty. Give a table with a header and at least one row.")
    row = -1
    if header is None:
        separator, row, header = _found_header(path, head, known)
    while header and not header[-1]:
        header = header[:-1]
    reader = _Delimited(path, encoding, separator, header, row + 1, log)
    return Table(path, header, reader.chunks, separator)


def _found_header(path: Path, head: list[str], known: Callable[[str], bool]) -> tuple[str, int, list[str]]:
    """Its separator, row and cells. A line with too many cells is allowed only under a header, as pNEUMA's are."""
    widths = [1 + max(map(line.count, _separators(line))) for line in head]
    wide = next((at for at, width in enumerate(widths) if width > table_limits.MOST_COLUMNS), len(head))
    worded = [
        (at, line) for at, line in enumerate(head[:wide]) if at == 0 or re.search(r"[^\W\d_]{2}|\b[^\W\d_]\b", line)
    ]
    options = [(sep, at, _cells(line, sep)) for at, line in worded for sep in _separators(line)]
    if wide < len(head) and not any(_fit(cells, known) > 1 for sep, _, cells in options if sep != " "):
        table_limits.require_columns(f"{path}, line {wide + 1}", widths[wide])
    best = max(options, key=lambda o: (_fit(o[2], known) - (o[0] == " ") * 2.5, -o[1], len(o[2])))
    if _fit(best[2], known):
        return best
    return max((each for each in options if each[1] == 0 and each[0] != " "), key=lambda each: len(each[2]))


def _separators(line: str) -> tuple[str, ...]:
    """Spaces part the words of a heading too, so they count only in a line that no other mark divides."""
    return _SEPARATORS if any(line.count(mark) > 1 for mark in _SEPARATORS) else (*_SEPARATORS, " ")


def _fit(cells: Sequence[str], known: Callable[[str], bool]) -> int:
    return sum(known(cell) for cell in set(cells) if 0 < len(cell) <= _LONGEST_HEADING and not _NUMBER.fullmatch(cell))


def _cells(line: str, separator: str) -> list[str]:
    try:
        row = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=separator != "\t"), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in row]


@dataclass(frozen=True)
class _Delimited:
    path: Path
    encoding: str
    separator: str
    header: list[str]
    skip: int
    log: ReadLog

    def chunks(self, wanted: Sequence[int]) -> Iterator[Chunk]:
        first = 1
        for block in decoding.line_blocks(self.path, self.encoding):
            lines = first + np.arange(len(block))
            first += len(block)
            keep = (lines > self.skip) & ~_mask(pc.match_substring_regex(block, r'^[\s,;|"\x{a0}]*$|^#[ #]'))
            rows, lines = self._split(block.filter(keep), lines[keep])
            sizes, width = pc.list_value_length(rows).to_numpy(), len(self.header)
            whole = sizes == width
            for size in np.unique(sizes[sizes > width]):  # separators may trail
                long = np.flatnonzero(sizes == size)
                extra = pc.binary_join(pc.list_slice(rows.take(long), width), "")
                whole[long] = _mask(pc.equal(pc.utf8_trim_whitespace(extra), ""))
            if self.separator == "\t" or self.skip == 0:  # these writers leave out empty cells at the end
                whole |= (sizes < width) & (sizes > max(wanted))
            for size in np.unique(sizes[~whole]):
                self.log.skip(self.path, lines[~whole & (sizes == size)], f"{size} fields where the header has {width}")
            rows, lines = rows.filter(whole), lines[whole]
            columns = {at: pc.utf8_trim_whitespace(pc.list_element(rows, at)) for at in wanted}
            data = np.zeros(len(lines), bool)
            for at, column in columns.items():  # joined files repeat their header
                data |= _mask(pc.not_equal(column, self.header[at]))
            if data.any():
                yield Chunk(lines[data], {at: column.filter(data) for at, column in columns.items()})

    def _split(self, block: pa.Array, lines: Array) -> tuple[pa.Array, Array]:
        """Arrow splits plain lines. Those with quotes that matter go through the csv module."""
        separator = self.separator
        if separator == " ":
            block = pc.replace_substring_regex(pc.utf8_trim_whitespace(block), " +", " ")
        quoted = _mask(pc.match_substring(block, '"'))
        if not quoted.any():
            return pc.split_pattern(block, separator), lines
        cell = f'("[^"{separator}]*"|[^"{separator}]*)'
        simple = _mask(pc.match_substring_regex(block, f"^{cell}([{separator}]{cell})*$"))
        if simple.all():
            return pc.split_pattern(pc.replace_substring(block, '"', ""), separator), lines
        texts, rows, at, taken = block.to_pylist(), [], [], 0
        for i in np.flatnonzero(~simple).tolist():
            if i < taken:
                continue
            cells, taken = _cells(texts[i], separator), i + 1
            if texts[i].count('"') % 2:
                stop = next((j for j in range(i + 1, min(i + _CELL_LINES, len(texts))) if texts[j].count('"') % 2), i)
                joined = _cells("\n".join(texts[i : stop + 1]), separator)
                inner = texts[i + 1 : stop + 1]
                rows_inside = any(line.count(separator) >= len(self.header) - 1 > 1 for line in inner[:-1])
                if len(joined) == len(self.header) and not rows_inside:
                    cells, taken = joined, stop + 1
                    simple[i:taken] = False
            rows.append(cells)
            at.append(i)
        easy = pc.split_pattern(pc.replace_substring(block.filter(simple), '"', ""), separator)
        places = np.concatenate([np.flatnonzero(simple), np.array(at, np.int64)])
        order = np.argsort(places)
        return pa.concat_arrays([easy, pa.array(rows, easy.type)]).take(order), lines[places[order]]


def _mask(flags: pa.Array) -> Array:
    return flags.to_numpy(zero_copy_only=False)


def _parquet(path: Path) -> Table:
    """The `NAME=VALUE` folders of a partitioned set are columns too."""
    stream, most_bytes = archives.open_stored(path)
    try:
        with stream:
            metadata = table_limits.bounded_parquet(path, stream, most_bytes)
        schema, repeated = metadata.schema, table_limits.repeated_text_columns(metadata)
        names, legacy = schema.to_arrow_schema().names, {each.name for each in schema if each.physical_type == "INT96"}
    except InputError:
        raise
    except (pa.ArrowException, ValueError, *archives.UNREADABLE) as error:
        raise archives.cut_short(path, error) from None

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        first, text_bytes = 1, 0
        try:
            with archives.open_stored(path)[0] as stream:
                file = pq.ParquetFile(stream, pre_buffer=False, read_dictionary=repeated)
                for batch in file.iter_batches(2**17, columns=[names[at] for at in wanted]):
                    batch.validate(full=True)
                    text_bytes += table_limits.repeated_text_bytes(batch)
                    archives.require_bounded(path, text_bytes, most_bytes)
                    cells = {at: _plain_cells(batch.column(names[at]), names[at] in legacy) for at in wanted}
                    yield Chunk(first + np.arange(len(batch)), cells)
                    first += len(batch)
        except (pa.ArrowException, KeyError, *archives.UNREADABLE) as error:
            raise archives.cut_short(path, error) from None

    folders = itertools.takewhile(lambda name: "=" in name, (folder.name for folder in path.parents))
    parts = {
        name: unquote(value) for name, _, value in (folder.partition("=") for folder in folders) if name not in names
    }
    return Table(path, names, chunks).with_constants(parts)


def _plain_cells(cells: pa.Array, int96: bool) -> pa.Array:
    """Ids of any kind as text. INT96 times are in UTC, as Spark writes them."""
    if isinstance(cells, pa.ExtensionArray):
        cells = cells.storage
    if pa.types.is_dictionary(cells.type):
        cells = cells.dictionary_decode()
    if pa.types.is_fixed_size_binary(cells.type) or pa.types.is_binary(cells.type):
        encoded = cells.dictionary_encode()
        return pa.array([_bytes_text(each) for each in encoded.dictionary.to_pylist()], pa.string()).take(
            encoded.indices
        )
    if pa.types.is_nested(cells.type):
        return pa.array([str(each) for each in cells.to_pylist()])
    return cells.cast(pa.timestamp(cells.type.unit, "UTC")) if int96 else cells


def _bytes_text(raw: bytes) -> str:
    text = raw.decode(errors="replace")
    return (
        text
        if text.isprintable() and "\ufffd" not in text
        else str(uuid.UUID(bytes=raw))
        if len(raw) == 16
        else raw.hex()
    )


def read_sheets(path: Path, wanted: Callable[[str], bool] = lambda name: True) -> dict[str, list[list[Any]]]:
    """Rows by sheet name, from row 1 and column A."""
    decoding.first_bytes(path)
    file, most_bytes = archives.open_stored(path)
    try:
        with file:
            if zipfile.is_zipfile(file):
                table_limits.require_bounded_workbook(path, file, most_bytes)
            file.seek(0)
            book = python_calamine.CalamineWorkbook.from_filelike(file)
            names = [name for name in book.sheet_names if wanted(name)]
            return {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (python_calamine.CalamineError, RuntimeError, *archives.UNREADABLE) as error:
        raise InputError(f"{path}: not a readable workbook ({error}). Save it again as .xlsx.") from None


def _sheet(path: Path, known: Callable[[str], bool], log: ReadLog) -> Table:
    sheets = {name: [[_cell_text(cell) for cell in row] for row in rows] for name, rows in read_sheets(path).items()}
    options = [
        (_fit(row, known), name, at) for name, rows in sheets.items() for at, row in enumerate(rows[:_HEADER_WITHIN])
    ]
    if not options:
        raise InputError(f"{path}: the workbook is empty. Give a sheet with a header and at least one row.")
    best, name, at = max(options, key=lambda option: option[0])
    if rivals := sorted({other for fit, other, _ in options if fit == best > 0 and other != name}):
        raise InputError(
            f"{path}: sheets {name!r} and {rivals[0]!r} both fit. Save the ones to read as separate files."
        )
    if len(sheets) > 1:
        log.note(f"{path}: read sheet {name!r}.")
    header = sheets[name][at]
    table_limits.require_columns(path, len(header))
    rows = [(line, row) for line, row in enumerate(sheets[name], 1) if line > at + 1 and any(row) and row != header]

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        if rows:
            columns = {at: pa.array([row[at] for _, row in rows], pa.string()) for at in wanted}
            yield Chunk(np.array([line for line, _ in rows]), columns)

    return Table(path, header, chunks)


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    if isinstance(cell, datetime.datetime):  # a workbook keeps days as floats, so times come back a little off
        return (cell + datetime.timedelta(microseconds=500)).isoformat(timespec="milliseconds")
    return cell.isoformat() if isinstance(cell, datetime.date | datetime.time) else str(cell).strip()


def peek(chunks: Iterator[Chunk]) -> tuple[Chunk | None, Iterator[Chunk]]:
    first = next(chunks, None)
    return first, itertools.chain([first] if first else [], chunks)

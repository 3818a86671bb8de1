"""One recorded file as columns of numbers in known units, with its broken lines left out and logged."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.formats.columns import TIMES, UNITS, Column, Layout, likely, resolve, unit_names, unit_of
from roadfuse.sensors.recorded.text import times
from roadfuse.sensors.recorded.text.log import Answer, QuestionError, ReadLog, Understood
from roadfuse.sensors.recorded.text.numbers import decimal_marks, is_text, parse_numbers, split_units, usual_digits
from roadfuse.sensors.recorded.text.tables import Chunk, Table, peek, plain
from roadfuse.sensors.recorded.text.times import Clock, Moments

TEXTS = ("device", "source", "station", "site", "lane", "freeway", "heading", "type")
MOST_ROWS = 200_000_000


@dataclass(frozen=True)
class Hints:
    """What the user has said about the files, where they do not say it themselves."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None  # dmy or mdy
    timezone: str | None = None
    most_rows: int | None = None  # of each file, for a quick trial


@dataclass
class Rows:
    """`values` are by role and lane. Those of a text role are indices into its sorted `names`."""

    path: Path
    layout: Layout
    columns: dict[str, list[Column]]
    lines: Array
    values: dict[tuple[str, int | None], Array] = field(default_factory=dict)
    names: dict[str, pa.Array] = field(default_factory=dict)
    clock: Clock = Clock.OWN
    unused: Sequence[str] = ()  # headings
    of_day: bool = False  # its times are times of day, with no date

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, role: str) -> bool:
        return role in self.columns

    def __getitem__(self, role: str) -> Array:
        return self.values[role, None]

    def keep(self, wanted: Array) -> None:
        if not wanted.all():
            self.lines = self.lines[wanted]
            for key in self.values:
                self.values[key] = self.values[key][wanted]

    def skip(self, broken: Array, why: str, log: ReadLog) -> None:
        log.skip(self.path, self.lines[broken], why)
        self.keep(~broken)

    def require(self, role: str, what: str, *instead: str) -> None:
        """The headings that hold a word for the role, or for one that would do `instead`, are offered."""
        if role not in self:
            answers = [
                self.layout.answer(each, name) for each in (*instead, role) for name in likely(each, self.unused)
            ]
            raise QuestionError(
                f"{self.path}: no column gives {what}. Name it with {self.layout.advice(role, 'COLUMN')}.", answers
            )

    def unknown_unit(self, role: str) -> QuestionError:
        name, units = self.heading(role), unit_names(role)
        advice = self.layout.advice(role, name, "UNIT")
        return QuestionError(
            f"{self.path}, column {name!r}: its unit is not known. Add {advice}, where UNIT is {', '.join(units)}.",
            self.other_units(role),
        )

    def heading(self, role: str) -> str:
        """With `*` for the number of the lane."""
        column = self.columns[role][0]
        return column.name if column.lane is None else column.name.replace(str(column.lane), "*")

    def other_units(self, role: str) -> list[Answer]:
        units = [name for name, size in unit_names(role).items() if size != self.columns[role][0].unit]
        return [self.layout.answer(role, self.heading(role), unit) for unit in units]

    def texts(self, role: str) -> Array:
        """Each row's, or empty ones if the file has no such column."""
        return (
            np.array(self.names[role].to_pylist(), object)[self[role]]
            if role in self
            else np.full(len(self), "", object)
        )


def read_rows(
    table: Table, layout: Layout, hints: Hints, log: ReadLog, wanted: Callable[[pa.Array], Array] | None = None
) -> Rows:
    """`wanted` picks rows by their station's name, before the rest of them is parsed."""
    columns = resolve(table, layout)
    if not columns:
        raise QuestionError(
            f"{table.path}: no column is known among {', '.join(table.header)[:200]}. "
            + (
                f"Name them with {layout.flag} ROLE=COLUMN."
                if any(re.search(r"[^\W\d_]{2}", cell) for cell in table.header)
                else "Add a first line that names them."
            ),
            [layout.answer("time", name) for name in likely("time", table.header) if "time" in layout.roles],
        )
    if "date" in columns and not columns.keys() & set(TIMES):
        columns["time"] = columns.pop("date")
    first, chunks = peek(table.chunks(sorted({column.at for each in columns.values() for column in each})))
    if first is None:
        raise InputError(f"{table.path}: there are no rows to read under the header. Give a file with some.")
    first, chunks = _with_stated_units(columns, first, chunks)
    parser = _Parser(table, layout, columns, hints, log, first)
    for chunk in chunks:
        if wanted and "station" in columns:
            mine = wanted(_names(chunk.columns[columns["station"][0].at]))
            chunk = Chunk(chunk.lines[mine], {at: cells.filter(mine) for at, cells in chunk.columns.items()})
        parser.add(chunk)
        if hints.most_rows and parser.count >= hints.most_rows:
            break
    rows = parser.finish()
    described = {
        role: (rows.heading(role), _unit_name(role, columns[role][0])) for role in layout.roles if role in rows
    }
    log.files.append(Understood(table.path, table.format, described, len(rows), rows.unused))
    return rows


def _unit_name(role: str, column: Column) -> str:
    return next((name for name, size in unit_names(role).items() if size == column.unit), "")


def _with_stated_units(
    columns: dict[str, list[Column]], first: Chunk, chunks: Iterator[Chunk]
) -> tuple[Chunk, Iterator[Chunk]]:
    """Units may stand in a row of their own under the header, or after each number. `columns` takes them in."""
    stated = False
    for role, each in columns.items():
        for at, column in enumerate(each):
            if role in UNITS and pa.types.is_string(first.columns[column.at].type):
                cells = first.columns[column.at][:100]
                in_row = unit_of(role, plain(str(cells[0].as_py())))
                in_cells = next(
                    filter(None, (unit_of(role, plain(word)) for word in split_units(cells)[1].to_pylist())), None
                )
                each[at], stated = replace(column, unit=column.unit or in_row or in_cells), stated or bool(in_row)
    if stated and len(first.lines) > 1:
        next(chunks)
        first = Chunk(first.lines[1:], {at: cells[1:] for at, cells in first.columns.items()})
        return first, itertools.chain([first], chunks)
    return first, chunks


def _names(cells: pa.Array) -> pa.Array:
    """A spreadsheet may have saved 400041 as 400041.0."""
    encoded = pc.dictionary_encode(cells.cast(pa.string()).fill_null(""))
    names = pc.utf8_trim_whitespace(pc.replace_substring_regex(usual_digits(encoded.dictionary), r"\s+", " "))
    return pc.replace_substring_regex(names, r"^(\d+)[.,]0+$", r"\1").take(encoded.indices)


def unify(names: Sequence[pa.Array], codes: list[Array]) -> tuple[pa.Array, Array]:
    """One sorted list of names for several, and the codes, which this consumes, as indices into it."""
    merged = pc.dictionary_encode(pa.concat_arrays(list(names)))
    order = np.asarray(pc.sort_indices(merged.dictionary))
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    lookups = np.split(rank[merged.indices.to_numpy()], np.cumsum([len(each) for each in names])[:-1])
    for i, lookup in enumerate(lookups):
        codes[i] = lookup[codes[i]]
    return merged.dictionary.take(order), joined(codes)


def joined(parts: list[Array]) -> Array:
    """Empties the list, so that the parts' memory is free for the next column."""
    whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
    parts.clear()
    return whole


class _Parser:
    def __init__(
        self, table: Table, layout: Layout, columns: dict[str, list[Column]], hints: Hints, log: ReadLog, first: Chunk
    ) -> None:
        self.table, self.layout, self.columns, self.hints, self.log = table, layout, columns, hints, log
        self.cells = [(role, column) for role, each in columns.items() for column in each if role != "date"]
        numeric = {
            c.at: first.columns[c.at]
            for role, c in self.cells
            if role not in TEXTS and _numeric(role, first.columns[c.at])
        }
        self.marks = decimal_marks(table, numeric, hints.decimal)
        self.lines: list[Array] = []
        self.parts: dict[tuple[str, int | None], list[Array]] = defaultdict(list)
        self.names: dict[str, list[pa.Array]] = defaultdict(list)
        self.month_first: dict[str, dict[int, Array]] = defaultdict(dict)  # by part
        self.typical: dict[str, float] = {}
        self.clocks: dict[str, Clock] = {}
        self.example, self.count, self.of_day = "", 0, False

    def add(self, chunk: Chunk) -> None:
        sound, parsed = np.ones(len(chunk.lines), bool), {}
        others = {}
        for role, column in self.cells:
            cells = chunk.columns[column.at]
            if role in TEXTS:
                encoded = pc.dictionary_encode(_names(cells))
                self.names[role].append(encoded.dictionary)
                parsed[role, column.lane] = encoded.indices.to_numpy()
            elif role in TIMES:
                moments = self._moments(role, column, chunk)
                parsed[role, column.lane], others[role] = moments.seconds, moments.month_first
            else:
                values, bad = self._numbers(role, column, cells)
                self.log.skip(self.table.path, chunk.lines[bad & sound], f"{column.name} is not a number")
                parsed[role, column.lane], sound = values * abs(column.unit or 1), sound & ~bad
        for role, other in others.items():
            if other is not None:
                self.month_first[role][len(self.lines)] = other[sound]
        self.lines.append(chunk.lines[sound].astype(np.int32))
        for key, values in parsed.items():
            self.parts[key].append(values[sound])
        self.count += len(chunk.lines)
        if self.count > MOST_ROWS:
            raise InputError(f"{self.table.path}: over {MOST_ROWS:,} rows. Split it by day, and estimate each part.")

    def _numbers(self, role: str, column: Column, cells: pa.Array) -> tuple[Array, Array]:
        """In the column's unit, also where a cell names one of its own."""
        values, bad = parse_numbers(cells, self.marks[column.at])
        if bad.any() and role in UNITS and column.unit:
            numbers, words = split_units(cells)
            words = words.dictionary_encode()
            sizes = (
                np.array([unit_of(role, plain(word)) or np.nan for word in words.dictionary.to_pylist()]) / column.unit
            )
            stated = (
                parse_numbers(numbers, self.marks[column.at])[0]
                * np.where(sizes > 0, sizes, np.nan)[words.indices.to_numpy()]
            )
            return np.where(bad, stated, values), bad & np.isnan(stated)
        return values, bad

    def _moments(self, role: str, column: Column, chunk: Chunk) -> Moments:
        cells = chunk.columns[column.at]
        if column.at in self.marks:
            values = self._numbers(role, column, cells)[0]
            if role not in self.typical and np.isfinite(values).any():
                self.typical[role] = float(np.median(values[np.isfinite(values)]))
            if (
                column.unit is None
                and not self.count
                and self.typical.get(role, 0) < 60_000
                and times.may_be_days(values)
            ):
                raise QuestionError(
                    f"{self.table.path}, column {column.name!r}: {cells[0]} may be seconds or a spreadsheet's date. "
                    f"Add {self.layout.advice(role, column.name, 'days')} or "
                    f"{self.layout.advice(role, column.name, 's')}.",
                    [self.layout.answer(role, column.name, unit) for unit in ("days", "s")],
                )
            moments = times.from_numbers(values, column.unit, self.typical.get(role, 0))
            if column.unit is None and times.are_compact_dates(np.array([self.typical.get(role, 0)])):
                moments = _dated(pa.array(np.nan_to_num(values).clip(0, 1e15).astype(np.int64)))
        else:
            moments = _dated(cells)
        if "date" in self.columns and moments.clock is Clock.OWN:
            cells = chunk.columns[self.columns["date"][0].at]
            if np.isfinite((day := _dated(cells)).seconds).any() or day.month_first is not None:
                other = None if day.month_first is None else day.month_first + moments.seconds
                moments = Moments(day.seconds + moments.seconds, day.clock, other)
        self.of_day |= moments.of_day
        if moments.month_first is not None and not self.example:
            row = int(np.argmax(moments.month_first != moments.seconds))
            self.example = f"line {chunk.lines[row]}: {cells[row]}"
        read = moments.seconds if moments.month_first is None else np.fmax(moments.seconds, moments.month_first)
        if np.isfinite(read).any() and self.clocks.setdefault(role, moments.clock) is not moments.clock:
            return Moments(np.full(len(cells), np.nan), moments.clock)
        return moments

    def finish(self) -> Rows:
        for role, others in self.month_first.items():
            if self._month_is_first([self.parts[role, None][at] for at in others], list(others.values())):
                self.parts[role, None] = [others.get(at, part) for at, part in enumerate(self.parts[role, None])]
        used = {column.at for each in self.columns.values() for column in each}
        unused = [name for at, name in enumerate(self.table.header) if at not in used]
        rows = Rows(self.table.path, self.layout, self.columns, joined(self.lines), unused=unused, of_day=self.of_day)
        for (role, lane), parts in self.parts.items():
            if role in TEXTS:
                rows.names[role], rows.values[role, lane] = unify(self.names.pop(role), parts)
            else:
                rows.values[role, lane] = joined(parts)
        rows.clock = next(iter(self.clocks.values()), Clock.OWN)
        if len(set(self.clocks.values())) > 1:
            raise InputError(
                f"{rows.path}: its start and end times are of different kinds. "
                f"Leave one out with {self.layout.flag} end="
            )
        return rows

    def _month_is_first(self, day_first: list[Array], month_first: list[Array]) -> bool:
        """A few bad dates may be slips, so one reading must fail on over one row in a hundred that the other reads."""
        if self.hints.date_order:
            return self.hints.date_order == "mdy"
        lead = sum(int(np.isnan(a).sum() - np.isnan(b).sum()) for a, b in zip(day_first, month_first, strict=True))
        if abs(lead) <= sum(map(len, day_first)) / 100:
            spans = [np.ptp(np.nan_to_num(np.concatenate(each))) for each in (day_first, month_first)]
            raise QuestionError(
                f"{self.table.path}, {self.example} may have its day or its month first. "
                "Add --date-order dmy or --date-order mdy.",
                [("--date-order", order) for _, order in sorted(zip(spans, ("dmy", "mdy"), strict=True))],
            )
        return lead > 0


def _dated(cells: pa.Array) -> Moments:
    return times.from_typed(cells) if pa.types.is_temporal(cells.type) else times.from_text(cells.cast(pa.string()))


def _numeric(role: str, cells: pa.Array) -> bool:
    if role not in TIMES or not is_text(cells):
        return True
    if pa.types.is_temporal(cells.type):
        return False
    texts = usual_digits(cells[:1000].cast(pa.string()).fill_null(""))
    dates = pc.match_substring_regex(texts, r"\d[:/T]\d|\d-[\d\pL]+-\d|\d\.\d\d?\.\d|\pL{3}.*\d|\d[年년]")
    return bool(2 * np.asarray(dates).sum() <= np.asarray(pc.match_substring_regex(texts, r"\d")).sum())

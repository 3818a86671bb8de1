"""Parsing a table into rows of numbers in known units, with its broken lines left out and logged."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats import unread
from roadfuse.sensors.files.formats.columns import TIMES, UNITS, Column, Layout, likely, resolve, unit_names, unit_of
from roadfuse.sensors.files.formats.restated import apply_restated
from roadfuse.sensors.files.formats.rows import TEXTS, Hints, Rows, joined, unify
from roadfuse.sensors.files.text import compact_times, places, times
from roadfuse.sensors.files.text.log import EmptyError, QuestionError, ReadLog, Understood
from roadfuse.sensors.files.text.numbers import decimal_marks, is_text, parse_numbers, split_units, usual_digits
from roadfuse.sensors.files.text.tables import Chunk, Table, peek, plain
from roadfuse.sensors.files.text.times import Moments, TimeKind

MOST_ROWS = 200_000_000
_MOST_NAMED = 12
_SPREADSHEET_DAYS = r"^[345]\d{4}$"


def read_rows(
    table: Table, layout: Layout, hints: Hints, log: ReadLog, wanted: Callable[[pa.Array], Array] | None = None
) -> Rows:
    """`wanted` picks rows by their station's name, before the rest of them is parsed."""
    columns = resolve(table, layout)
    if not columns and table.path.suffix == ".txt" and (len(table.header) == 1 or not table.path.exists()):
        raise EmptyError(f"{table.path}: it is text, with no known column. Give a table whose first line names them.")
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
    left = unread.account(table, layout, columns, log)
    first, chunks = peek(table.chunks(sorted({column.at for each in columns.values() for column in each})))
    if first is None:
        raise EmptyError(f"{table.path}: there are no rows to read under the header. Give a file with some.")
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
    names = list(left.values())
    log.files.append(Understood(table.path, table.format, described, len(rows), names, flag=layout.flag))
    if names:
        shown = ", ".join(repr(name[:60]) for name in names[:_MOST_NAMED]) + " and more" * (len(names) > _MOST_NAMED)
        log.note_file(table.path, f"did not read the column{'s' * (len(names) > 1)} {shown}.")
    apply_restated(rows, log)
    return rows


def remember_columns(into: dict[str, str], understood: Understood) -> None:
    """As flags would give them."""
    into |= {role: name + f":{unit}" * bool(unit) for role, (name, unit) in understood.columns.items()}


def _unit_name(role: str, column: Column) -> str:
    """As a flag would give it."""
    named = [name for name, size in unit_names(role).items() if size == column.unit]
    factor = np.format_float_positional(column.unit) if column.unit else column.marks
    return (named[0] if named and not column.forced else factor) + "/lane" * (column.per_lane and bool(named))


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
    names = pc.replace_substring_regex(usual_digits(encoded.dictionary), r"\x1b\[[\d;]*m", "")  # a terminal's colours
    names = pc.utf8_trim_whitespace(pc.replace_substring_regex(names, r"\s+", " "))
    return pc.replace_substring_regex(names, r"^(\d+)[.,]0+$", r"\1").take(encoded.indices)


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
        self.clocks: dict[str, TimeKind] = {}
        self.example, self.count, self.of_day, self.date_order = "", 0, False, hints.date_order
        for role, column in self.cells:
            if column.unit is None and column.at in self.marks:
                columns[role] = [replace(each, unit=self._spelt_unit(role, each, first)) for each in columns[role]]
        self.cells = [(role, column) for role, each in columns.items() for column in each if role != "date"]

    def _spelt_unit(self, role: str, column: Column, first: Chunk) -> float | None:
        """That which the spelling of the cells shows."""
        cells = first.columns[column.at]
        if role in TIMES:
            values = parse_numbers(cells, self.marks[column.at])[0]
            if form := compact_times.clock_form(values, cells, plain(column.name), "date" in self.columns):
                other = self.layout.advice(role, column.name, "s")
                self.log.note_file(
                    self.table.path, f"read {column.name!r} as a clock's digits. If it is seconds, add {other}."
                )
            return form
        if role == "position" and is_text(cells):
            return 1.0 if places.are_metric_chainages(cells[:1000]) else None
        return 1.0 if role == "interval" and ":" in str(cells[0]) else column.unit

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
        if bad.any() and (other := _other_spelling(role, column, cells)) is not None:
            values, bad = np.where(bad, other, values), bad & np.isnan(other)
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
            if (column.unit or 0) < 0:
                moments = Moments(compact_times.clock_seconds(values, column.unit or 0), TimeKind.OWN, of_day=True)
            else:
                moments = times.from_numbers(values, column.unit, self.typical.get(role, 0))
            if column.unit is None and times.are_compact_dates(np.array([self.typical.get(role, 0)])):
                moments = _dated(pa.array(np.nan_to_num(values).clip(0, 1e15).astype(np.int64)))
        else:
            moments = _dated(cells)
        if "date" in self.columns and moments.clock is TimeKind.OWN:
            cells = chunk.columns[self.columns["date"][0].at]
            if (day := self._days(cells)).clock is not TimeKind.OWN:
                other = None if day.month_first is None else day.month_first + moments.seconds
                moments = Moments(day.seconds + moments.seconds, day.clock, other)
            else:
                self._require_one_day(cells, moments.seconds)
        self.of_day |= moments.of_day
        if moments.month_first is not None and not self.example:
            row = int(np.argmax(moments.month_first != moments.seconds))
            self.example = f"line {chunk.lines[row]}: {cells[row]}"
        read = moments.seconds if moments.month_first is None else np.fmax(moments.seconds, moments.month_first)
        if np.isfinite(read).any() and self.clocks.setdefault(role, moments.clock) is not moments.clock:
            return Moments(np.full(len(cells), np.nan), moments.clock)
        return moments

    def _days(self, cells: pa.Array) -> Moments:
        if pa.types.is_temporal(cells.type) or not len(cells):
            return _dated(cells)
        if compact_times.are_six_digits(cells):
            orders = [self.date_order] if self.date_order else compact_times.date_orders(cells)
            if len(orders) > 1:
                raise QuestionError(
                    f"{self.table.path}, column {self.columns['date'][0].name!r}: {cells[0]} may have its year, month "
                    f"and day in several orders. Add --date-order {' or '.join(orders)}.",
                    [("--date-order", order) for order in orders],
                )
            self.date_order = self.log.understanding.date_order = orders[0] if orders else None
            return _dated(compact_times.as_dates(cells, self.date_order or "ymd"))
        if pc.all(pc.match_substring_regex(cells.cast(pa.string()), _SPREADSHEET_DAYS)).as_py():
            return times.from_numbers(days := parse_numbers(cells, ".")[0], times.DAY_S, float(np.nanmedian(days)))
        return _dated(cells)

    def _require_one_day(self, cells: pa.Array, seconds: Array) -> None:
        """A column of days that are no dates does no harm, unless their times overlap."""
        day = np.asarray(pc.dictionary_encode(cells.cast(pa.string()).fill_null("")).indices)
        if len(day) and (day > 0).any() and np.isin(seconds[day > 0], seconds[day == 0]).mean() > 0.1:
            raise InputError(
                f"{self.table.path}, column {self.columns['date'][0].name!r}: {cells[0]} is not a date, and the same "
                "times come on several days. Write the dates like 2024-03-13."
            )

    def finish(self) -> Rows:
        if "," in self.marks.values():
            self.log.understanding.decimal = ","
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
        rows.clock = next(iter(self.clocks.values()), TimeKind.OWN)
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
        self.log.understanding.date_order = "mdy" if lead > 0 else "dmy"
        return lead > 0


def _other_spelling(role: str, column: Column, cells: pa.Array) -> Array | None:
    """In the column's unit, or NaN."""
    unit = column.unit or 1
    if role == "position":
        in_feet = unit == unit_of(role, "ft")
        return places.chainages(cells, in_feet) / (1 if in_feet else unit)
    if role == "interval":
        return times.from_text(cells.cast(pa.string())).seconds / unit
    return places.degrees(cells) if role.endswith(("latitude", "longitude")) else None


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

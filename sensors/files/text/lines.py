"""Lines of CSV or JSON as tables of text, for the readers of files to parse."""

import csv
import json
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa

from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import Chunk, Table

_SEPARATORS = ",;\t|"


class Lines:
    """A CSV header holds until the next one. `known` tells a heading from a value."""

    def __init__(self, source: Path, known: Callable[[str], bool]) -> None:
        self.source, self._known, self.header, self._count = source, known, "", 0

    def tables(self, lines: Iterable[str], log: ReadLog) -> Iterator[Table]:
        """One for each set of fields that are filled in, so that loops and fixes can share a feed."""
        alike: dict[tuple[str, tuple[str, ...]], list[tuple[int, list[str]]]] = defaultdict(list)
        for line in lines:
            self._count += 1
            try:
                separator, fields = self._fields(line.strip("\ufeff\r\n "))
            except (ValueError, RecursionError, csv.Error) as error:
                log.skip(
                    self.source, np.array([self._count]), str(error) if type(error) is ValueError else "it is broken"
                )
                continue
            if fields := {name: text for name, text in fields.items() if text}:
                alike[separator, tuple(fields)].append((self._count, list(fields.values())))
        for (separator, header), rows in alike.items():
            yield _table(self.source, list(header), rows, separator)

    def _fields(self, line: str) -> tuple[str, dict[str, str]]:
        if line.startswith("{"):
            record = json.loads(line, parse_float=str, parse_int=str, parse_constant=str)
            texts = {name: str(value) for name, value in record.items() if isinstance(value, str | bool)}
            return ",", {_sound(name): _sound(value) for name, value in texts.items()}
        if not line or line.startswith("#"):
            return ",", {}
        # Two known headings and no number make a header.
        cells = _cells(line, _separator(line))
        if not any(cell[:1].isdigit() for cell in cells) and sum(map(self._known, cells)) >= 2:
            self.header = line
            return ",", {}
        if not self.header:
            raise ValueError("it is neither JSON nor under a CSV header")
        names, cells = (_cells(each, _separator(self.header)) for each in (self.header, line))
        if len(cells) < len(names) - (not names[-1]) or any(cells[len(names) :]):
            raise ValueError("it has another number of cells than its header")
        return _separator(self.header), dict(zip(names, cells, strict=False))


def _sound(text: str) -> str:
    return text.encode(errors="replace").decode().strip()


def _separator(line: str) -> str:
    return max(_SEPARATORS, key=line.count)


def _cells(line: str, separator: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=separator != "\t"))]


def _table(source: Path, header: list[str], rows: list[tuple[int, list[str]]], separator: str) -> Table:
    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        columns = {at: pa.array([cells[at] for _, cells in rows], pa.string()) for at in wanted}
        yield Chunk(np.array([number % 2**31 for number, _ in rows]), columns)

    return Table(source, header, chunks, separator)

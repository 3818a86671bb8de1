"""What a reader understood, skipped or assumed, kept for the user; and what it has to ask."""

import contextlib
import copy
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.text.understanding import Understanding

_LISTED, _NAMED_FILES = 10_000, 4


Answer = tuple[str, str]  # a flag and its value


class QuestionError(InputError):
    """A doubt that one of some `answers` settles, the likeliest first."""

    def __init__(self, message: str, answers: Iterable[Answer] = ()) -> None:
        super().__init__(message)
        self.answers = list(answers)


class EmptyError(InputError):
    """A file has nothing to use. That is no error among others that do."""


@dataclass(frozen=True)
class Understood:
    """One file. `columns` are each role's heading and unit. `unread` are the headings that were not used and are not
    known to be harmless. `labels` has, for each of those that is the same in all of a station's rows, its values.
    """

    path: Path
    format: str | None
    columns: dict[str, tuple[str, str]]
    rows: int
    unread: Sequence[str]
    labels: dict[str, dict[str, str]] = field(default_factory=dict)
    flag: str = ""  # that names its columns


@dataclass
class ReadLog:
    """With `strict`, a broken line is an error; `advice` ends its message."""

    strict: bool = False
    advice: str = "Mend the line, or leave out --strict to skip it."
    notes: list[str] = field(default_factory=list)
    broken: list[dict[str, object]] = field(default_factory=list)
    broken_count: int = 0
    files: list[Understood] = field(default_factory=list)
    suspects: dict[str, str] = field(default_factory=dict)  # a fault that the file itself shows, by sensor
    reworded: Callable[[str], str] = str  # takes the folder of a data frame's file out of a message
    understanding: Understanding = field(default_factory=Understanding)
    doubts: int = 0  # notes that speak against how the files were read
    _alike: Counter[str] = field(default_factory=Counter)

    def note(self, text: str, doubt: bool = False) -> None:
        self.doubts += doubt
        if (text := self.reworded(text)) not in self.notes:
            self.notes.append(text)

    def note_file(self, path: Path, text: str) -> None:
        """What holds for many files is said of the first few."""
        self._alike[kind := re.sub(r"[\d,.]+", "", text)] += 1
        if self._alike[kind] <= _NAMED_FILES:
            self.note(f"{path}{' and any more like it' * (self._alike[kind] == _NAMED_FILES)}: {text}")

    @contextlib.contextmanager
    def second_pass(self) -> Iterator[None]:
        """Lines that are read again are not listed again."""
        strict, count, listed, self.strict = self.strict, self.broken_count, len(self.broken), False
        try:
            yield
        finally:
            self.strict, self.broken_count, self.broken = strict, count, self.broken[:listed]

    def skip(self, path: Path, lines: Array, why: str) -> None:
        if not len(lines):
            return
        if self.strict:
            raise InputError(f"{path}, line {np.min(lines)}: {why}. {self.advice}")
        self.broken_count += len(lines)
        room = max(_LISTED - len(self.broken), 0)
        self.broken += [{"file": self.reworded(str(path)), "line": int(line), "problem": why} for line in lines[:room]]

    def take(self, other: "ReadLog", broken: bool = True) -> None:
        """Add its notes and, if asked, its broken lines."""
        for note in other.notes:
            self.note(note)
        if broken:
            self.broken, self.broken_count = (
                (self.broken + other.broken)[:_LISTED],
                self.broken_count + other.broken_count,
            )

    def repeat(self, other: "ReadLog") -> None:
        """Add all that it holds, as if its files had been read with this log."""
        self.take(replace(other, broken=[row | {"file": self.reworded(str(row["file"]))} for row in other.broken]))
        self.files, self.doubts = self.files + copy.deepcopy(other.files), self.doubts + other.doubts
        vars(self.understanding).update({name: each for name, each in vars(other.understanding).items() if each})

    def take_new(self, other: "ReadLog") -> None:
        """Add its notes, and its broken lines but for those that are known: it has read the same files."""
        known = {(row["file"], row["line"]) for row in self.broken}
        new = [row for row in other.broken if (row["file"], row["line"]) not in known]
        self.take(replace(other, broken=new, broken_count=len(new)))
        self.broken_count = max(self.broken_count, other.broken_count)

    def messages(self) -> list[str]:
        """The notes, then the broken lines by file."""
        messages = list(self.notes)
        for file in dict.fromkeys(row["file"] for row in self.broken):
            rows = sorted((int(str(row["line"])), row["problem"]) for row in self.broken if row["file"] == file)
            shown = "; ".join(
                f"line {', '.join(str(line) for line, _ in alike)}: {problem}"
                for problem, alike in itertools.groupby(rows[:10], lambda row: row[1])
            )
            more = "; summary.json lists more" if len(rows) > 10 else ""
            messages.append(f"{file}: skipped {len(rows):,} broken line{'s' * (len(rows) > 1)} ({shown}{more}).")
        if self.broken_count > len(self.broken):
            messages.append(f"In all, {self.broken_count:,} lines were broken; the first {_LISTED:,} are listed.")
        return messages

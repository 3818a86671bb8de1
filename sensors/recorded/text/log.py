"""What a reader understood, skipped or assumed, kept for the user; and what it has to ask."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array

_LISTED = 10_000


Answer = tuple[str, str]  # a flag and its value


class QuestionError(InputError):
    """A doubt that one of some `answers` settles, the likeliest first."""

    def __init__(self, message: str, answers: Iterable[Answer] = ()) -> None:
        super().__init__(message)
        self.answers = list(answers)


@dataclass(frozen=True)
class Understood:
    """One file. `columns` are each role's heading and unit."""

    path: Path
    format: str | None
    columns: dict[str, tuple[str, str]]
    rows: int
    unused: Sequence[str]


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

    def note(self, text: str) -> None:
        if (text := self.reworded(text)) not in self.notes:
            self.notes.append(text)

    def skip(self, path: Path, lines: Array, why: str) -> None:
        if not len(lines):
            return
        if self.strict:
            raise InputError(f"{path}, line {np.min(lines)}: {why}. {self.advice}")
        self.broken_count += len(lines)
        room = max(_LISTED - len(self.broken), 0)
        self.broken += [{"file": self.reworded(str(path)), "line": int(line), "problem": why} for line in lines[:room]]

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

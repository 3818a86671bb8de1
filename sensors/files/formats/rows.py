"""One recorded file as columns of numbers, by role."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.columns import RESTATING, Column, Layout, likely, stated_unit, unit_names
from roadfuse.sensors.files.text.log import Answer, EmptyError, QuestionError, ReadLog
from roadfuse.sensors.files.text.times import TimeKind

TEXTS = ("device", "source", "station", "site", "lane", "freeway", "heading", "type", *RESTATING)
_RARE = ("veh/min", "veh/5/min", "veh/15/min", "veh/s", "veh/m")  # a heading would say so


@dataclass(frozen=True)
class Hints:
    """What the user has said about the files, where they do not say it themselves."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None  # dmy, mdy or ymd
    timezone: str | None = None
    most_rows: int | None = None  # of each file, for a quick trial
    part: str = "ML"  # the rows to read, as PeMS calls them: the main line, ramps (OR and FR) or connectors (FF)
    parsed: dict[str, Any] | None = field(default=None, repr=False)  # files that are kept, to be read many times
    learned_on: TimeKind | None = None  # the times of a learned road's past days, if no local zone is known

    def for_learned_road(self, zone: str | None) -> "Hints":
        """Unless the user gave a zone, the files are in that of the road's past days."""
        if self.timezone:
            return self
        return replace(self, timezone=zone, learned_on={None: TimeKind.LOCAL, "UTC": TimeKind.ABSOLUTE}.get(zone))


@dataclass
class Rows:
    """`values` are by role and lane. Those of a text role are indices into its sorted `names`."""

    path: Path
    layout: Layout
    columns: dict[str, list[Column]]
    lines: Array
    values: dict[tuple[str, int | None], Array] = field(default_factory=dict)
    names: dict[str, pa.Array] = field(default_factory=dict)
    clock: TimeKind = TimeKind.OWN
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

    def copy(self, wanted: Array) -> "Rows":
        """Of those rows, with their own names alone."""
        values, names = {key: each[wanted] for key, each in self.values.items()}, dict(self.names)
        for key in (key for key in values if key[0] in names and not wanted.all()):
            used, own = np.unique(values[key], return_inverse=True)
            names[key[0]], values[key] = names[key[0]].take(used), own.astype(np.int32)
        columns = {role: list(each) for role, each in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[wanted], values=values, names=names)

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
        """None that its heading contradicts, nor those of ships and aircraft for a loop."""
        column, rare = self.columns[role][0], ("knots", "ft/s") * ("station" in self.layout.roles)
        stated = stated_unit(role, column.name)
        units = [name for name, size in unit_names(role).items() if size != column.unit and stated in (None, size)]
        return [self.layout.answer(role, self.heading(role), unit) for unit in units if unit not in (*rare, *_RARE)]

    def require_any(self, log: ReadLog) -> None:
        if not len(self):
            broken = (f" Line {row['line']}: {row['problem']}." for row in log.broken if row["file"] == str(self.path))
            raise EmptyError(
                f"{self.path}: no row can be used.{next(broken, '')} Check its columns, or name them with "
                f"{self.layout.flag}."
            )

    def texts(self, role: str) -> Array:
        """Each row's, or empty ones if the file has no such column."""
        return (
            np.array(self.names[role].to_pylist(), object)[self[role]]
            if role in self
            else np.full(len(self), "", object)
        )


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

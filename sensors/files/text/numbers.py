"""Numbers as people write them: with decimal commas, thousands marks, signs of other kinds and gaps."""

import unicodedata

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.text.log import QuestionError
from roadfuse.sensors.files.text.tables import Table

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", "\\n"])
_NARROW = {0xFF01 + at: 0x21 + at for at in range(94)} | dict.fromkeys((0xA0, 0x2007, 0x2009, 0x202F, 0x3000), 0x20)
_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$|^(?i:[+-]?inf(inity)?)$"


def is_text(column: pa.Array) -> bool:
    return not (
        pa.types.is_floating(column.type) or pa.types.is_integer(column.type) or pa.types.is_decimal(column.type)
    )


def usual_digits(texts: pa.Array) -> pa.Array:
    """Full-width letters and digits as the plain ones, any kind of space as a space, and nothing invisible."""
    if pc.all(pc.string_is_ascii(texts)).as_py() is not False:
        return texts
    texts = pc.replace_substring_regex(texts, r"[\x{ad}\x{200b}\x{200e}\x{200f}\x{202a}-\x{202e}\x{2060}\x{fffd}]", "")
    encoded = texts.dictionary_encode()
    narrow = [unicodedata.normalize("NFC", text).translate(_NARROW).strip() for text in encoded.dictionary.to_pylist()]
    return pa.array(narrow, pa.string()).take(encoded.indices)


def split_units(column: pa.Array) -> tuple[pa.Array, pa.Array]:
    """`62 mph` as the number and the word after it. A cell with no such word is whole in the first."""
    column = usual_digits(column.cast(pa.string()).fill_null(""))
    if not pc.any(pc.match_substring_regex(column, r"[^-+\d.,' ]")).as_py():  # the pattern below is slow to compile
        return column, pa.repeat("", len(column))
    found = pc.extract_regex(column, r"^(?P<number>[-+\x{2212}]?[\d.,' ]*\d\.?) ?(?P<unit>\pL[\pL/ .]*)$")
    number, unit = found.flatten()
    return pc.coalesce(number, column), unit.fill_null("")


def _tidy(column: pa.Array) -> pa.Array:
    column = pc.replace_substring(usual_digits(column.cast(pa.string()).fill_null("")), "\u2212", "-")
    return pc.replace_substring_regex(
        column, r"^['=]|(\d)[ '\x{a0}\x{202f}\x{2009}\x{2019}](\d\d\d)|[ \x{a0}]+(%)$", r"\1\2\3"
    )


def _grouped(mark: str) -> str:
    return rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d\d\d)+"


def _votes(column: pa.Array) -> tuple[int, int, str | None]:
    """How many values can only have a decimal point, how many only a decimal comma, and one that could be either."""
    column = _tidy(split_units(column)[0])
    either = pc.match_substring_regex(column, r"^[+-]?[1-9]\d{0,2}[.,]\d\d\d$")
    clear = column.filter(pc.invert(either))
    counts = [
        pc.sum(
            pc.match_substring_regex(clear, rf"^([+-]?\d*|{_grouped(other)})\{mark}\d+([eE].*|%)?$|^{_grouped(other)}$")
        ).as_py()
        for mark, other in (".,", ",.")
    ]
    return counts[0] or 0, counts[1] or 0, next(iter(column.filter(either)[:1].to_pylist()), None)


def decimal_marks(table: Table, columns: dict[int, pa.Array], given: str | None) -> dict[int, str]:
    """Each column's decimal mark, from its own values or else the file's. One that nothing settles is an error."""
    votes = {at: _votes(column[:20_000]) if is_text(column) else (0, 0, None) for at, column in columns.items()}
    points, commas = sum(vote[0] for vote in votes.values()), sum(vote[1] for vote in votes.values())
    marks = {}
    for at, (point, comma, doubtful) in votes.items():
        if given:
            marks[at] = given
        elif point or comma:
            marks[at] = "." if point >= comma else ","
        elif bool(points) != bool(commas):
            marks[at] = "." if points else ","
        elif doubtful is None:
            marks[at] = "." if table.separator != ";" else ""
        elif "." in doubtful and table.separator != ";" and not commas:
            marks[at] = "."
        else:
            raise QuestionError(
                f"{table.path}, column {table.header[at]!r}: {doubtful} may be a fraction or a count of thousands. "
                "Add --decimal . or --decimal , (or save the file with no thousands marks).",
                [("--decimal", mark) for mark in (",." if table.separator == ";" else ".,")],
            )
    return marks


def parse_numbers(column: pa.Array, mark: str) -> tuple[Array, Array]:
    """The values, NaN where there is none, and which cells hold something that is not a number.

    With no `mark`, since the file's start had only whole numbers, either is taken where it cannot be a thousands mark.
    """
    if not is_text(column) or mark == ".":
        try:
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False), np.zeros(len(column), bool)
        except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
            pass
    column = _tidy(column)
    missing = pc.is_in(pc.utf8_lower(column), _MISSING).to_numpy(zero_copy_only=False)
    percent = pc.ends_with(column, "%").to_numpy(zero_copy_only=False)
    column = pc.utf8_rtrim(column, "%")
    if mark:
        other = "," if mark == "." else "."
        grouped = pc.match_substring_regex(column, rf"^{_grouped(other)}(\{mark}\d*)?$")
        column = pc.if_else(grouped, pc.replace_substring(column, other, ""), column)
    if mark != ".":
        column = pc.replace_substring(column, ",", ".")
    good = pc.match_substring_regex(column, _NUMBER)
    if not mark:
        good = pc.and_not(good, pc.match_substring_regex(column, f"^{_grouped('.')}$"))
    values = pc.if_else(good, column, "nan").cast(pa.float64()).to_numpy()
    return np.where(percent, values / 100, values), ~good.to_numpy(zero_copy_only=False) & ~missing

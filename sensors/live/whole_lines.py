"""Text that is still being written, taken by whole lines."""

import codecs
import os
import re
import zlib
from collections.abc import Iterable
from typing import IO, NamedTuple

from roadfuse.sensors.files.text.decoding import encoding_shown

COMPARED_LINES = 60  # also as many as may come before a header
CUT_SHORT = "it has no line end, and looks cut short"
_SAMPLE_BYTES, _HEAD_BYTES = 4096, 2**20
_NOT_LINES = (b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0")  # gzip, zip, Parquet and old workbooks


def looks_whole(line: str, before: Iterable[str]) -> bool:
    """Whether a last line with no line end is likely to be complete: a JSON object that is closed, or a row whose last
    cell is as long as the number in some earlier row, and has as many decimals.
    """
    if _is_json(line):
        return line.rstrip().endswith("}")
    cells, last = _last_cell(line)
    alike = [cell for count, cell in map(_last_cell, before) if count == cells]
    numbers = [cell for cell in alike if _is_number(cell)]
    if not line.strip() or not alike:
        return False
    if not numbers or (not last and "" in alike):
        return True
    return any(len(last) >= len(cell) and _decimals(last) >= _decimals(cell) for cell in numbers)


def _is_json(line: str) -> bool:
    return line.lstrip("\ufeff ").startswith("{")


def _last_cell(line: str) -> tuple[int, str]:
    """The number of cells, and the last."""
    cells = re.split(r"[;\t|]" if re.search(r"[;\t|]", line) else "," if "," in line else " +", line.strip("\r\n "))
    return len(cells), cells[-1].strip()


def _is_number(cell: str) -> bool:
    return bool(re.match(r'"?-?\d', cell))


def _decimals(cell: str) -> int:
    return len(found[1]) if (found := re.search(r"[.,](\d+)", cell)) else 0


class Bookmark(NamedTuple):
    """How far a file has been read: to a line's end. The checksum is of its first bytes and of those before there."""

    offset: int = 0
    lines: int = 0
    checksum: int = 0


class Addition(NamedTuple):
    """What a file has gained since some place. `head` is its first lines, which may say how the rest are read. `last`
    is what follows the last line end, and `place` is just before that.
    """

    head: bytes
    head_lines: int
    whole: bytes
    last: bytes
    last_looks_whole: bool
    last_is_whole: bool  # beyond doubt, as a JSON object that is closed
    place: Bookmark


def encoding_of_lines(file: IO[bytes]) -> str | None:
    """One in which its line ends can be found. None if it is not made of lines."""
    start = _bytes_at(file, 0, _SAMPLE_BYTES)
    encoding = encoding_shown(start) or "utf-8"
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if start.startswith(codecs.BOM_UTF16_LE) else "-be"
    encoding = encoding.removesuffix("-sig")
    text = start.decode(encoding, "replace").lstrip("\ufeff \t\r\n")
    return None if start.startswith(_NOT_LINES) or text.startswith("<") or "\0" in text else encoding


def continues(file: IO[bytes], place: Bookmark) -> bool:
    """Whether it still begins with what was read."""
    return 0 < place.offset <= os.fstat(file.fileno()).st_size and _checksum(file, place.offset) == place.checksum


def addition(file: IO[bytes], encoding: str, place: Bookmark, size: int) -> Addition:
    start = _bytes_at(file, 0, min(_HEAD_BYTES, size))
    end = "\n".encode(encoding)
    if end not in start and "\r".encode(encoding) in start.removesuffix("\r".encode(encoding)):
        end = "\r".encode(encoding)
    head = [line + end for line in start[: place.offset].split(end, COMPARED_LINES)[:-1]]
    whole, found, last = _bytes_at(file, place.offset, size - place.offset).rpartition(end)
    offset = place.offset + len(whole + found)
    nearest = max(offset - _SAMPLE_BYTES, 0)
    before = _bytes_at(file, nearest, offset - nearest).decode(encoding, "replace").splitlines()[-COMPARED_LINES:]
    reached = Bookmark(offset, place.lines + (whole + found).count(end), _checksum(file, offset))
    complete = looks_whole(text := last.decode(encoding, "replace"), before)
    return Addition(b"".join(head), len(head), whole + found, last, complete, complete and _is_json(text), reached)


def _checksum(file: IO[bytes], offset: int) -> int:
    count = min(_SAMPLE_BYTES, offset)
    return zlib.crc32(_bytes_at(file, 0, count) + _bytes_at(file, offset - count, count))


def _bytes_at(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(max(count, 0))

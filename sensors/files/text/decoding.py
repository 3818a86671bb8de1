"""A text file, however it was saved, as blocks of lines."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path

import charset_normalizer
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text.archives import UNREADABLE, cut_short, open_bytes

_BLOCK = 4 * 2**20
_LONGEST_LINE = 4 * _BLOCK
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What ordinary words look like in the commonest code pages: lone accents, whole Cyrillic words, everyday characters.
_WORDS = {
    "cp1252": rb"(?<![\x80-\xff])(?:[\x80\x85\x8a\x8c\x91-\x97\x9a-\xff]"
    rb"|(?<=[a-zA-Z])[\xc0-\xff]{2})(?![\x80-\xff])",
    "cp1251": rb"(?<![a-zA-Z\x80-\xff])"
    rb"(?:[\xa8\xc0-\xff][\xb3\xb8\xba\xbf\xe0-\xff]*|[\xc0-\xdf]+|\xb9)(?![a-z\x80-\xff])",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
    "cp949": rb"[\xa1-\xa3\xb0-\xc8][\xa1-\xfe]",
    "gb18030": rb"[\xa1-\xa3\xa8\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6][\x40-\x7e\xa1-\xfe]",
}
_ORDINARY = 0.7  # of the bytes that are not ASCII
_STRAYS = "roadfuse-strays"


def _stray(error: UnicodeError) -> tuple[str, int]:
    """A byte that is no UTF-8 was most likely typed into the file by a Western editor."""
    assert isinstance(error, UnicodeDecodeError)
    raw = error.object[error.start : error.end]
    return raw.decode("cp1252", "replace") if error.encoding == "utf-8" else "\ufffd", error.end


codecs.register_error(_STRAYS, _stray)


def first_bytes(path: Path, count: int = 4096) -> bytes:
    try:
        with open_bytes(path) as file:
            return file.read(count)
    except UNREADABLE as error:
        raise cut_short(path, error) from None


def encoding_shown(head: bytes) -> str | None:
    """The encoding that a text's first bytes show, by a byte order mark or by their zeros."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def find_encoding(path: Path) -> tuple[str, bool]:
    """The encoding, and whether it is only a guess."""
    if shown := encoding_shown(first_bytes(path)):
        return shown, False
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with open_bytes(path) as file:
            while block := file.read(_BLOCK):
                decoder.decode(block)
    except UnicodeDecodeError:
        sample = b"\n".join([line for line in block.splitlines() if not line.isascii()][:500])
        read = sample.decode(errors="replace")
        if sum(letter > "\x7f" for letter in read) > 3 * read.count("\ufffd"):  # UTF-8 with a stray byte
            return "utf-8", False
        return _code_page(sample), True
    except UNREADABLE as error:
        raise cut_short(path, error) from None
    return "utf-8", False


def _code_page(sample: bytes) -> str:
    """charset-normalizer needs prose, so a table's few names are first held against the usual code pages."""

    def high(text: bytes) -> int:
        return sum(byte > 127 for byte in text)

    def ordinary(page: str) -> float:
        whole = "\ufffd" not in sample.decode(page, "replace")
        pair = rb"|[\x81-\xfe]." * (not page.startswith("cp125"))  # keeps the scan in step
        return whole * high(b"".join(re.findall(b"(" + _WORDS[page] + b")" + pair, sample))) / max(high(sample), 1)

    if ordinary(page := max(_WORDS, key=ordinary)) >= _ORDINARY:
        # Korean's bytes are all Chinese too. A few of them, with no space between, are more often Chinese.
        korean = re.search(rb"[\xa1-\xfe] [\xb0-\xc8]", sample) or len(set(re.findall(_WORDS["cp949"], sample))) > 7
        return "gb18030" if page == "cp949" and not korean else page
    best = charset_normalizer.from_bytes(sample).best()
    return "cp1252" if best is None or "cp1252" in best.could_be_from_charset else best.encoding


def read_text(path: Path) -> str:
    """A small file, whole."""
    return "\n".join(line for block in line_blocks(path, find_encoding(path)[0]) for line in block.to_pylist())


def line_blocks(path: Path, encoding: str) -> Iterator[pa.Array]:
    """Every line, blank ones too, so that a line's place is its number."""
    try:
        with io.TextIOWrapper(open_bytes(path), encoding, errors=_STRAYS) as file:
            while text := file.read(_BLOCK):
                rest = file.readline(_LONGEST_LINE)
                if len(rest) == _LONGEST_LINE:
                    raise InputError(f"{path}: a line is over {_LONGEST_LINE:,} characters long. Is this a table?")
                text = (text + rest).removesuffix("\n").replace("\ufeff", "").replace("\x1a", "").replace("\x00", "")
                yield pc.split_pattern(pa.array([text]), "\n").flatten()
    except LookupError:
        raise InputError(f"{path}: {encoding!r} is not an encoding. Try --encoding cp1252.") from None
    except UNREADABLE as error:
        raise cut_short(path, error) from None

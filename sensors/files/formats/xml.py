"""XML as a stream of elements, within limits that no file of data comes near."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text import archives, decoding
from roadfuse.sensors.files.text.nesting import MOST_DEPTH
from roadfuse.sensors.files.text.tables import Chunk, Table

Element = tuple[int, str, dict[str, str]]  # line, tag with no namespace, and attributes; its text is there as TEXT
Row = tuple[int, Mapping[str, str]]
TEXT = "#text"
MOST_ELEMENT_BYTES = 16 * 2**20
_BLOCK, _CHUNK_ROWS = 2**20, 2**16


def is_xml(path: Path) -> bool:
    return decoding.first_bytes(path, 200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def elements(path: Path, with_text: bool = False) -> Iterator[Element]:
    """As they open."""
    found: list[Element] = []
    parser, depth, since = expat.ParserCreate(), 0, 0

    def refuse(what: str) -> None:
        raise InputError(
            f"{path}, line {parser.CurrentLineNumber}: {what}, which no file of data does. Check the file."
        )

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        if (depth := depth + 1) > MOST_DEPTH:
            refuse(f"its elements nest over {MOST_DEPTH} deep")
        found.append((parser.CurrentLineNumber, tag.rpartition(":")[2], attributes))

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1

    parser.StartElementHandler, parser.EndElementHandler, parser.buffer_text = start, end, True
    parser.buffer_size, parser.EntityDeclHandler = _BLOCK, lambda *declared: refuse("it declares entities")
    if with_text:
        parser.CharacterDataHandler = lambda text: found[-1][2].update({TEXT: found[-1][2].get(TEXT, "") + text})
    try:
        with archives.open_bytes(path) as file:
            while block := file.read(_BLOCK):
                parser.Parse(block, False)
                if (since := 0 if len(found) > 1 else since + len(block)) > MOST_ELEMENT_BYTES:
                    refuse(f"one element runs to over {MOST_ELEMENT_BYTES // 2**20} MiB")
                yield from found[:-1]
                del found[:-1]
        parser.Parse(b"", True)
        yield from found
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{path}: not whole XML ({error}). If it is still being written, let that finish.") from None
    except archives.UNREADABLE as error:
        raise archives.cut_short(path, error) from None


def first_elements(path: Path) -> list[Element]:
    return list(itertools.islice(elements(path), 50))


def text_of(attributes: Mapping[str, str]) -> str:
    return attributes.get(TEXT, "").strip()


def table_of(path: Path, header: Sequence[str], rows: Callable[[], Iterable[Row]], name: str | None = None) -> Table:
    """`rows()` gives each row's line, and its cells by heading."""

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        coming = iter(rows())
        while some := list(itertools.islice(coming, _CHUNK_ROWS)):
            cells = {at: pa.array([row.get(header[at], "") for _, row in some], pa.string()) for at in wanted}
            yield Chunk(np.array([line for line, _ in some]), cells)

    return Table(path, list(header), chunks, ",", name)

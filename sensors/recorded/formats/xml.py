"""XML files as tables: SUMO's floating-car and induction-loop output, and GPX tracks."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.recorded.text import decoding
from roadfuse.sensors.recorded.text.tables import Chunk, Table

Element = tuple[int, str, dict[str, str]]  # line, tag and attributes; the text within it is there as TEXT
TEXT = "#text"
_VEHICLE = ("time", "id", "speed", "x", "y")
_INTERVAL = ("id", "begin", "end", "flow", "occupancy", "speed")
_GPX_HEADER = ["device", "time", "lat", "lon", "speed_m_s"]


def is_xml(path: Path) -> bool:
    return decoding.first_bytes(path, 200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def elements(path: Path, with_text: bool = False) -> Iterator[list[Element]]:
    """In blocks, as they open."""
    found: list[Element] = []
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: found.append((parser.CurrentLineNumber, tag, attributes))
    if with_text:
        parser.CharacterDataHandler = lambda text: found[-1][2].update({TEXT: found[-1][2].get(TEXT, "") + text})
    try:
        with decoding.open_bytes(path) as file:
            while block := file.read(2**22):
                parser.Parse(block, False)
                yield found[:-1]
                del found[:-1]
        parser.Parse(b"", True)
        yield found
    except (expat.ExpatError, LookupError, ValueError) as error:
        raise InputError(f"{path}: not whole XML ({error}). If it is still being written, let that finish.") from None
    except decoding.UNREADABLE as error:
        raise decoding.cut_short(path, error) from None


def open_xml(path: Path) -> Table:
    head = list(itertools.islice(itertools.chain.from_iterable(elements(path)), 50))
    root = head[0][1] if head else ""
    if root == "gpx":
        return _gpx(path)
    if root == "fcd-export":
        return _sumo(path, "vehicle", _VEHICLE)
    if root not in ("detector", "meandata"):
        raise InputError(
            f"{path}: <{root}> is not GPX, nor SUMO's floating-car or induction-loop output. Give one of those."
        )
    first = next((attributes for _, tag, attributes in head if tag == "interval"), {"speed": ""})
    if ("speed" not in first and "flow" not in first and "sampledSeconds" not in first) or "meanSpeed" in first:
        raise InputError(
            f"{path}: SUMO's lane-area (E2), entry-exit (E3) and edge output are not read. Induction loops (E1) are: "
            "give their output."
        )
    return _sumo(path, "interval", (*_INTERVAL, *first.keys() & {"harmonicMeanSpeed", "sampledSeconds"}))


def _sumo(path: Path, tag: str, names: Sequence[str]) -> Table:
    """Headed as SUMO's own CSV is."""

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        now = ""
        for block in elements(path):
            lines, rows = [], []
            for line, name, attributes in block:
                if name == "timestep":
                    now = attributes.get("time", "")
                elif name == tag:
                    lines.append(line)
                    rows.append(attributes | {"time": now})
            if rows:
                yield Chunk(np.array(lines), {at: pa.array([row.get(names[at], "") for row in rows]) for at in wanted})

    return Table(path, ["timestep_time" if name == "time" else f"{tag}_{name}" for name in names], chunks, ",")


def _gpx(path: Path) -> Table:
    """Each track is a device, named after its file."""
    rows: list[dict[str, Any]] = []
    tracks, inside = 0, False
    for line, tag, attributes in itertools.chain.from_iterable(elements(path, with_text=True)):
        tracks, name = tracks + (tag == "trk"), tag.rpartition(":")[2]
        if name in ("trk", "wpt", "rte", "trkpt") and (inside := name == "trkpt"):
            rows.append(attributes | {"line": line, "device": path.stem + f" {tracks}" * (tracks > 1)})
        elif inside and name in ("time", "speed"):
            rows[-1]["speed_m_s" if name == "speed" else name] = attributes.get(TEXT, "").strip()
    header = _GPX_HEADER[: 4 + any("speed_m_s" in row for row in rows)]
    chunk = Chunk(
        np.array([row["line"] for row in rows]),
        {
            at: pa.array([row.get(name, "").encode(errors="replace").decode() for row in rows])
            for at, name in enumerate(header)
        },
    )
    return Table(path, header, lambda wanted: iter([chunk] * bool(rows)), ",", "GPX tracks")

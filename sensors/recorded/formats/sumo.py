"""SUMO's XML as tables: floating-car output, induction-loop output, and where the loops stand."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.parsers import expat

import numpy as np
import pyarrow as pa
import shapely

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.recorded.text import decoding
from roadfuse.sensors.recorded.text.tables import Chunk, Table

Element = tuple[int, str, dict[str, str]]  # line, tag and attributes
# Our heading for each attribute. SUMO's `pos` starts again on every lane, so it is no position on the corridor.
_VEHICLE = {"id": "device", "time": "time_s", "speed": "speed_m_s", "x": "x", "y": "y", "distance": "kilometrage"}
_INTERVAL = {
    "id": "station",
    "begin": "start_s",
    "end": "end_s",
    "flow": "flow_veh_h",
    "occupancy": "occupancy_pct",
    "speed": "speed_m_s",
}
LOOP_HEADER = list(_INTERVAL.values())


def is_xml(path: Path) -> bool:
    return decoding.first_bytes(path, 200).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").startswith(b"<")


def _elements(path: Path) -> Iterator[list[Element]]:
    found: list[Element] = []
    parser = expat.ParserCreate()
    parser.StartElementHandler = lambda tag, attributes: found.append((parser.CurrentLineNumber, tag, attributes))
    try:
        with decoding.open_bytes(path) as file:
            while block := file.read(2**22):
                parser.Parse(block, False)
                yield found
                found.clear()
        parser.Parse(b"", True)
    except expat.ExpatError as error:
        raise InputError(f"{path}: not whole XML ({error}). If SUMO is still writing it, let it finish.") from None
    except decoding.UNREADABLE as error:
        raise decoding.cut_short(path, error) from None


def open_output(path: Path) -> Table:
    root = next((block[0][1] for block in _elements(path) if block), "")
    if root not in ("fcd-export", "detector"):
        raise InputError(f"{path}: <{root}> is not SUMO's floating-car or induction-loop output. Give one of those.")
    tag, headings = ("vehicle", _VEHICLE) if root == "fcd-export" else ("interval", _INTERVAL)

    def chunks(wanted: Sequence[int]) -> Iterator[Chunk]:
        now = ""
        for block in _elements(path):
            lines, rows = [], []
            for line, name, attributes in block:
                if name == "timestep":
                    now = attributes.get("time", "")
                elif name == tag:
                    lines.append(line)
                    rows.append(
                        attributes
                        | {"time": now, "speed": attributes.get("harmonicMeanSpeed", attributes.get("speed", ""))}
                    )
            if rows:
                names = list(headings)
                yield Chunk(np.array(lines), {at: pa.array([row.get(names[at], "") for row in rows]) for at in wanted})

    return Table(path, list(headings.values()), chunks, ",")


def open_detectors(paths: Sequence[Path]) -> Table:
    """A station table from the additional file that defines the loops and the network that they stand on."""
    lanes, loops = {}, []
    for path in paths:
        for line, tag, attributes in (element for block in _elements(path) for element in block):
            if tag == "lane" and "shape" in attributes:
                lanes[attributes["id"]] = attributes
            elif tag in ("inductionLoop", "e1Detector"):
                loops.append((line, attributes))
    cells = []
    for line, loop in loops:
        if not (lane := lanes.get(loop.get("lane", "").rpartition("_")[0] + "_0")) or "pos" not in loop:
            raise InputError(
                f"{paths[0]}, line {line}: the loop's lane is not known. Add the network with --stations NET.net.xml."
            )
        shape = shapely.LineString(
            [[float(number) for number in point.split(",")[:2]] for point in lane["shape"].split()]
        )
        point = shape.interpolate(float(loop["pos"]) / float(lane["length"]), normalized=True)
        cells.append((loop["id"], point.x, point.y))
    chunk = Chunk(
        np.array([line for line, _ in loops]), {at: pa.array(each) for at, each in enumerate(zip(*cells, strict=True))}
    )
    return Table(paths[0], ["station", "x", "y"], lambda wanted: iter([chunk] if cells else []))

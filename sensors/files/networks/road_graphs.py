"""The edges of a SUMO network or of GMNS tables, with their kind, size and shape."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.xml import elements
from roadfuse.sensors.files.networks.sumo_lanes import lane_number, lane_shape
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.numbers import decimal_marks, parse_numbers
from roadfuse.sensors.files.text.tables import as_names, column_name, open_table, peek, plain

FREEWAY, RAMP = "freeway", "ramp"
_KINDS = {
    RAMP: r"(motorway|freeway|trunk) link|(on |off )?ramp|connector|slip road",
    FREEWAY: r"motorway|freeway|trunk|expressway|interstate",
}
_FREEWAY_M_S = 22.0  # for an edge with no type
_LENGTHS = {"m|meters?|metres?": 1.0, "km|kilomet(er|re)s?": 1000.0, "ft|foot|feet": 0.3048, "mi|miles?": 1609.344}
_SPEEDS = {"mph": 0.44704, "kph|kmh|km h|kmph": 1 / 3.6, "m s|mps": 1.0}
_DEGREE_M, _LENGTH_RANGE = 111_195.0, (0.8, 1.4)  # of the shapes' lengths


class Edge(NamedTuple):
    """`kind` is FREEWAY, RAMP or the file's own word. `shape` is `[points, 2]` in metres. Unknown numbers are NaN."""

    name: str
    from_node: str
    to_node: str
    kind: str
    length_m: float
    lanes: float
    speed_m_s: float
    capacity_veh_h_lane: float
    shape: Array
    id: str = ""  # in a SUMO network


def _kind(word: str, speed_m_s: float) -> str:
    if not (word := plain(word).removeprefix("highway ")):
        return FREEWAY if speed_m_s >= _FREEWAY_M_S else ""
    return next((kind for kind, pattern in _KINDS.items() if re.fullmatch(pattern, word)), word)


def read_sumo(path: Path) -> tuple[list[Edge], set[str]]:
    """Its edges, and the nodes that have signals. A network with no types has its slow edges as ramps."""
    found, signals = list[tuple[dict[str, str], list[dict[str, str]]]](), set[str]()
    for _, tag, attributes in elements(path):
        if tag == "edge":
            found.append((attributes, []))
        elif (
            tag == "lane" and found and "passenger" in attributes.get("allow", "passenger").replace("all", "passenger")
        ):
            found[-1][1].append(attributes)
        elif tag == "junction" and attributes.get("type", "").startswith("traffic_light"):
            signals.add(attributes.get("id", ""))
    edges = []
    for edge, lanes in found:
        if not lanes or edge.get("function", "normal") != "normal":
            continue
        if "from" not in edge or "to" not in edge:
            raise InputError(f"{path}: edge {edge.get('id')!r} lacks a node. Build it again with netconvert.")
        shape, length = lane_shape(path, lanes[0]), lane_number(path, lanes[0], "length")
        speed = max(lane_number(path, lane, "speed") for lane in lanes)
        kind = _kind(edge.get("type", ""), speed) or RAMP
        names = edge.get("name", ""), edge["from"], edge["to"]
        edges.append(Edge(*names, kind, length, len(lanes), speed, np.nan, shape, edge.get("id", "")))
    if not edges:
        raise InputError(f"{path}: it has no edges with lanes for cars. Give a SUMO network, as netconvert writes it.")
    return edges, signals


class _Table:
    """A GMNS table, as text by column."""

    def __init__(self, path: Path, required: tuple[str, ...]) -> None:
        self.path, table = (
            path,
            open_table(path, lambda cell: column_name(cell) in required, ReadLog(True, "Mend the line.")),
        )
        names = [column_name(cell) for cell in table.header]
        if lacking := [name for name in required if name not in names]:
            raise InputError(f"{path}: there is no column {lacking[0]}, which GMNS requires. Add it.")
        first, chunks = peek(table.chunks(range(len(names))))
        if first is None:
            raise InputError(f"{path}: there are no rows under the header. Add at least one.")
        self._parts, self._at = list(chunks), {name: at for at, name in enumerate(names)}
        self.lines, self._table = np.concatenate([each.lines for each in self._parts]), table

    def words(self, name: str) -> list[str]:
        if name not in self._at:
            return [""] * len(self.lines)
        return [word for part in self._parts for word in as_names(part.columns[self._at[name]])]

    def numbers(self, name: str) -> Array:
        if (at := self._at.get(name)) is None:
            return np.full(len(self.lines), np.nan)
        mark = decimal_marks(self._table, {at: self._parts[0].columns[at]}, None)[at]
        values, bad = map(
            np.concatenate, zip(*(parse_numbers(each.columns[at], mark) for each in self._parts), strict=True)
        )
        if (bad := bad | np.isinf(values))[row := int(bad.argmax())]:
            raise InputError(
                f"{self.path}, line {self.lines[row]}: {name} is {self.words(name)[row]!r}. Give a number."
            )
        return np.asarray(values)


def read_gmns(folder: Path, log: ReadLog) -> tuple[list[Edge], set[str]]:
    """Its edges, and the nodes that have signals."""
    nodes = _Table(folder / "node.csv", ("node_id", "x_coord", "y_coord"))
    links = _Table(folder / "link.csv", ("link_id", "from_node_id", "to_node_id"))
    config = _Table(folder / "config.csv", ()) if (folder / "config.csv").exists() else None
    places = np.column_stack([nodes.numbers("x_coord"), nodes.numbers("y_coord")])
    shapes = list(_shapes(folder, links, dict(zip(nodes.words("node_id"), places, strict=True))))
    if not (np.abs(places) > [180, 90]).any():
        shapes = [each * [np.cos(np.radians(np.nanmedian(places[:, 1]))), 1] * _DEGREE_M for each in shapes]
    drawn_m, given = np.array([np.hypot(*np.diff(each, axis=0).T).sum() for each in shapes]), links.numbers("length")
    unit = _length_unit(links.path, given, drawn_m, config.words("long_length")[0] if config else "", log)
    speed = links.numbers("free_speed")
    speed = speed * _speed_unit(folder, speed, config.words("speed")[0] if config else "")
    kinds = [
        _kind(one or other, each) or "untyped"
        for one, other, each in zip(links.words("facility_type"), links.words("link_type_name"), speed, strict=True)
    ]
    columns: tuple[Any, ...] = (
        *map(links.words, ("name", "from_node_id", "to_node_id")),
        kinds,
        np.where(given > 0, given * unit, drawn_m),
    )
    edges = list(map(Edge, *columns, links.numbers("lanes"), speed, links.numbers("capacity"), shapes))
    for edge, directed in zip(list(edges), links.words("directed"), strict=True):
        if directed.lower() in ("0", "false"):
            edges.append(edge._replace(from_node=edge.to_node, to_node=edge.from_node, shape=edge.shape[::-1]))
    return edges, {
        node
        for node, control in zip(nodes.words("node_id"), nodes.words("ctrl_type"), strict=True)
        if "signal" in control
    }


def _shapes(folder: Path, links: _Table, places: dict[str, Array]) -> Iterator[Array]:
    shared: dict[str, str] = {}
    if (folder / "geometry.csv").exists():
        table = _Table(folder / "geometry.csv", ("geometry_id", "geometry"))
        shared = dict(zip(table.words("geometry_id"), table.words("geometry"), strict=True))
    columns = map(links.words, ("from_node_id", "to_node_id", "geometry", "geometry_id"))
    for line, start, end, own, name in zip(links.lines, *columns, strict=True):
        if lacking := [node for node in (start, end) if not np.isfinite(places.get(node, np.nan)).all()]:
            raise InputError(f"{links.path}, line {line}: node.csv has no place for node {lacking[0]!r}. Add it there.")
        points = shapely.get_coordinates(shapely.from_wkt(own or shared.get(name) or None, on_invalid="ignore"))
        if not np.isfinite(points).all():
            raise InputError(f"{links.path}, line {line}: a point of its geometry is not a number. Mend it.")
        points = points if len(points) > 1 else np.array([places[start], places[end]])
        yield points[:: 1 if np.hypot(*points[0] - places[start]) <= np.hypot(*points[-1] - places[start]) else -1]


def _size(units: dict[str, float], word: str) -> float | None:
    return next((size for pattern, size in units.items() if re.fullmatch(pattern, plain(word))), None)


def _length_unit(path: Path, given: Array, drawn_m: Array, stated: str, log: ReadLog) -> float:
    """The one in which the lengths agree with the coordinates."""
    if not (known := (given > 0) & (drawn_m > 0)).any():
        return _size(_LENGTHS, stated) or 1.0
    ratio = float(np.median(given[known] / drawn_m[known]))
    fitting = {name: size for name, size in _LENGTHS.items() if _LENGTH_RANGE[0] < ratio * size < _LENGTH_RANGE[1]}
    if not fitting:
        raise InputError(f"{path}: in no usual unit do its lengths agree with the coordinates. Give both in metres.")
    name, size = next(iter(fitting.items()))
    if size != _size(_LENGTHS, stated):
        said = f"config.csv says {stated}" if stated else "no config.csv gives their unit"
        log.note(f"{path}: lengths are read in {name.partition('|')[0]}, as the coordinates show, though {said}.")
    return size


def _speed_unit(folder: Path, speeds: Array, stated: str) -> float:
    if not (size := _size(_SPEEDS, stated)) and np.isfinite(speeds).any():
        raise InputError(
            f"{folder}: the unit of free_speed is not given. Add config.csv, whose column `speed` is mph or kph."
        )
    return size or 1.0

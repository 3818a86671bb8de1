"""Where SUMO's loops stand, from the additional file that defines them and the network that they are on."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyproj
import shapely
from scipy.sparse import csgraph, dok_array

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.xml import elements
from roadfuse.sensors.files.networks.sumo_lanes import lane_number, lane_shape
from roadfuse.sensors.files.text.places import DEGREES, Conversion
from roadfuse.sensors.files.text.tables import Chunk, Table

_JUNCTION_M = 40.0  # the most that one edge's end is from the next one's start
_U_TURN = -0.8  # the cosine of a turn that leads onto the other carriageway


@dataclass(frozen=True)
class SumoNetwork:
    """`edges` are the first lane of each, as attributes; `loops` are each one's line and attributes. `connections` are
    the pairs of edges that traffic can pass between.
    """

    path: Path
    edges: dict[str, dict[str, str]]
    loops: list[tuple[int, dict[str, str]]]
    location: dict[str, str]
    lanes: Counter[str]
    connections: set[tuple[str, str]]

    @staticmethod
    def read(paths: Sequence[Path]) -> "SumoNetwork":
        edges, loops, location, others = {}, [], {}, False
        lanes, connections = Counter[str](), set[tuple[str, str]]()
        for path in paths:
            for line, tag, attributes in elements(path):
                lanes[attributes.get("id", "").rpartition("_")[0]] += tag == "lane" and "allow" not in attributes
                if (
                    tag == "lane"
                    and attributes.keys() & {"shape", "length"}
                    and attributes.get("id", "").endswith("_0")
                ):
                    edges[attributes["id"].removesuffix("_0")] = attributes
                elif tag in ("inductionLoop", "e1Detector"):
                    loops.append((line, attributes))
                elif tag == "connection" and attributes.get("dir") != "t":
                    connections.add((attributes.get("from", ""), attributes.get("to", "")))
                elif tag == "location":
                    location = attributes
                others |= tag in ("laneAreaDetector", "e2Detector")
        if others and not loops:
            raise InputError(
                f"{paths[0]}: SUMO's lane-area (E2) detectors are not read. Induction loops (E1) are: define those."
            )
        return SumoNetwork(paths[0], edges, loops, location, lanes, connections)

    def table(self) -> Table:
        cells = []
        for line, loop in self.loops:
            try:
                share = float(loop["pos"]) / lane_number(self.path, self.edges[_edge_of(loop)], "length")
                point = self._shape(_edge_of(loop)).interpolate(share, normalized=True)
                cells.append(
                    (loop["id"], point.x, point.y, loop["lane"].rpartition("_")[2], self.lanes[_edge_of(loop)])
                )
            except InputError:
                raise
            except (KeyError, ValueError, ZeroDivisionError, shapely.errors.ShapelyError):
                raise InputError(
                    f"{self.path}, line {line}: the loop's lane is not known. Add the network with --stations "
                    "NET.net.xml."
                ) from None
        chunk = Chunk(
            np.array([line for line, _ in self.loops]),
            {at: pa.array(each) for at, each in enumerate(zip(*cells, strict=True))},
        )
        return Table(
            self.path,
            ["station", "x", "y", "lane", "lanes"],
            lambda wanted: iter([chunk] if cells else []),
            format="SUMO loops and network",
        )

    def route(self, places: Array) -> Array | None:
        """The points of the way that passes the loops at these `[n, 2]` places. None if they are not this network's."""
        names = [name for name in self.edges if not name.startswith(":")]
        shapes = np.array([self._shape(name) for name in names])
        wanted = {_edge_of(loop) for _, loop in self.loops}
        stops = [
            at
            for at, name in enumerate(names)
            if name in wanted and (shapely.distance(shapes[at], shapely.points(places)) < 0.01).any()
        ]
        if not stops:
            return None
        at_of = {name: at for at, name in enumerate(names)}
        pairs = [(at_of[a], at_of[b]) for a, b in self.connections if a in at_of and b in at_of] or _nearby(shapes)
        distances, before = csgraph.dijkstra(_graph(shapes, pairs), indices=stops, return_predecessors=True)
        if np.isinf((reach := distances[:, stops]).max(axis=1)).all():
            raise InputError(
                f"{self.path}: no one way through the network passes all its loops. Leave out those on ramps and on "
                "the other carriageway."
            )
        order, way = np.argsort(reach[reach.max(axis=1).argmin()]), list[int]()
        for start, stop in itertools.pairwise(order):
            back = [stops[stop]]
            while (step := before[start, back[-1]]) >= 0:
                back.append(step)
            way += back[:0:-1]
        return np.vstack([shapely.get_coordinates(shapes[at]) for at in (*way, stops[order[-1]])])

    def from_degrees(self) -> Conversion | None:
        """To the network's plane, if it is of a real place."""
        try:
            east, north = map(float, self.location["netOffset"].split(","))
            return Conversion(DEGREES, pyproj.CRS(self.location["projParameter"]).srs, east, north)
        except (KeyError, ValueError, pyproj.exceptions.ProjError):
            return None

    def _shape(self, edge: str) -> Any:
        return shapely.LineString(lane_shape(self.path, self.edges[edge]))


def _edge_of(loop: dict[str, str]) -> str:
    return loop.get("lane", "").rpartition("_")[0]


def _nearby(shapes: Array) -> list[tuple[int, int]]:
    """For a network that lists no connections: each edge, and those that go on from near its end."""
    starts, ends = shapely.get_point(shapes, 0), shapely.get_point(shapes, -1)
    leaving = shapely.get_coordinates(ends) - shapely.get_coordinates(shapely.get_point(shapes, -2))
    entering = shapely.get_coordinates(shapely.get_point(shapes, 1)) - shapely.get_coordinates(starts)
    return [
        (one, after)
        for one, after in shapely.STRtree(starts).query(ends, "dwithin", _JUNCTION_M).T
        if one != after
        and leaving[one] @ entering[after] > _U_TURN * np.hypot(*leaving[one]) * np.hypot(*entering[after])
    ]


def _graph(shapes: Array, pairs: Sequence[tuple[int, int]]) -> Any:
    """The cost of going on from an edge is its length, and that of the junction."""
    graph = dok_array((len(shapes), len(shapes)))
    for one, after in pairs:
        junction_m = shapely.get_point(shapes[one], -1).distance(shapely.get_point(shapes[after], 0))
        graph[one, after] = shapes[one].length + junction_m
    return graph.tocsr()

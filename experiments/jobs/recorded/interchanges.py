"""Joining derived roads into a network, with a connector wherever one freeway crosses or meets another."""

import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from roadfuse.experiments.scenario.network_links import PLACES, network_of
from roadfuse.experiments.scenario.number_tables import Columns
from roadfuse.experiments.scenario.road import LINK_COLUMNS, UNLISTED, Road
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.connectors import NamedConnector

_BEYOND_M, _NEAR_M = 1500.0, 800.0  # a road goes on past its last station; and an end this near another road meets it
_LEAD_M, _SAME_INTERCHANGE_M = 300.0, 3000.0  # a connector leaves this far before the crossing, and joins as far after
_U_TURN, _SHARE, _SHARE_RANGE = -0.87, 0.1, (0.005, 0.6)
_CONNECTOR = {"free_speed_m_s": 22.0, "wave_speed_m_s": 5.5, "capacity_veh_h_lane": 2000.0, "on_ramp_lanes": 0.0}
_LINK_M, _ONE_LANE_VEH_H, _MOST_SPLIT = 200.0, 1200.0, 0.5


class DerivedRoad(NamedTuple):
    """A derived road. `points` are `[links + 1, 2]` in metres, or NaN."""

    name: str
    road: Road
    points: Array

    @property
    def flow(self) -> Array:
        """On each link, on average."""
        return np.asarray(self.road.demand["link_0"][0] * np.cumprod(1 - self.unlisted))

    @property
    def unlisted(self) -> Array:
        return self.road.links.get(UNLISTED, np.zeros(len(self.points) - 1))


class Connector(NamedTuple):
    """From before a link of one piece to before a link of another. What no station tells of it is NaN."""

    leaves: int
    at: int
    joins: int
    to: int
    named: bool = False
    lanes: float = np.nan
    flow_veh_h: float = np.nan


def connectors(pieces: Sequence[DerivedRoad]) -> Iterator[Connector]:
    lines = {at: _extended(each.points) for at, each in enumerate(pieces) if _is_placed(each)}
    for one, other in itertools.permutations(lines, 2):
        if _freeway(pieces[one].name) != _freeway(pieces[other].name) and lines[one].dwithin(lines[other], _NEAR_M):
            yield from (Connector(one, at, other, to) for at, to in _meetings(pieces[one].points, pieces[other].points))


def with_named(
    pieces: Sequence[DerivedRoad], found: Sequence[Connector], named: Iterable[tuple[NamedConnector, Array]]
) -> list[Connector]:
    """Each comes with its station's point. It is a connector that was found near there, or else a new one."""
    numbers, whole = {each.name: at for at, each in enumerate(pieces) if _is_placed(each)}, list(found)
    for each, point in named:
        if each.leaves not in numbers or each.joins not in numbers or np.isnan(point).any():
            continue
        leaves, joins, place = numbers[each.leaves], numbers[each.joins], shapely.Point(point)
        one, other = pieces[leaves].points, pieces[joins].points
        lines = shapely.LineString(one), shapely.LineString(other)
        same = (
            at
            for at, known in enumerate(whole)
            if (known.leaves, known.joins) == (leaves, joins) and np.hypot(*one[known.at] - point) < _SAME_INTERCHANGE_M
        )
        if (at := next(same, len(whole))) == len(whole):
            if max(line.distance(place) for line in lines) > _SAME_INTERCHANGE_M:
                continue
            along_m, onto_m = (line.project(place) for line in lines)
            whole.append(Connector(leaves, _node_at(one, along_m - _LEAD_M), joins, _node_at(other, onto_m + _LEAD_M)))
        lanes, flow = np.fmax((whole[at].lanes, whole[at].flow_veh_h), (each.lanes, each.flow_veh_h))
        whole[at] = whole[at]._replace(named=True, lanes=lanes, flow_veh_h=flow)
    return whole


def _is_placed(piece: DerivedRoad) -> bool:
    return bool(np.isfinite(piece.points).all()) and len(piece.points) > 3


def _freeway(name: str) -> str:
    return re.sub(r"(?i)(?<![a-z])[NSEW]B?$|/.*", "", name).strip(" -_")


def _meetings(one: Array, other: Array) -> Iterator[tuple[int, int]]:
    """The nodes at which traffic leaves the one and joins the other. It cannot leave at a start or join at an end."""
    lines, last_m = (shapely.LineString(one), shapely.LineString(other)), -np.inf
    points = list(shapely.points(shapely.get_coordinates(_extended(one).intersection(_extended(other)))))
    ends = shapely.points([one[-1], other[0]])
    points += [end for end, line in zip(ends, lines[::-1], strict=True) if line.distance(end) < _NEAR_M]
    for along_m, onto_m in sorted((lines[0].project(each), lines[1].project(each)) for each in points):
        at, to = _node_at(one, along_m - _LEAD_M), _node_at(other, onto_m + _LEAD_M)
        turn = _heading(one, at) @ _heading(other, to)
        if (
            along_m > max(_LEAD_M, last_m + _SAME_INTERCHANGE_M)
            and onto_m < lines[1].length - _LEAD_M
            and turn > _U_TURN
        ):
            last_m = along_m
            yield at, to


def _extended(points: Array) -> shapely.LineString:
    ends = points[0] - _BEYOND_M * _heading(points, 1), points[-1] + _BEYOND_M * _heading(points, len(points) - 2)
    return shapely.LineString(np.vstack([ends[0], points, ends[1]]))


def _heading(points: Array, node: int) -> Array:
    along = points[node + 1] - points[node - 1]
    return np.asarray(along / max(np.hypot(*along), 1e-9))


def _node_at(points: Array, along_m: float) -> int:
    """With a link before it, and two after."""
    return int(np.clip(np.hypot(*np.diff(points, axis=0).T).cumsum().searchsorted(along_m), 1, len(points) - 3))


def joined(pieces: Sequence[DerivedRoad], found: Sequence[Connector]) -> Road:
    """A connector that is not counted takes a tenth of its road's traffic. The unlisted ramps just after make good what
    it takes and brings, so that each road still carries what its own stations count.
    """
    firsts = np.cumsum([0, *(len(each.points) - 1 for each in pieces)])
    tables = [
        _table(each.name, each.road.links, each.points, f"{each.name} 0", f"{each.name} {len(each.points) - 1}")
        for each in pieces
    ]
    gains, splits = np.zeros(firsts[-1]), {}  # what the junction at a link's head adds, as a share
    for each in found:
        one, other = pieces[each.leaves], pieces[each.joins]
        share = (
            np.clip(each.flow_veh_h / max(one.flow[each.at], 1), *_SHARE_RANGE).round(3)
            if each.flow_veh_h > 0
            else _SHARE
        )
        name, flow = f"{one.name} to {other.name}", share * one.flow[each.at]
        name += f" {each.at}" * any(table["road"][0] == name for table in tables)
        splits[f"link_{sum(len(table['road']) for table in tables)}"] = np.array([share])
        ends = one.points[each.at], other.points[each.to]
        count = max(int(1.2 * np.hypot(*ends[1] - ends[0]) / _LINK_M), 2)
        diagram = _CONNECTOR | {"length_m": _LINK_M, "lanes": np.fmax(each.lanes, 1.0 + (flow > _ONE_LANE_VEH_H))}
        links = {key: np.full(count, value) for key, value in diagram.items()}
        tables.append(
            _table(name, links, np.linspace(*ends, count + 1), f"{one.name} {each.at}", f"{other.name} {each.to}")
        )
        gains[firsts[each.leaves] + each.at] -= share
        gains[firsts[each.joins] + each.to] += flow / max(other.flow[each.to], 1)
    links = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
    network, owed = network_of(links), 1.0
    assert network
    for link in range(firsts[-1]):
        owed = (1 - links[UNLISTED][link]) * (1 if link in firsts else owed) / max(1 + gains[link], 0.1)
        split = 0.0 if network.heads[link] else round(float(np.clip(1 - owed, -_MOST_SPLIT, _MOST_SPLIT)), 4) + 0.0
        links[UNLISTED][link], owed = split, owed / (1 - split)
    demand = {f"link_{first}": each.road.demand["link_0"] for first, each in zip(firsts, pieces, strict=False)}
    return Road(links, {"time_s": np.zeros(1)} | demand, {"time_s": np.zeros(1)} | splits)


def _table(name: str, links: Columns, points: Array, start: str, end: str) -> Columns:
    count = len(points) - 1
    nodes = np.array([start, *(f"{name} {at}" for at in range(1, count)), end], object)
    table = {key: links.get(key, np.zeros(count)) for key in (*LINK_COLUMNS, UNLISTED)}
    table |= {"road": np.full(count, name, object), "from_node": nodes[:-1], "to_node": nodes[1:]}
    return table | dict(zip(PLACES, np.hstack([points[:-1], points[1:]]).round().T, strict=True))

"""A scenario from a SUMO network or GMNS tables: its freeways and their ramps as links, with a default demand."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csgraph

from roadfuse.experiments.scenario.network_links import PLACES, network_of
from roadfuse.experiments.scenario.road import MOST_LINKS, Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import Settings
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.xml import is_xml
from roadfuse.sensors.files.networks.road_graphs import FREEWAY, RAMP, Edge, read_gmns, read_sumo
from roadfuse.sensors.files.networks.sumo_configuration import SUFFIX, read_configuration
from roadfuse.sensors.files.text.log import ReadLog

_STEP_S, _LINK_M, _SPEED_ROOM = 3.0, 200.0, 1.2
_WAVE_M_S, _FASTEST_M_S = 5.5, 40.0
_USUAL = {FREEWAY: (3, 30.0, 2000.0), RAMP: (1, 18.0, 1800.0)}  # lanes, free speed and capacity of a lane
_LANE_VEH_H, _RAMP_VEH_H, _RAMP_SHARE = 1000, 300, 0.1


def is_network(path: Path) -> bool:
    return path.is_dir() or is_xml(path)


def import_network(path: Path, log: ReadLog) -> Scenario:
    """Of a SUMO configuration: that of its network, with the configuration as its world."""
    if path.suffix == SUFFIX:
        given = read_configuration(path)
        keys = {"name": path.stem, "world.model": "sumo", "world.config": str(path.resolve())}
        span = {"time.duration_s": given.end_s - given.begin_s} if given.end_s else {}
        return import_network(given.network, log).changed(keys | span | {"time.start_s": given.begin_s})
    if not is_network(path):
        raise InputError(f"{path}: it is not a SUMO network, or a folder of GMNS tables. Give one of those.")
    stretches, names = list[tuple[str, list[Edge]]](), Counter[str]()
    for own in freeway_roads(path, log):
        road = [edge for stretch in own for edge in stretch]
        label = Counter(edge.name for edge in road if edge.name).most_common(1)
        names[name := label[0][0] if label else road[0].kind] += 1
        name = name if label and names[name] == 1 else f"{name} #{names[name]}"
        stretches += [(name, stretch) for stretch in own]
    if not 2 <= (count := sum(_link_count(stretch) for _, stretch in stretches)) <= MOST_LINKS:
        longest = max((edge for _, stretch in stretches for edge in stretch), key=lambda edge: edge.length_m)
        raise InputError(
            f"{path}: its freeways make {count:,.0f} links, and the longest edge, from node {longest.from_node!r}, is "
            f"{longest.length_m:,.0f} m. Give a network that makes 2 to {MOST_LINKS:,} links of {_LINK_M:g} m."
        )
    rows, stretched = list[dict[str, Any]](), 0
    for name, stretch in stretches:
        stretched += sum(edge.length_m for edge in stretch) < _shortest_m(stretch)
        rows += [row | {"road": name} for row in _links(stretch, len(rows))]
    if stretched:
        log.note(
            f"{stretched} stretch(es) between junctions are too short for a {_STEP_S:g} s step, and were lengthened."
        )
    settings = Settings.model_validate(
        {
            "name": path.resolve().name.encode(errors="replace").decode(),
            "time": {"step_s": _STEP_S, "duration_s": 10800},
        }
    )
    return Scenario(settings, _with_demand({name: np.array([row[name] for row in rows]) for name in rows[0]}, log))


def freeway_roads(path: Path, log: ReadLog) -> list[list[list[Edge]]]:
    """Each road's stretches between junctions, and each stretch's edges. The longest freeway is first."""
    edges = _kept(path, *(read_gmns(path, log) if path.is_dir() else read_sumo(path)), log)
    degree = Counter(node for edge in edges for node in (edge.from_node, edge.to_node))
    return [_between_junctions(road, degree) for road in _roads(edges)]


def _kept(path: Path, edges: list[Edge], signals: set[str], log: ReadLog) -> list[Edge]:
    """The freeways, and the ramps that lead to or from them. A ramp that meets a street or a signal ends there."""
    on_freeway = {node for edge in edges if edge.kind == FREEWAY for node in (edge.from_node, edge.to_node)}
    streets = {node for edge in edges if edge.kind not in _USUAL for node in (edge.from_node, edge.to_node)}
    if not on_freeway or len(on_freeway & signals) > len(on_freeway) / 2:
        raise InputError(
            f"{path}: it has no freeway without signals. Urban streets, signals and route choice are out of roadfuse's "
            "scope. If there are freeways, give them the type motorway or freeway."
        )
    ends = signals | streets - on_freeway
    fast = [
        _with_defaults(edge)._replace(
            from_node=edge.from_node + f" start {at}" * (edge.from_node in ends),
            to_node=edge.to_node + f" end {at}" * (edge.to_node in ends),
        )
        for at, edge in enumerate(edges)
        if edge.kind in _USUAL
    ]
    nodes = np.unique([(edge.from_node, edge.to_node) for edge in fast], return_inverse=True)[1].reshape(-1, 2)
    graph = coo_array((np.ones(len(fast)), tuple(nodes.T)), (nodes.max() + 1,) * 2)
    part = csgraph.connected_components(graph, directed=False)[1][nodes[:, 0]]
    joined = np.isin(part, part[[edge.kind == FREEWAY for edge in fast]])
    left = Counter(edge.kind for edge in edges if edge.kind not in _USUAL) + Counter(
        {"ramp to no freeway": int((~joined).sum())}
    )
    if left:
        log.note(
            f"Left out, by kind of edge: {', '.join(f'{count:,} {kind[:40]}' for kind, count in left.most_common(8))}."
        )
    return list(itertools.compress(fast, joined))


def _with_defaults(edge: Edge) -> Edge:
    given = edge.lanes, edge.speed_m_s, edge.capacity_veh_h_lane
    lanes, speed, capacity = (each if each > 0 else usual for each, usual in zip(given, _USUAL[edge.kind], strict=True))
    return edge._replace(
        lanes=lanes, speed_m_s=min(speed, _FASTEST_M_S), capacity_veh_h_lane=capacity, length_m=max(edge.length_m, 0.1)
    )


def _roads(edges: list[Edge]) -> list[list[Edge]]:
    """At each node, edges of one kind go on into each other, the widest and straightest first. Freeways come first."""
    leaving, after = defaultdict(list), dict[int, int]()
    for at, edge in enumerate(edges):
        leaving[edge.from_node].append(at)
    pairs = [
        (one, other)
        for one, edge in enumerate(edges)
        for other in leaving[edge.to_node]
        if edges[other].kind == edge.kind
    ]
    taken = set[int]()
    for one, other in sorted(pairs, key=lambda pair: -_fit(edges[pair[0]], edges[pair[1]])):
        if one not in after and other not in taken and _fit(edges[one], edges[other]) > -0.5:
            after[one] = other
            taken.add(other)
    roads, done = [], set[int]()
    for first in sorted(range(len(edges)), key=lambda at: at in taken):  # a ring may start anywhere
        road, link = [], first
        while link >= 0 and link not in done:
            done.add(link)
            road.append(edges[link])
            link = after.get(link, -1)
        roads += [road] * bool(road)
    return sorted(roads, key=lambda road: (road[0].kind != FREEWAY, -sum(edge.length_m for edge in road)))


def _fit(one: Edge, other: Edge) -> float:
    """The cosine of the turn, and a little for each lane that goes on."""
    ending, starting = one.shape[-1] - one.shape[-2], other.shape[1] - other.shape[0]
    return float(
        ending @ starting / max(np.hypot(*ending) * np.hypot(*starting), 1e-9) + 0.05 * min(one.lanes, other.lanes)
    )


def _between_junctions(road: list[Edge], degree: Counter[str]) -> list[list[Edge]]:
    firsts = [at for at, edge in enumerate(road) if not at or degree[edge.from_node] != 2]
    return [road[first:stop] for first, stop in itertools.pairwise([*firsts, len(road)])]


def _shortest_m(stretch: list[Edge]) -> float:
    return float(np.ceil(_SPEED_ROOM * _STEP_S * max(_WAVE_M_S, *(edge.speed_m_s for edge in stretch))))


def _link_count(stretch: list[Edge]) -> float:
    """Infinite if a length is."""
    return float(max(np.floor(sum(edge.length_m for edge in stretch) / _LINK_M), 1))


def _links(stretch: list[Edge], first: int) -> Iterator[dict[str, Any]]:
    """Of equal length, each like the edge under its middle. A new node is named for the link that starts there."""
    ends_m = np.cumsum([edge.length_m for edge in stretch])
    count, points = int(_link_count(stretch)), np.vstack([edge.shape for edge in stretch])
    drawn = np.append(0, np.hypot(*np.diff(points, axis=0).T).cumsum())
    places = np.column_stack(
        [np.interp(np.linspace(0, drawn[-1], count + 1), drawn, each) for each in points.T]
    ).round()
    start, end = stretch[0].from_node, stretch[-1].to_node
    nodes = [start, *(f"link {first + at}" for at in range(1, count)), end]
    for at in range(count):
        edge = stretch[int(ends_m.searchsorted((at + 0.5) / count * ends_m[-1]))]
        row = {"length_m": max(round(ends_m[-1] / count, 1), _shortest_m(stretch)), "lanes": float(edge.lanes)}
        row |= {"free_speed_m_s": round(edge.speed_m_s, 1), "wave_speed_m_s": _WAVE_M_S}
        row |= {"capacity_veh_h_lane": edge.capacity_veh_h_lane, "on_ramp_lanes": 0.0}
        names = {"road": "", "from_node": nodes[at], "to_node": nodes[at + 1], "kind": edge.kind}
        yield row | names | dict(zip(PLACES, places[at : at + 2].ravel(), strict=True))


def _with_demand(links: dict[str, Array], log: ReadLog) -> Road:
    ramp, network, start = links.pop("kind") == RAMP, network_of(links), {"time_s": np.zeros(1)}
    assert network
    flows = np.where(ramp, _RAMP_VEH_H, _LANE_VEH_H * links["lanes"])
    exits = [link for ins, outs in network.junctions if len(ins) and not ramp[outs].all() for link in outs[ramp[outs]]]
    log.note(
        f"The network has no demand, so it is assumed: {_LANE_VEH_H:,} veh/h a lane enter each freeway, {_RAMP_VEH_H} "
        f"veh/h each on-ramp, and {_RAMP_SHARE:.0%} leave by each off-ramp. Edit demand.csv and splits.csv."
    )
    demand = {f"link_{link}": flows[link : link + 1] for link in network.sources}
    return Road(links, start | demand, start | {f"link_{link}": np.array([_RAMP_SHARE]) for link in sorted(exits)})

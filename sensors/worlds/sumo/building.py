"""SUMO's input files for a scenario: a network with an edge for each link and each ramp, and the day's vehicles."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.worlds.sumo.demand import Demand
from roadfuse.sensors.worlds.world import DayPlan

_RAMP_M, _RAMP_SPEED_M_S = 300.0, 25.0
_RAMP_LANE_VEH_S = 1900 / 3600  # as the scenario counts the lanes of an on-ramp
_EXIT_LANE_VEH_S = 600 / 3600  # an off-ramp gets a lane for each such flow at its peak, so that it never holds traffic
# Drivers keep no lane by rule and take short gaps, so that merges and exits cost little and the time gap sets capacity.
_DRIVING = 'sigma="0.3" lcKeepRight="0" lcAssertive="5" lcStrategic="2" lcStrategicLookahead="1000" lcSpeedGain="0.5"'


@dataclass
class _Edge:
    """`merging` more lanes on its right let traffic join, and end with it."""

    name: str
    from_node: str
    to_node: str
    lanes: int
    length_m: float
    speed_m_s: float
    merging: int = 0


def whole_lanes(plan: DayPlan) -> Array:
    return np.maximum(np.round(plan.lanes), 1).astype(int)


def network_files(folder: Path, demand: Demand) -> list[str]:
    """Write the nodes, edges and connections. Returns the arguments with which netconvert joins them."""
    places, links = _links(demand.plan)
    edges = [*links, *_ramps(demand, links, places)]
    ins: dict[str, list[_Edge]] = {node: [] for node in places}
    outs: dict[str, list[_Edge]] = {node: [] for node in places}
    for edge in sorted(edges, key=lambda edge: (not edge.name.startswith("link"), -edge.lanes)):
        ins[edge.to_node].append(edge)
        outs[edge.from_node].append(edge)
    for node in places:
        if len(ins[node]) > 1 and outs[node]:
            outs[node][0].merging = max(sum(edge.lanes for edge in ins[node]) - outs[node][0].lanes, 0)
    joined = {node: list(_connections(ins[node], outs[node])) for node in places}
    nodes = (
        f'<node id="{node}" x="{x}" y="{y}" type="{_node_type(joined[node])}" radius="0"/>'
        for node, (x, y) in places.items()
    )
    connections = (
        f'<connection from="{source}" fromLane="{lane}" to="{target}" toLane="{to_lane}"/>'
        for each in joined.values()
        for source, lane, target, to_lane in each
    )
    return [
        *("--node-files", _written(folder / "road.nod.xml", "nodes", nodes)),
        *("--edge-files", _written(folder / "road.edg.xml", "edges", map(_edge_element, edges))),
        *("--connection-files", _written(folder / "road.con.xml", "connections", connections)),
        *("--no-internal-links", "--no-turnarounds"),
    ]


def route_file(folder: Path, demand: Demand, spread: float, trucks: float) -> str:
    """`spread` is the relative spread of the speeds that drivers want, and `trucks` their share of the vehicles."""
    return _written(folder / "road.rou.xml", "routes", _route_elements(demand, spread, trucks))


def _route_elements(demand: Demand, spread: float, trucks: float) -> Iterator[str]:
    yield '<vTypeDistribution id="mix">'
    yield (
        f'<vType id="car" probability="{1 - trucks}" length="4.5" minGap="2" tau="1" '
        f'speedFactor="normc(1.03,{spread},0.5,1.5)" {_DRIVING}/>'
    )
    yield (
        f'<vType id="truck" probability="{trucks}" vClass="truck" length="15" minGap="2.5" tau="1.3" accel="1.1" '
        f'speedFactor="normc(0.88,{spread / 2},0.5,1.5)" {_DRIVING}/>'
    )
    yield "</vTypeDistribution>"
    routes: dict[str, int] = {}
    for number, trip in enumerate(demand.trips()):
        if (edges := " ".join(trip.edges)) not in routes:
            routes[edges] = len(routes)
            yield f'<route id="{routes[edges]}" edges="{edges}"/>'
        place = "" if edges.startswith("in") else ' departPos="free"'
        yield f'<vehicle id="{number}" type="mix" route="{routes[edges]}" depart="{trip.depart_s:.2f}"{place}/>'


def _links(plan: DayPlan) -> tuple[dict[str, tuple[float, float]], list[_Edge]]:
    """The nodes' places, and an edge for each link. Each road is drawn as a row; its lengths are given, not drawn."""
    road, lanes, places, edges = plan.corridor, whole_lanes(plan), dict[str, tuple[float, float]](), []
    starts, ends = (road.network.from_node, road.network.to_node) if road.network else (road.numbers, road.numbers + 1)
    for row, links in enumerate(road.roads):
        for link in range(links.start, links.stop):
            start, end, x = f"node{starts[link]}", f"node{ends[link]}", road.edges_m[link] - road.edges_m[links.start]
            places.setdefault(start, (x, -500.0 * row))
            places.setdefault(end, (x + road.length_m[link], -500.0 * row))
            edges.append(_Edge(f"link{link}", start, end, lanes[link], road.length_m[link], road.free_speed_m_s[link]))
    return places, edges


def _ramps(demand: Demand, links: list[_Edge], places: dict[str, tuple[float, float]]) -> Iterator[_Edge]:
    """An edge that leads to each entry, and one for each off-ramp. Adds their far ends to `places`."""
    road = demand.plan.corridor
    for link, capacity_veh_s in zip(road.entries, road.entry_capacity_veh_s, strict=True):
        edge, name = links[link], f"in{link}"
        x, y = places[edge.from_node]
        if link in road.sources:
            places[name] = x - _RAMP_M, y
            yield _Edge(name, name, edge.from_node, edge.lanes, _RAMP_M, edge.speed_m_s)
        else:
            places[name], lanes = (x - _RAMP_M, y - 60), int(np.ceil(capacity_veh_s / _RAMP_LANE_VEH_S - 1e-6))
            yield _Edge(name, name, edge.from_node, lanes, _RAMP_M, min(edge.speed_m_s, _RAMP_SPEED_M_S))
    for link in np.intersect1d(road.exits, road.inner):
        edge, name = links[link], f"out{link}"
        x, y = places[edge.from_node]
        places[name], lanes = (x + _RAMP_M, y - 90), 1 + int(demand.turning_veh_s[:, link].max() / _EXIT_LANE_VEH_S)
        yield _Edge(name, edge.from_node, name, min(lanes, links[link - 1].lanes), _RAMP_M, edge.speed_m_s)


def _connections(ins: list[_Edge], outs: list[_Edge]) -> Iterator[tuple[str, int, str, int]]:
    """The lanes that lead to each other at a node, counted from the right as SUMO does. The main ways come first.

    The ways in lie side by side, and fill the main way out from its left. Every other way out leaves on the right.
    """
    if not outs:
        return
    main, *branches = outs
    free = main.lanes + main.merging
    for edge in ins:
        for lane in range(max(edge.lanes - free, 0), edge.lanes):
            yield edge.name, edge.merging + lane, main.name, free - edge.lanes + lane
        free -= edge.lanes
        for branch in branches if edge.name.startswith("link") else ():
            for lane in range(min(edge.lanes, branch.lanes)):
                yield edge.name, edge.merging + lane, branch.name, lane


def _node_type(connections: list[tuple[str, int, str, int]]) -> str:
    """Drivers take turns where two lanes lead to one."""
    targets = [(target, lane) for _, _, target, lane in connections]
    return "zipper" if len(set(targets)) < len(targets) else "unregulated"


def _edge_element(edge: _Edge) -> str:
    merging = "".join(f'<lane index="{lane}" acceleration="true"/>' for lane in range(edge.merging))
    return (
        f'<edge id="{edge.name}" from="{edge.from_node}" to="{edge.to_node}" numLanes="{edge.lanes + edge.merging}" '
        f'length="{edge.length_m}" speed="{edge.speed_m_s}">{merging}</edge>'
    )


def _written(path: Path, root: str, elements: Iterable[str]) -> str:
    with path.open("w") as file:
        file.write(f"<{root}>\n")
        file.writelines(f"{element}\n" for element in elements)
        file.write(f"</{root}>\n")
    return str(path)

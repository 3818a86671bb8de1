"""Two freeways and a connector in SUMO, a truth that is no cell transmission model. B loses lanes past the connector's
merge, and its queue spills back onto a stretch of A that has no sensor.
"""

import itertools
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from benchmarks.freeway import route_elements, run_sumo
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array

EDGE_M, PERIOD_S, DURATION_S = 250, 60, 5400
LEAVES, JOINS = 32, 16  # the nodes of A and of B
LANES = {"A": [3] * 48, "B": [2] * JOINS + [3] * 4 + [1] * 12}
LOOPS = {"A": (1, 5, 9, 36, 41, 46), "B": (1, 5, 9, 13, 18, 23, 29)}  # edges
UNSENSED = range(20, LEAVES)
_VEH_H = {
    "A": (2800, 3400, 3800, 3800, 3400, 2600, 2000, 1600, 1600),
    "B": (900, 1400, 1600, 1600, 1400, 900, 500, 400, 400),
}
_SHARE = 0.45


def simulate(folder: Path, seed: int) -> Path:
    """Returns the network's file."""
    places = {f"A{at}": (EDGE_M * at, 0) for at in range(len(LANES["A"]) + 1)}
    places |= {f"B{at}": (EDGE_M * (LEAVES + 1.5), EDGE_M * (JOINS - 1.5 - at)) for at in range(len(LANES["B"]) + 1)}
    nodes = [f'<node id="{name}" x="{x}" y="{y}"/>' for name, (x, y) in places.items()]
    edges = [
        f'<edge id="{road}{at}" name="{road}" from="{road}{at}" to="{road}{at + 1}" numLanes="{lanes}" speed="30" '
        'type="highway.motorway"/>'
        for road, each in LANES.items()
        for at, lanes in enumerate(each)
    ]
    edges.append(f'<edge id="C" name="A to B" from="A{LEAVES}" to="B{JOINS}" speed="22" type="highway.motorway_link"/>')
    kinds = ['<type id="highway.motorway" priority="9"/>', '<type id="highway.motorway_link" priority="5"/>']
    flows = route_elements(
        [("A0", "A47", (1 - _SHARE) * on_a), ("A0", "B31", _SHARE * on_a), ("B0", "B31", on_b)]
        for on_a, on_b in zip(*_VEH_H.values(), strict=True)
    )
    loops = [
        f'<inductionLoop id="{road}{at}_{lane}" lane="{road}{at}_{lane}" pos="125" period="{PERIOD_S}" '
        'file="loops.xml"/>'
        for road, each in LOOPS.items()
        for at in each
        for lane in range(LANES[road][at])
    ]
    loops.append(f'<edgeData id="truth" period="{PERIOD_S}" file="truth.xml"/>')
    commands = (
        "netconvert -n road.nod.xml -e road.edg.xml -t road.typ.xml -o road.net.xml --no-internal-links "
        "--output.street-names",
        f"sumo -n road.net.xml -r road.rou.xml -a road.add.xml --end {DURATION_S} --seed {seed} --time-to-teleport -1 "
        "--xml-validation.routes never",
    )
    parts = {"nod": nodes, "edg": edges, "typ": kinds, "rou": flows, "add": loops}
    run_sumo(folder, parts, commands)
    return folder / "road.net.xml"


def loop_table(folder: Path) -> pa.Table:
    """Each station over all its lanes, with the harmonic mean of its speeds."""
    rows = []
    readings = sorted(
        (each.attrib for each in ElementTree.parse(folder / "loops.xml").getroot()), key=_station_and_time
    )
    for (name, start_s), lanes in itertools.groupby(readings, _station_and_time):
        count, speed = np.array([(float(each["nVehContrib"]), float(each["harmonicMeanSpeed"])) for each in lanes]).T
        row = {"station": name, "road": name[0], "position_m": EDGE_M * (int(name[1:]) + 0.5), "lanes": len(count)}
        row |= {"start_s": start_s, "end_s": start_s + PERIOD_S, "flow_veh_h": count.sum() * 3600 / PERIOD_S}
        rows.append(row | {"speed_m_s": count.sum() / (count / speed).sum() if count.any() else None})
    return pa.Table.from_pylist(rows)


def _station_and_time(reading: dict[str, str]) -> tuple[str, float]:
    return reading["id"].partition("_")[0], float(reading["begin"])


def true_speeds(folder: Path) -> dict[str, Array]:
    """By road, `[periods, edges]`, and NaN where there was no vehicle."""
    truth = {road: np.full((DURATION_S // PERIOD_S, len(each)), np.nan) for road, each in LANES.items()}
    for row, interval in enumerate(ElementTree.parse(folder / "truth.xml").getroot()):
        for edge in (each for each in interval if each.attrib["id"] != "C"):
            truth[edge.attrib["id"][0]][row, int(edge.attrib["id"][1:])] = float(edge.get("speed", "nan"))
    return truth


def on_edges(estimate: pa.Table, road: str) -> Array:
    """One road's estimated speeds, laid out as the true ones."""
    times_s, middles_m = np.unique(column(estimate, "time_s")), EDGE_M * (np.arange(len(LANES[road])) + 0.5)
    speed, at_m = (column(estimate, name).reshape(len(times_s), -1) for name in ("speed_m_s", "position_m"))
    rows = times_s.searchsorted(np.arange(PERIOD_S, DURATION_S + 1, PERIOD_S))
    return np.array([np.interp(middles_m, at_m[row], speed[row]) for row in rows])

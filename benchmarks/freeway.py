"""A SUMO freeway with an on-ramp, an off-ramp and a lane drop: a truth that is no cell transmission model."""

import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import sumo

from roadfuse.fusion.numerics.arrays import Array

EDGE_M, EDGES, DURATION_S = 100, 64, 5400
_ON_RAMP, _OFF_RAMP, _LANE_DROP = 16, 32, 50  # edges
_LOOPS = range(3, EDGES, 6)
_MAIN_VEH_H = (2400, 3200, 4200, 4500, 4400, 3800, 2800, 2200, 2000)  # for each ten minutes


def _lanes(edge: int) -> int:
    return 2 if edge >= _LANE_DROP else 4 if _ON_RAMP <= edge < _ON_RAMP + 3 else 3


def simulate(folder: Path, seed: int) -> None:
    """Writes `fcd.xml` (one vehicle in twenty), `loops.xml`, the files that place the loops, and `truth.xml`."""
    nodes = [f'<node id="n{i}" x="{i * EDGE_M}" y="0"/>' for i in range(EDGES + 1)]
    nodes += [
        f'<node id="on" x="{_ON_RAMP * EDGE_M - 200}" y="-120"/>',
        f'<node id="off" x="{_OFF_RAMP * EDGE_M + 200}" y="-120"/>',
    ]
    edges = [f'<edge id="e{i}" from="n{i}" to="n{i + 1}" numLanes="{_lanes(i)}" speed="30"/>' for i in range(EDGES)]
    edges += [
        f'<edge id="on" from="on" to="n{_ON_RAMP}" speed="22"/>',
        f'<edge id="off" from="n{_OFF_RAMP}" to="off" speed="22"/>',
    ]
    flows = route_elements(
        [("e0", f"e{EDGES - 1}", 0.87 * main), ("e0", "off", 0.13 * main), ("on", f"e{EDGES - 1}", 0.17 * main)]
        for main in _MAIN_VEH_H
    )
    loops = [
        f'<inductionLoop id="d{edge}_{lane}" lane="e{edge}_{lane}" pos="50" period="60" file="loops.xml"/>'
        for edge in _LOOPS
        for lane in range(_lanes(edge))
    ]
    loops.append('<edgeData id="truth" period="30" file="truth.xml"/>')
    commands = (
        "netconvert -n road.nod.xml -e road.edg.xml -o road.net.xml --no-internal-links --offset.disable-normalization",
        f"sumo -n road.net.xml -r road.rou.xml -a road.add.xml --end {DURATION_S} --seed {seed} --fcd-output fcd.xml "
        "--device.fcd.probability 0.05 --device.fcd.period 5 --xml-validation.routes never",
    )
    run_sumo(folder, {"nod": nodes, "edg": edges, "rou": flows, "add": loops}, commands)


def route_elements(periods: Iterable[Sequence[tuple[str, str, float]]]) -> list[str]:
    """For each ten minutes, its trips: the first edge, the last, and the vehicles an hour."""
    return ['<vType id="car" tau="1.1" speedDev="0.1" lcAssertive="1.5"/>'] + [
        f'<flow id="f{period}_{at}" type="car" from="{origin}" to="{end}" begin="{600 * period}" '
        f'end="{600 * period + 600}" period="exp({rate / 3600})" departLane="free" departSpeed="max"/>'
        for period, trips in enumerate(periods)
        for at, (origin, end, rate) in enumerate(trips)
    ]


def run_sumo(folder: Path, parts: dict[str, list[str]], commands: Sequence[str]) -> None:
    """Write the elements of each of the `parts` to `road.NAME.xml`, and run SUMO's programs there."""
    roots = {"nod": "nodes", "edg": "edges", "typ": "types", "rou": "routes", "add": "additional"}
    for name, lines in parts.items():
        (folder / f"road.{name}.xml").write_text("\n".join([f"<{roots[name]}>", *lines, f"</{roots[name]}>"]))
    for program, *flags in map(str.split, commands):
        binary = Path(sumo.SUMO_HOME) / "bin" / program
        subprocess.run([binary, *flags, "--xml-validation", "never"], cwd=folder, check=True, capture_output=True)


def true_density(folder: Path) -> Array:
    """Veh/km, `[30 s intervals, edges]`."""
    truth = np.zeros((DURATION_S // 30, EDGES))
    for row, interval in enumerate(ElementTree.parse(folder / "truth.xml").getroot()):
        for edge in interval:
            if edge.attrib["id"].startswith("e"):
                truth[row, int(edge.attrib["id"][1:])] = float(edge.get("density", 0))
    return truth

"""Two freeways and a connector, where a queue on one spills back onto the other: for the benchmarks and the tests."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

import roadfuse
from roadfuse.experiments.scenario.number_tables import csv_text
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array

LINK_M, FREE_M_S, WAVE_M_S, LANE_VEH_H = 250.0, 25.0, 5.0, 1800.0
# Each road's lanes by link. A runs east, and B runs north and loses two lanes at km 5.
LANES = {"A": [3] * 48, "B": [3] * 20 + [1] * 12, "A to B": [1] * 2}
LEAVES, JOINS, SHARE = 32, 16, 0.3
DEMAND_VEH_H = {"A": 4000, "B": 1500}
FIRSTS = dict(zip(LANES, itertools.accumulate(map(len, LANES.values()), initial=0), strict=False))
_NO_DATA = {"probes.penetration": 0, "probes.fault_rate": 0, "filter.feed": "nothing", "filter.particles": 1}


def nodes_of(road: str) -> list[str]:
    nodes = [f"{road} {at}" for at in range(len(LANES[road]) + 1)]
    return [f"A {LEAVES}", *nodes[1:-1], f"B {JOINS}"] if road == "A to B" else nodes


def places_of(road: str) -> Array:
    """Of its nodes."""
    along = LINK_M * np.arange(len(LANES[road]) + 1)
    if road == "A to B":
        return np.linspace(places_of("A")[LEAVES], places_of("B")[JOINS], len(along))
    return np.column_stack(
        [along, 0 * along] if road == "A" else [0 * along + LINK_M * (LEAVES + 1), along - LINK_M * (JOINS - 1)]
    )


def scenario(folder: Path, keys: dict[str, Any] | None = None) -> roadfuse.Scenario:
    links = {"lanes": np.concatenate(list(LANES.values())), "road": np.repeat(list(LANES), [*map(len, LANES.values())])}
    links |= {
        name: np.concatenate([nodes_of(road)[part] for road in LANES])
        for name, part in (("from_node", slice(-1)), ("to_node", slice(1, None)))
    }
    ends = np.vstack([np.hstack([places_of(road)[:-1], places_of(road)[1:]]) for road in LANES])
    links |= dict(zip(("x_m", "y_m", "to_x_m", "to_y_m"), ends.T, strict=True))
    same = {
        "length_m": LINK_M,
        "free_speed_m_s": FREE_M_S,
        "wave_speed_m_s": WAVE_M_S,
        "capacity_veh_h_lane": LANE_VEH_H,
    }
    tables = {
        "links": links | {name: np.full(len(ends), value) for name, value in same.items()},
        "demand": {"time_s": [0]} | {f"link_{FIRSTS[road]}": [flow] for road, flow in DEMAND_VEH_H.items()},
        "splits": {"time_s": [0], f"link_{FIRSTS['A to B']}": [SHARE]},
    }
    folder.mkdir(exist_ok=True)
    for name, columns in tables.items():
        (folder / f"{name}.csv").write_text(csv_text(columns))
    (folder / "scenario.toml").write_text("[corridor]\n" + "".join(f'{name} = "{name}.csv"\n' for name in tables))
    return roadfuse.load_scenario(folder, {"time.duration_s": 3600} | (keys or {}))


def truth_of(scenario: roadfuse.Scenario, name: str) -> Array:
    truth = roadfuse.assimilate(roadfuse.simulate(scenario.changed(_NO_DATA)), engine="inline").truth
    return column(truth, name).reshape(-1, scenario.corridor.links)

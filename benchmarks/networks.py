"""Networks: beside UXsim, beside the roads run apart, and their cost. The tables of `docs/networks.md`.

Usage: python -m benchmarks.networks [uxsim apart cost]
"""

import functools
import logging
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

import roadfuse
from benchmarks import interchange
from benchmarks.common import data, print_table
from benchmarks.interchange import FIRSTS, FREE_M_S, JOINS, LANE_VEH_H, LANES, LEAVES, LINK_M, SHARE, WAVE_M_S
from benchmarks.timing import best_of, seconds_of
from roadfuse.experiments.field.derive import for_recorded_data
from roadfuse.experiments.scenario.network_links import NAMES
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array

Row = Sequence[object]
_NO_DATA = {"probes.penetration": 0, "probes.fault_rate": 0, "filter.feed": "nothing", "filter.particles": 1}
_COUNTED = {
    "A, before the connector": LEAVES - 1,
    "A, at its end": 47,
    "The connector": FIRSTS["A to B"] + 1,
    "B, before the connector": FIRSTS["B"] + JOINS - 1,
    "B, at its end": FIRSTS["B"] + 31,
}


def truth_of(scenario: roadfuse.Scenario, name: str) -> Array:
    truth = roadfuse.assimilate(roadfuse.simulate(scenario.changed(_NO_DATA)), engine="inline").truth
    return column(truth, name).reshape(-1, scenario.corridor.links)


def uxsim_rows(folder: Path) -> Iterator[Row]:
    """UXsim moves single vehicles by Newell's rule."""
    import uxsim

    ours = (
        truth_of(interchange.scenario(folder, {"noise.scale": 0, "time.interval_s": 5}), "flow_veh_h").sum(axis=0) / 720
    )
    jam = LANE_VEH_H / 3600 * (1 / FREE_M_S + 1 / WAVE_M_S)
    world = uxsim.World(deltan=1, reaction_time=1 / (WAVE_M_S * jam), tmax=3600, print_mode=0, random_seed=0)
    for node in {node for road in LANES for node in interchange.nodes_of(road)}:
        world.addNode(node, 0, 0)
    links = [
        world.addLink(
            f"{road}/{at}",
            *interchange.nodes_of(road)[at : at + 2],
            LINK_M,
            FREE_M_S,
            jam_density_per_lane=jam,
            number_of_lanes=lanes,
            merge_priority=lanes,
        )
        for road, each in LANES.items()
        for at, lanes in enumerate(each)
    ]
    world.adddemand("B 0", "B 32", 0, 3600, interchange.DEMAND_VEH_H["B"] / 3600)
    for number, time_s in enumerate(np.arange(0, 3600, 3600 / interchange.DEMAND_VEH_H["A"])):
        world.addVehicle("A 0", "B 32" if (number * SHARE + 1e-9) % 1 < SHARE else "A 48", time_s)
    world.exec_simulation()
    for name, link in _COUNTED.items():
        theirs = links[link].cum_departure[-1]
        yield name, f"{ours[link]:,.0f}", f"{theirs:,.0f}", f"{ours[link] / theirs - 1:+.1%}"


def spillback_errors(folder: Path, seed: int, particles: int = 512) -> dict[str, Array]:
    """Of speed on A's 5 km before the connector, which have no sensor, and on B. The truth is roadfuse's own model."""
    world = interchange.scenario(folder, {"world.seed": seed, "time.interval_s": 60})
    speed, flow, random = truth_of(world, "speed_m_s"), truth_of(world, "flow_veh_h"), np.random.default_rng(seed)
    places, names = world.position_m(world.corridor.centres_m), world.road.links["road"]
    minute, link = map(np.ravel, np.meshgrid(np.arange(10, 60), [0, 47, *range(FIRSTS["B"], FIRSTS["A to B"], 3)]))
    loops = {
        "station": link,
        "road": names[link].astype(str),
        "position_m": places[link],
        "start_s": 60 * minute,
        "end_s": 60 * minute + 60,
    }
    loops = pa.table(
        loops
        | {
            "flow_veh_h": 60 * random.poisson(flow[minute, link] / 60),
            "speed_m_s": speed[minute, link] * random.normal(1, 0.05, len(link)),
        }
    )
    flags: dict[str, Any] = {"direction": "increasing", "engine": "inline", "particles": particles, "interval": 60}

    errors = []
    for road in (world.road, _cut(world.road)):
        estimate = roadfuse.estimate(for_recorded_data(road, {"time.interval_s": 60}), loops=loops, **flags).estimate
        errors.append(np.abs(column(estimate, "speed_m_s").reshape(50, -1) - speed[10:]))
    stretches = {"A": range(LEAVES - 20, LEAVES), "B": range(FIRSTS["B"], FIRSTS["A to B"])}
    return {road: np.array(errors)[..., links].mean(axis=(1, 2)) for road, links in stretches.items()}


def _cut(road: Road) -> Road:
    """The connector leads nowhere, and an on-ramp brings its usual traffic to B."""
    links, joins = {name: values.copy() for name, values in road.links.items()}, FIRSTS["B"] + JOINS
    links["to_node"][-1], links["on_ramp_lanes"][joins] = "nowhere", 1
    return Road(links, road.demand | {f"link_{joins}": SHARE * road.demand["link_0"]}, road.splits)


def apart_rows(folder: Path) -> Iterator[Row]:
    found = [spillback_errors(folder, seed) for seed in range(3)]
    errors = {
        f"Two freeways: {name}": np.mean([each[road] for each in found], axis=0)
        for road, name in (("A", "the stretch with no sensor"), ("B", "the other road"))
    }
    flags: dict[str, Any] = {
        "loops": data("days/los/loops.csv.gz"),
        "stations": data("days/los/stations.csv.gz"),
        "holdout": 0.25,
    }
    flags |= {
        "since": "2012-03-06 05:00",
        "until": "2012-03-06 11:00",
        "direction": "increasing",
        "engine": "inline",
        "particles": 256,
    }
    held = [roadfuse.estimate(network="stations", **flags).holdout]
    roads = roadfuse.estimate(each="freeway", out=folder / "each", **flags).runs.filter(pc.field("error").is_null())
    held.append(
        pa.concat_tables(roadfuse.load_result(folder / "each" / name).holdout for name in roads["folder"].to_pylist())
    )
    errors["Los Angeles: stations left out"] = np.array(
        [np.abs(column(each, "estimate") - column(each, "value")).mean() for each in held]
    )
    return (
        (name, f"{joined:.2f}", f"{apart:.2f}", f"{joined / apart:.2f}") for name, (joined, apart) in errors.items()
    )


def _copies(road: Road, count: int, joined: bool) -> Road:
    """That many of the network; or else their links, end to end as one road."""
    links, size = {name: np.tile(values, count) for name, values in road.links.items()}, road.corridor.links
    if not joined:
        demand = {name: road.demand[name] for name in ("time_s", "link_0")}
        return Road(
            {name: values for name, values in links.items() if name not in NAMES}, demand, {"time_s": np.zeros(1)}
        )
    links |= {name: links[name] + np.repeat([f"/{at}" for at in range(count)], size).astype(object) for name in NAMES}
    profiles = (
        {"time_s": table["time_s"]}
        | {f"link_{int(name[5:]) + at * size}": table[name] for at in range(count) for name in list(table)[1:]}
        for table in (road.demand, road.splits)
    )
    return Road(links, *profiles)


def cost_rows(folder: Path) -> Iterator[Row]:
    """The filter for real roads, with no reports."""
    base = interchange.scenario(folder)
    settings = for_recorded_data(base.road, {}).settings

    def seconds(count: int, joined: bool) -> float:
        with roadfuse.Filter.for_scenario(
            roadfuse.Scenario(settings, _copies(base.road, count, joined)), engine="inline"
        ) as live:
            live.step()
            return seconds_of(lambda: [live.step() for _ in range(5)])

    best = best_of(3, {case: functools.partial(seconds, *case) for case in ((13, False), (13, True), (130, True))})
    yield "1,066 links in a network, over the same as one road", f"{best[13, True] / best[13, False]:.2f}"
    yield "Ten times the links", f"{best[130, True] / best[13, True]:.1f}"
    yield "A day of 10,660 links with 1,024 particles, at that pace", f"{best[130, True] / 5 * 2880 / 60:.0f} min"


if __name__ == "__main__":
    logging.getLogger("roadfuse").setLevel(logging.ERROR)
    tables = {
        "uxsim": (("Vehicles in an hour", "roadfuse", "UXsim", "Difference"), uxsim_rows),
        "apart": (("Error of speed, m/s", "Joined", "Apart", "Ratio"), apart_rows),
        "cost": (("Time", "Result"), cost_rows),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for header, rows in (tables[name] for name in sys.argv[1:] or tables):
            print_table(header, rows(Path(scratch)))

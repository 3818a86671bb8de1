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
from benchmarks import interchange, sumo_interchange
from benchmarks.common import data, print_table
from benchmarks.grid import end_to_end, grid
from benchmarks.interchange import FIRSTS, FREE_M_S, JOINS, LANE_VEH_H, LANES, LEAVES, LINK_M, SHARE, WAVE_M_S
from benchmarks.timing import best_of, seconds_of
from roadfuse.experiments.jobs.recorded.derive import for_recorded_data
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array

Row = Sequence[object]
_COUNTED = {
    "A, before the connector": LEAVES - 1,
    "A, at its end": 47,
    "The connector": FIRSTS["A to B"] + 1,
    "B, before the connector": FIRSTS["B"] + JOINS - 1,
    "B, at its end": FIRSTS["B"] + 31,
}


def uxsim_rows(folder: Path) -> Iterator[Row]:
    """UXsim moves single vehicles by Newell's rule."""
    import uxsim

    ours = (
        interchange.truth_of(interchange.scenario(folder, {"noise.scale": 0, "time.interval_s": 5}), "flow_veh_h").sum(
            axis=0
        )
        / 720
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


def sumo_errors(folder: Path, seed: int) -> dict[str, Array]:
    """Of speed, for the roads joined and apart, once SUMO's have filled."""
    network = sumo_interchange.simulate(folder, seed)
    loops, errors = sumo_interchange.loop_table(folder), {}
    flags: dict[str, Any] = {"direction": "increasing", "engine": "inline", "particles": 512}
    joined = roadfuse.estimate(loops=loops, network=network, **flags).estimate
    for road, truth in sumo_interchange.true_speeds(folder).items():
        own = pc.field("road") == road
        estimates = joined.filter(own), roadfuse.estimate(loops=loops.filter(own), **flags).estimate
        errors[road] = np.abs([sumo_interchange.on_edges(each, road) - truth for each in estimates])[:, 10:]
    unsensed = np.isin(np.arange(errors["A"].shape[-1]), sumo_interchange.UNSENSED)
    stretches = {
        "the stretch with no sensor": errors["A"][..., unsensed],
        "the rest of that road": errors["A"][..., ~unsensed],
    }
    return {name: np.nanmean(each, axis=(1, 2)) for name, each in (stretches | {"the other road": errors["B"]}).items()}


def apart_rows(folder: Path) -> Iterator[Row]:
    found = [sumo_errors(folder, seed) for seed in range(2, 6)]
    errors = {f"SUMO: {name}": np.mean([each[name] for each in found], axis=0) for name in found[0]}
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


def cost_rows(folder: Path) -> Iterator[Row]:
    """The filter for real roads, with no reports, on grids of freeways."""
    small, large = grid(3, 44), grid(10, 48)
    settings = for_recorded_data(small, {"filter.particles": 1024}).settings

    def seconds(road: Road) -> float:
        with roadfuse.Filter.for_scenario(roadfuse.Scenario(settings, road), engine="inline") as live:
            live.step()
            return seconds_of(lambda: [live.step() for _ in range(10)]) / road.corridor.links

    roads = {"one": end_to_end(small), "small": small, "large": large}
    best = best_of(4, {name: functools.partial(seconds, road) for name, road in roads.items()})
    few, many = small.corridor.links, large.corridor.links
    yield f"{few:,} links in a network, over the same as one road", f"{best['small'] / best['one']:.2f}"
    yield "Ten times the links", f"{many / few * best['large'] / best['small']:.1f}"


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

"""What joining roads is for: a queue on one shows where another has no sensor."""

import numpy as np
import pyarrow as pa
import pytest

import roadfuse as rf
from benchmarks import interchange
from benchmarks.interchange import FIRSTS, JOINS, LEAVES, SHARE, truth_of
from roadfuse.experiments.jobs.recorded.derive import for_recorded_data
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.storage.parquet import column


def test_a_queue_is_found_where_no_sensor_is_only_if_the_roads_are_joined(tmp_path):
    """On A's 5 km before the connector. The truth is roadfuse's own model."""
    world = interchange.scenario(tmp_path, {"time.interval_s": 60})
    speed, flow, random = truth_of(world, "speed_m_s"), truth_of(world, "flow_veh_h"), np.random.default_rng(0)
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
    flags = {"direction": "increasing", "engine": "inline", "particles": 128, "interval": 60}

    errors = []
    for road in (world.road, _cut(world.road)):
        estimate = rf.estimate(for_recorded_data(road, {"time.interval_s": 60}), loops=loops, **flags).estimate
        errors.append(np.abs(column(estimate, "speed_m_s").reshape(50, -1) - speed[10:]))
    joined, apart = np.array(errors)[..., LEAVES - 20 : LEAVES].mean(axis=(1, 2))
    assert joined < 0.5 * apart


def _cut(road):
    """The connector leads nowhere, and an on-ramp brings its usual traffic to B."""
    links, joins = {name: values.copy() for name, values in road.links.items()}, FIRSTS["B"] + JOINS
    links["to_node"][-1], links["on_ramp_lanes"][joins] = "nowhere", 1
    return Road(links, road.demand | {f"link_{joins}": SHARE * road.demand["link_0"]}, road.splits)


def test_a_queue_counts_as_spillback_only_while_it_reaches_the_diverge(tmp_path):
    network = interchange.scenario(tmp_path).corridor.network
    queued = np.zeros((2, len(network.road)), bool)
    queued[:, [3, 4, *range(LEAVES - 5, LEAVES + 3), *range(FIRSTS["B"], FIRSTS["A to B"])]] = True
    queued[1, LEAVES - 1] = False
    assert [np.flatnonzero(row).tolist() for row in network.runs_to_diverge(queued)] == [
        [*range(LEAVES - 5, LEAVES)],
        [],
    ]


def test_an_imported_network_takes_its_speeds_demands_and_splits_from_the_loops(tmp_path):
    """A has 3,000 veh/h before the connector and 1,800 after it, and B 2,100 past it. Nothing counts B's start."""
    (tmp_path / "node.csv").write_text(
        "node_id,x_coord,y_coord\n1,0,0\n2,2000,0\n3,4000,0\n4,0,500\n5,2400,500\n6,4000,500"
    )
    (tmp_path / "link.csv").write_text(
        "link_id,name,from_node_id,to_node_id,facility_type,length,lanes,free_speed\n1,A,1,2,motorway,2000,3,108\n"
        "2,A,2,3,motorway,2000,3,108\n3,B,4,5,motorway,2400,2,108\n4,B,5,6,motorway,1600,2,108\n5,C,2,5,ramp,640,1,72"
    )
    (tmp_path / "config.csv").write_text("dataset_name,long_length,speed\nx,meter,kph")
    stations = ("A", 500, 3000), ("A", 3000, 1800), ("B", 3500, 2100)
    rows = [
        {"station": str(at_m), "road": road, "position_m": at_m, "flow_veh_h": flow + 60 * (-1) ** minute}
        | {"start_s": 60 * minute, "end_s": 60 * minute + 60, "speed_m_s": 26 + minute % 3}
        for road, at_m, flow in stations
        for minute in range(12)
    ]
    flags = {"direction": "increasing", "engine": "inline", "particles": 64, "out": tmp_path / "out"}
    road = rf.load_scenario(rf.estimate(loops=pa.Table.from_pylist(rows), network=tmp_path, **flags).folder).road
    assert 3600 * road.corridor.demand_veh_s[0] == pytest.approx([3000, 900], rel=0.02)
    assert road.corridor.split[0] == pytest.approx([0.4], abs=0.01)
    assert np.unique(road.links["free_speed_m_s"]) == pytest.approx([18, 27])

import itertools

import numpy as np
import pytest

from roadfuse.fusion.numerics.arrays import aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import InputNoise, TrafficModel
from roadfuse.fusion.traffic.network import Network
from tests.fusion.traffic import twin

STEP_S = 5.0


def network(roads, demand, splits=()):
    """Each road is its two end nodes and its links' capacities. `splits` are by link."""
    ends, fresh = [], iter(range(100, 10_000))
    for start, end, capacities in roads:
        nodes = [start, *(next(fresh) for _ in capacities[1:]), end]
        ends += itertools.pairwise(nodes)
    road = np.repeat(np.arange(len(roads)), [len(each[2]) for each in roads])
    joined = Network(tuple(map(str, range(len(roads)))), road, *np.array(ends).T)
    capacity, one, splits = np.concatenate([each[2] for each in roads]), np.ones(len(road)), dict(splits)
    profiles = np.zeros(1), np.resize(np.array(demand, float), (1, len(joined.sources))), np.array([[*splits.values()]])
    ramps = joined.sources, capacity[joined.sources], np.array([*splits], int)
    return Corridor(150 * one, 25 * one, 5 * one, capacity, *ramps, *profiles, network=joined)


def run(road, steps, vehicles=0):
    model, noise = TrafficModel(road, InputNoise(0, 0), STEP_S), Noise(0, 0, 1)
    model.start(state := aligned((1, len(model.row_sites), TILE)), noise)
    state[0, : road.links] = np.reshape(vehicles, (-1, 1))
    model.advance(state, range(steps), noise)
    return state[0, : model.queue_rows.stop, 0], model.observe(state, steps)[0, 1, :, 0] / 3600


@pytest.mark.parametrize(
    ("demand", "passing"), [((1, 0.5), (0.6, 0.3)), ((1, 0.1), (0.8, 0.1)), ((0.4, 0.3), (0.4, 0.3))]
)
def test_a_merge_shares_its_room_by_capacity_and_wastes_none(demand, passing):
    road = network([(0, 2, [1.0] * 3), (1, 2, [0.5] * 3), (2, 3, [0.9] * 3)], demand)
    assert run(road, 600)[1][[2, 5, 8]] == pytest.approx([*passing, sum(passing)], rel=1e-3)


def test_a_blocked_way_out_holds_up_the_through_traffic_in_proportion():
    road = network([(0, 1, [1.5] * 3), (1, 2, [1.5] * 3), (1, 3, [0.5, 0.1])], [1.2], {6: 0.25})
    assert run(road, 1000)[1][[2, 5, 7]] == pytest.approx([0.4, 0.3, 0.1], rel=1e-3)


def test_a_ring_keeps_its_vehicles():
    assert run(network([(0, 0, [1.0, 0.3, 1.0, 1.0])], [0]), 500, [20, 0, 5, 9])[0].sum() == pytest.approx(34, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_on_a_random_graph_the_kernel_is_its_twin_and_vehicles_are_conserved(seed):
    random = np.random.default_rng(seed)
    roads = [(*random.integers(7, size=2), random.uniform(0.3, 2, random.integers(1, 4))) for _ in range(10)]
    plain = network([(50, 0, [2.0]), *roads], [1])
    splits = {outs[0]: random.uniform(0.05, 0.9) for ins, outs in plain.network.junctions if len(ins) and len(outs) > 1}
    road = network([(50, 0, [2.0]), *roads], random.uniform(0.2, 2, 9), dict(sorted(splits.items())))
    density = random.random(road.links) * road.jam_density_veh_m
    (state, flows), queues = run(road, 60, density * road.length_m), np.zeros(len(road.entries))
    total = density @ road.length_m + 60 * STEP_S * road.demand_veh_s.sum()
    for _ in range(60):
        density, queues, _, gone = twin.network_step(road, density, queues, road.demand_veh_s[0], road.split[0], STEP_S)
        total -= gone
    assert state == pytest.approx([*density * road.length_m, *queues], rel=1e-3, abs=1e-2)
    assert flows == pytest.approx(
        twin.network_step(road, density, queues, road.demand_veh_s[0], road.split[0], STEP_S)[2], abs=1e-3
    )
    assert state.sum() == pytest.approx(total, rel=1e-4)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roadfuse.fusion.numerics.arrays import aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import InputNoise, TrafficModel
from roadfuse.sensors.files.text.tables import read_sheets
from tests.fusion.traffic import twin

DT, NOISE = 5.0, Noise(3, 0, 1)


def random_road(seed):
    random = np.random.default_rng(seed)
    links = int(random.integers(2, 30))
    entries = np.flatnonzero((random.random(links) < 0.4) | (np.arange(links) == 0))
    exits = np.flatnonzero((random.random(links) < 0.4) & (np.arange(links) > 0))
    diagram = (random.uniform(low, high, links) for low, high in ((175, 600), (15, 35), (4, 12), (0.3, 2.5)))
    demand, split = random.uniform(0, 1.5, (1, len(entries))), np.minimum(random.uniform(0, 1.2, (1, len(exits))), 1)
    return Corridor(*diagram, entries, random.uniform(0.3, 2, len(entries)), exits, np.zeros(1), demand, split)


def started(road, noise, seed, varied=False):
    model = TrafficModel(road, noise, DT, varied=varied)
    model.start(state := aligned((1, len(model.row_sites), TILE)), NOISE)
    fill = np.clip(np.random.default_rng(seed).uniform(-0.2, 1.2, (road.links, TILE)), 0, 1)
    state[0, : road.links] = fill * (road.jam_density_veh_m * road.length_m)[:, None]
    return model, state


@given(st.integers(0, 10**6), st.booleans())
def test_the_kernel_equals_its_twin_and_conserves_vehicles(seed, varied):
    road = random_road(seed)
    model, state = started(road, InputNoise(0.3, 0.3), seed, varied)
    if varied:
        state[:, model.capacity_rows] = np.random.default_rng(seed).uniform(0.3, 1, (road.links, TILE))
    for step in range(15):
        before = state[0, :, 5].astype(float)
        model.advance(state, range(step, step + 1), NOISE)
        after, shocks = state[0, :, 5], 1 + 0.3 * state[0, model.noise_rows, 5]
        demand = np.maximum(road.demand_veh_s[0] * shocks[: len(road.entries)], 0)
        split = np.clip(road.split[0] * shocks[len(road.entries) :], 0, 1)
        factor = before[model.capacity_rows] if varied else 1
        density, queues, _, gone = twin.step(
            road, before[: road.links] / road.length_m, before[model.queue_rows], demand, split, DT, factor
        )
        assert after[: road.links] == pytest.approx(density * road.length_m, abs=2e-3)
        assert after[model.queue_rows] == pytest.approx(queues, abs=2e-3)
        held = slice(model.queue_rows.stop)
        assert after[held].sum() - before[held].sum() == pytest.approx(demand.sum() * DT - gone, abs=0.01)


@given(st.integers(0, 10**6))
def test_density_stays_between_zero_and_jam(seed):
    road = random_road(seed)
    model, state = started(road, InputNoise(0.5, 0.5, unknown_ramps=0.1), seed)
    model.advance(state, range(300), NOISE)
    density, flow, speed = model.observe(state, 300)[0]
    assert (density > -1e-3).all() and (road.jam_density_veh_m * 1.0001 >= density.T / 1000).all()
    assert (flow >= 0).all() and (speed >= 0).all() and (road.free_speed_m_s * 1.0001 >= speed.T).all()


def test_speed_is_outflow_over_density_and_free_on_an_empty_link():
    road = random_road(4)
    model, state = started(road, InputNoise(0, 0), 4)
    density, flow, speed = model.observe(state, 0)[0, :, :, 0]
    outflow = twin.step(road, density / 1000, np.zeros(len(road.entries)), road.demand_veh_s[0], road.split[0], DT)[2]
    assert (density == 0).any()
    assert flow == pytest.approx(outflow * 3600, abs=0.5)
    assert speed == pytest.approx(
        np.where(density > 0, outflow * 1000 / np.maximum(density, 1e-9), road.free_speed_m_s), abs=0.01
    )


def test_demand_noise_is_a_unit_ar1_process():
    model, noise = TrafficModel(random_road(1), InputNoise(), DT), Noise(0, 0, 200)
    model.start(state := aligned((200, len(model.row_sites), TILE)), noise)
    model.advance(state, range(120), noise)
    before = state[:, model.noise_rows].flatten()
    model.advance(state, range(120, 132), noise)
    assert before.std() == pytest.approx(1, abs=0.02)
    assert np.corrcoef(before, state[:, model.noise_rows].flatten())[0, 1] == pytest.approx(0.9, abs=0.005)


def test_without_noise_it_matches_the_workbook_s_own_simulator(data, i210):
    rows = read_sheets(data / "i210" / "I210WB_Data.xlsx", lambda name: name == "GP_Density")["GP_Density"]
    theirs = np.array([row[8 : 8 + 144] for row in rows[1:135]], float).T / 1.609344
    model = TrafficModel(i210.corridor, InputNoise(0, 0), DT)
    model.start(state := aligned((1, len(model.row_sites), TILE)), NOISE)
    ours = np.zeros((144, 134))
    for step in range(144 * 60):
        model.advance(state, range(step, step + 1), NOISE)
        ours[step // 60] += model.observe(state, step + 1)[0, 0, :, 0] / 60
    assert np.abs(ours[12:, 1:] / theirs[12:, 1:] - 1).mean() < 0.01

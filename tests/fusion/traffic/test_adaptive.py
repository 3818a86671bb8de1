import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import roadfuse
from roadfuse.fusion.numerics.arrays import aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise, Stream
from roadfuse.fusion.traffic.adaptive import AdaptiveModel, Drift
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import SPEED, InputNoise
from tests.fusion.traffic import twin


def test_the_integrated_free_speed_follows_kalman_s_rule():
    """A prior of N(30, 3^2) and a report of 24 with noise 3 give N(27, 4.5) on that link, and leave the other."""
    diagram = (np.full(2, value, float) for value in (500, 30, 6, 2))
    entry, none = np.array([0]), np.empty(0, int)
    road = Corridor(*diagram, entry, np.ones(1), none, np.zeros(1), np.full((1, 1), 0.2), np.empty((1, 0)))
    model = AdaptiveModel(road, InputNoise(0, 0), 5.0, 0.0, Drift(free_speed_sd=0.1), filled=False)
    groups = {"probe": roadfuse.SensorGroup(SPEED, roadfuse.Gaussian(3), roadfuse.AcceptAll())}
    with roadfuse.Filter(model, groups, particles=20_000, engine="inline") as live:
        update = live.step({"probe": roadfuse.Reports("a", 1, 24.0)})
    assert update.mean[SPEED] == pytest.approx([30, 27], abs=0.1)
    assert update.quantiles[SPEED][4] == pytest.approx([30 + 1.645 * 3, 27 + 1.645 * 4.5**0.5], abs=0.2)


def drifting(links=30, length_m=200.0, **drift):
    diagram = (np.full(links, value, float) for value in (length_m, 30, 6, 2))
    road = Corridor(
        *diagram, np.array([0]), np.full(1, 2.0), np.empty(0, int), np.zeros(1), np.ones((1, 1)), np.empty((1, 0))
    )
    return AdaptiveModel(road, InputNoise(0, 0), length_m / 40, 0.0, Drift(**drift), filled=False)


@given(st.integers(0, 10**6))
def test_the_drift_kernels_equal_their_twins(seed):
    model = drifting(density_sd=0.3, capacity_sd=0.1, drops_per_link_h=6, drops_at_end_h=6, free_speed_sd=0.1)
    random, noise, critical, jam = np.random.default_rng(seed), Noise(seed, 3, 1), 200 / 15, 200 / 15 + 200 / 3
    model.start(state := aligned((1, len(model.row_sites), TILE)), noise)
    state[0, :30], state[0, model.capacity_rows] = (
        random.uniform(0, jam, (30, TILE)),
        random.uniform(-0.1, 1.2, (30, TILE)).clip(0),
    )
    state[0, model.free_speed_rows], state[0, model.variance_rows] = 0.8, 0.001
    before = state[0].astype(float)
    model.wander(state, 24, noise)
    shared, keep = [0] + [np.exp(-200 / 370)] * 29, np.exp(-60 / 1200)
    shocks = [twin.along_the_road(noise.normal(30, 24, stream)[0], shared) for stream in (Stream.DRIFT, Stream.DENSITY)]
    luck, kick = noise.uniform(30, 24, Stream.JUMP)[0], 0.1 * np.sqrt(1 - keep**2)
    capacity = twin.move_capacities(before[model.capacity_rows], shocks[0], luck, keep, kick, 0.1, 0.1, 0.05)
    assert state[0, model.capacity_rows] == pytest.approx(capacity, abs=1e-4)
    assert state[0, :30] == pytest.approx(twin.move_densities(before[:30], shocks[1], critical, jam, 0.3), abs=1e-2)
    assert state[0, model.free_speed_rows] == pytest.approx(1 - 0.2 * np.exp(-1 / 60))
    assert state[0, model.variance_rows] == pytest.approx(0.01 - 0.009 * np.exp(-2 / 60), rel=1e-4)


@pytest.mark.parametrize("length_m", [50.0, 200.0])
def test_noise_alone_makes_no_queue_whatever_the_links(length_m):
    with roadfuse.Filter(
        drifting(int(4000 / length_m), length_m, density_sd=0.3), {}, particles=256, interval_s=3600, engine="inline"
    ) as live:
        levels = live.step().quantiles
    assert levels[SPEED][0].min() > 29 and np.ptp(levels["density_veh_km"][[0, 4], -1]) > 15

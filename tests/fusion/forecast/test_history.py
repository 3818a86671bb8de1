from dataclasses import replace

import lightgbm
import numpy as np
import pytest

from roadfuse.fusion.forecast.forest import averaged, from_lightgbm
from roadfuse.fusion.forecast.usual import quantiles
from roadfuse.fusion.numerics.arrays import aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic.corridor import DAY_S, Corridor
from roadfuse.fusion.traffic.model import InputNoise, TrafficModel


def test_stored_trees_predict_as_lightgbm_does():
    random = np.random.default_rng(0)
    rows = random.normal(size=(2000, 4)).astype(np.float32)
    targets = rows[:, 0] * rows[:, 1] + np.abs(rows[:, 2])
    rows[:1000, :2][random.random((1000, 2)) < 0.2] = np.nan
    boosters = [
        lightgbm.train(
            {"verbose": -1, "num_threads": 1}, lightgbm.Dataset(rows[at::2].copy(), targets[at::2].copy()), 20
        )
        for at in (0, 1)
    ]
    new = np.where(random.random((500, 4)) < 0.2, np.nan, random.normal(size=(500, 4))).astype(np.float32)
    forest = averaged([from_lightgbm(each.dump_model()) for each in boosters]).shifted(2)
    assert forest.predict(new) == pytest.approx(2 + np.mean([each.predict(new) for each in boosters], axis=0), abs=1e-5)


@pytest.mark.filterwarnings("ignore:All-NaN")
def test_quantiles_are_numpys():
    values = np.where((random := np.random.default_rng(0)).random((5, 200)) < 0.5, np.nan, random.random((5, 200)))
    assert np.allclose(quantiles(values, 0.2, 0.5), np.nanquantile(values, [0.2, 0.5], axis=0), equal_nan=True)


def test_weekly_profiles_repeat_and_a_lowered_capacity_holds_the_flow():
    one, demand = np.ones(4), np.array([[1.0], [1.0], [0.3]])
    road = Corridor(
        300 * one,
        30 * one,
        5 * one,
        1.5 * one,
        np.array([0]),
        one[:1] * 2,
        np.array([], int),
        np.array([0, 3600, DAY_S]),
        demand,
        np.empty((3, 0)),
    )
    road = replace(road, limited=np.array([2]), limit_veh_s=np.array([[2], [0.5], [2]]), weekly=True)

    def outflow(start_s):
        model, noise = TrafficModel(road, InputNoise(0, 0), 10, start_s), Noise(0, 0, 1)
        model.start(state := aligned((1, len(model.row_sites), TILE)), noise)
        model.advance(state, range(180), noise)
        return model.observe(state, 180)[0, 1, -1, 0] / 3600

    starts_s = 0, 3000, 4 * DAY_S + 3000, 5 * DAY_S + 3000, 7 * DAY_S - 900
    assert list(map(outflow, starts_s)) == pytest.approx([1, 0.5, 0.5, 0.3, 1], rel=1e-4)

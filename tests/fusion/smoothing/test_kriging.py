import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from roadfuse.fusion.smoothing import evidence, kriging, neighbours
from roadfuse.fusion.smoothing.shape import Shape
from tests.fusion.traffic import twin


def scattered(random, count):
    """Five stations with windows of a minute, among the fixes of five devices."""
    points, sensor = np.zeros((7, count)), random.integers(0, 10, count)
    points[evidence.SENSOR], points[evidence.WINDOW] = sensor, 60 * (sensor < 5)
    points[evidence.DISTANCE] = np.where(sensor < 5, 500 * sensor, random.uniform(0, 2000, count))
    points[evidence.KNOWN] = points[evidence.TIME] = np.sort(random.uniform(0, 600, count))
    points[evidence.SPEED_M_S] = random.uniform(0, 1) * random.uniform(20, 35, count)
    return points


@given(st.integers(0, 10**6), st.integers(1, 60))
def test_the_weights_equal_those_of_the_plain_system(seed, count):
    random = np.random.default_rng(seed)
    points, queries = (
        scattered(random, count),
        np.array([random.uniform(0, 2000, 70), *np.full((4, 70), [[500], [-1], [600], [-1]])]),
    )
    chosen = neighbours.nearest(points, queries, 500.0, 100.0)
    weights = kriging.solve(neighbours.in_tiles(points, queries, chosen, 30.0), 70, Shape()).weights
    for q in (0, 69):
        at_m, at_s, _, window_s, sensor, speed, _ = points[:, chosen[q][chosen[q] >= 0]]
        expected = twin.kriging_weights(at_m - queries[0, q], at_s - 500, window_s, sensor, speed / 30, Shape())
        assert weights[q] == pytest.approx(np.pad(expected, (0, neighbours.NEIGHBOURS - len(expected))), abs=3e-3)


@given(st.integers(0, 10**6))
def test_the_neighbours_are_the_nearest_known_points_of_other_sensors(seed):
    points = scattered(np.random.default_rng(seed), 200)
    (chosen,) = neighbours.nearest(points, np.array([[900.0], [400], [100], [450], [7]]), 500.0, 100.0)
    gap_m, gap_s = points[evidence.DISTANCE] - 900, points[evidence.TIME] - 400
    cost = np.abs(gap_m) / 500 + np.minimum(np.abs(gap_s + gap_m / 5.3), np.abs(gap_s - gap_m / 28) + 50) / 100
    cost[(points[evidence.KNOWN] <= 100) | (points[evidence.KNOWN] > 450) | (points[evidence.SENSOR] == 7)] = np.inf
    assert chosen.tolist() == np.argsort(cost)[: neighbours.NEIGHBOURS].tolist()

import numpy as np
import pytest

from roadfuse.fusion.smoothing.widths import WidthLearner, Widths

REGIME = np.repeat(np.eye(2), 20, axis=1)  # twenty trials in each


def learned(speed_sds, passing_sd, vehicles=np.inf):
    learner, random = WidthLearner(Widths.first(0.6)), np.random.default_rng(0)
    for _ in range(100):
        errors = random.normal(0, np.hypot(passing_sd, vehicles**-0.5), 40)
        learner.learn(300, REGIME, random.normal(0, np.repeat(speed_sds, 20)), errors, np.full(40, vehicles))
    return learner.widths


def test_each_regime_gets_the_width_of_its_own_errors():
    assert learned([0.55, 0.9], 0.1).speed == pytest.approx([0.55, 0.9], rel=0.06)


@pytest.mark.parametrize("vehicles", [np.inf, 30])
def test_the_chance_in_a_station_s_count_is_not_taken_for_error(vehicles):
    assert learned([1, 1], 0.2, vehicles).passing_sd[1] == pytest.approx(0.2, rel=0.1)


def test_stations_that_are_wild_or_all_alike_move_the_width_only_so_far():
    assert learned([0.01, 50], 0.1).speed.tolist() == [0.5, 1]

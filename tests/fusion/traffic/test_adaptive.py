import numpy as np
import pytest

import roadfuse
from roadfuse.fusion.traffic.adaptive import AdaptiveModel, Drift
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import SPEED, InputNoise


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

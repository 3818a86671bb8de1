import numpy as np
import pytest

import roadfuse
from roadfuse.fusion.filter.protocols import Estimate, Filtered
from roadfuse.fusion.smoothing.correction import Waves
from roadfuse.fusion.smoothing.real_time import RealTime
from roadfuse.fusion.smoothing.shape import Shape
from roadfuse.fusion.traffic.model import QUANTITIES, SPEED

ROAD = roadfuse.load_scenario().corridor
PRIOR = Estimate(
    {name: np.full(ROAD.links, 20.0) for name in QUANTITIES},
    {name: np.outer([18, 19, 20, 21, 22], np.ones(ROAD.links)) for name in QUANTITIES},
)


def speeds(*updates):
    """At the reports' link, for updates that each list a device, its speed and the gate's trust in it."""
    correction, found = (
        RealTime(Waves(ROAD, {"probe": SPEED}, "probe", Shape(), 500, 60, 1, 0, np.zeros(ROAD.links))),
        [],
    )
    for step, rows in enumerate(updates):
        judged = {}
        if rows:
            names, values, trust = map(np.array, zip(*rows, strict=True))
            reports = roadfuse.Reports(names, 3 + np.arange(len(rows)), values, time_s=5.0 * step)
            judged["probe"] = reports, roadfuse.Verdict(1 - trust, trust > 0.5, trust=trust)
        found.append(correction.correct([Filtered(5.0 * step, PRIOR, judged)])[0].quantiles[SPEED][2, 3])
    return found


def test_what_a_device_said_goes_when_it_loses_trust():
    first = [("liar", 5.0, 0.9), ("honest", 28.0, 0.9)]
    before, after = speeds(first, [("liar", 5.0, 0.1), ("honest", 28.0, 0.9)])
    assert before < 20 and after == pytest.approx(28, abs=0.5)
    assert speeds(first, [("another", 5.0, 0.1), ("honest", 28.0, 0.9)])[1] < 25


@pytest.mark.filterwarnings("error")
def test_with_its_only_device_distrusted_the_estimate_is_the_filter_s():
    assert speeds([("liar", 5.0, 0.9)], [("liar", 5.0, 0.1)], [])[1:] == [20, 20]

"""What the docs claim in SUMO. Each bound has a control that fails it."""

import pytest

from benchmarks import honesty, sumo_day

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def road():
    return sumo_day.lane_drop(1)


@pytest.fixture(params=["estimate", "run"])
def case(road, request):
    if request.param == "estimate":
        return road.changed(honesty.SOLD), honesty.by_estimate
    return road.changed(honesty.FLEETS["trips"]), honesty.by_run


def test_false_alarms_and_intervals_keep_their_levels_where_a_fixed_model_does_not(case):
    ours, loops = honesty.without_faults(*case)
    keys = {
        "filter.gate": "predictive",
        "probes.learn_model": False,
        "probes.noise_floor": 2,
        "correction.sd_factor": 2,
    }
    scenario, filtering = case
    fixed = honesty.figures(filtering(*honesty.day_of(scenario, 0), keys))
    assert ours["under 0.01"] <= 0.02 < fixed["under 0.01"] and 0.07 <= ours["under 0.1"] <= 0.13
    assert ours["speed held"] <= 0.95 < fixed["speed held"]
    for name in ("speed", "density"):
        assert 0.85 <= ours[f"{name} held"] <= 0.95 and ours[f"{name} held in queues"] >= 0.8
    assert ours["speed width"] < loops["speed width"]
    if filtering is honesty.by_estimate:  # for `run`, the docs give this as a miss
        assert ours["density width"] < loops["density width"]


def test_trust_comes_near_the_floor_where_no_gate_does_not(case):
    trust, none = honesty.with_faults(*case)
    assert max(trust.values()) <= 1.1 < none["speed error"]

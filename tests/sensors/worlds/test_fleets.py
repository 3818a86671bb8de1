"""Fleets as they are sold, in a world with no vehicles and in one with them, on a road and on a network."""

import numpy as np
import pytest

import roadfuse
from benchmarks import interchange
from tests.sensors.worlds.small_worlds import HEALTHY, TwoLanes, hops, lane_drop, whole


@pytest.fixture(params=["ctm road", "ctm network", "vehicles road", "vehicles network"])
def fleet(request, tmp_path):
    """Gives the scenario and the probes' reports of a day in free flow, for some keys."""
    world = {"world.model": "ctm" if "ctm" in request.param else TwoLanes(), "world.demand": 0.3}
    make = lane_drop if "road" in request.param else interchange.scenario
    scenario = make(tmp_path, HEALTHY | world | {"time.duration_s": 900, "probes.every_s": 10})
    return lambda keys: (scenario, whole(roadfuse.simulate(scenario.changed(keys)))[0])


def test_each_device_keeps_one_of_the_periods_and_a_smooth_track(fleet):
    _, reports = fleet({"probes.every_s": [1, 15, 60]})
    now, before, speed = hops(reports)
    periods = set(zip(reports.keys()[now], (reports.time_s[now] - reports.time_s[before]).round(6), strict=True))
    assert {period for _, period in periods} == {1, 15, 60} and len(periods) == len(set(reports.keys()[now]))
    assert np.mean((speed > 19.99) & (speed < 30.01)) > 0.98


def test_ids_are_rotated_or_absent_and_nothing_else_changes(fleet):
    kept, rotated, absent = (
        fleet({"probes.ids": ids, "probes.id_life_s": 40})[1] for ids in ("kept", "rotated", "absent")
    )
    most = [np.unique(each.keys(), return_counts=True)[1].max() for each in (kept, rotated, absent)]
    assert most[0] > 8 and most[1:] == [4, 1]
    assert sorted(kept.value) == sorted(rotated.value) == sorted(absent.value)
    assert hops(rotated)[2].min() > 19.99  # an id is never another device's


def test_positions_have_their_error_and_stay_on_their_road(fleet):
    (scenario, exact), (_, noisy) = fleet({}), fleet({"probes.position_error_m": 20})
    assert np.std(noisy.position_m - exact.position_m) == pytest.approx(20, rel=0.1)
    assert np.array_equal(noisy.site, scenario.corridor.link_at(noisy.position_m)) and noisy.site.min() >= 0


def test_late_reports_arrive_once_and_in_their_order(fleet):
    (_, prompt), (_, late) = fleet({}), fleet({"probes.delay_s": 60})
    _, sent, arrived = np.intersect1d(prompt.value, late.value, return_indices=True)
    delays_s = late.time_s[arrived] - prompt.time_s[sent]
    assert len(arrived) == len(late) >= np.sum(prompt.time_s <= 810) and late.time_s.max() <= 900
    assert 30 <= delays_s.min() < 40 and 80 < delays_s.max() <= 90 and hops(late)[2].min() > 19.99


@pytest.mark.parametrize(("given", "said"), [(0.01, "probes.every_s is 0.01"), ([30, 0], "probes.every_s.1 is 0")])
def test_a_bad_period_gets_one_line_that_names_its_key(given, said):
    with pytest.raises(roadfuse.InputError) as refusal:
        roadfuse.load_scenario(None, {"probes.every_s": given})
    assert said in str(refusal.value) and "\n" not in str(refusal.value)

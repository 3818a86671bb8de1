"""Bottlenecks and totals, against incidents that were placed and against the simulated truth."""

import numpy as np
import pyarrow.compute as pc
import pytest

import roadfuse
from roadfuse.experiments.results.bottlenecks import bottlenecks
from tests.support import roadfuse as command
from tests.support import summary, table

NOON = {"time.start_s": 10.5 * 3600, "time.duration_s": 3 * 3600, "filter.clean_floor": False}
WATCHED = {"probes.mode": "trips", "filter.gate": "trust", "filter.particles": 512}
INCIDENTS = [
    {"link": 95, "start_s": 11.2 * 3600, "end_s": 11.8 * 3600, "capacity": 0.3},
    {"link": 35, "start_s": 12.1 * 3600, "end_s": 12.5 * 3600, "capacity": 0.35},
]


def run(keys):
    return roadfuse.assimilate(roadfuse.simulate(roadfuse.load_scenario(None, NOON | WATCHED | keys)), engine="inline")


def true_totals(result):
    """As PeMS has them: delay is the time beyond that at 60 mph."""
    road = roadfuse.load_scenario().corridor
    density, flow = (result.truth[name].to_numpy().reshape(-1, road.links) for name in ("density_veh_km", "flow_veh_h"))
    hours, km = (each * road.length_m / 1000 / 60 for each in (density, flow))
    delay = np.maximum(hours - km / np.minimum(96.56064, 3.6 * road.free_speed_m_s), 0)
    return {"veh_km": km.sum(), "veh_h": hours.sum(), "delay_veh_h": delay.sum()}


def test_two_incidents_rank_first_and_cost_what_they_truly_cost():
    result, road = run({"incidents": INCIDENTS}), roadfuse.load_scenario().corridor
    first = sorted(result.bottlenecks.to_pylist()[:2], key=lambda row: row["start_s"])
    for row, incident in zip(first, INCIDENTS, strict=True):
        assert abs(row["position_m"] - road.edges_m[incident["link"]]) <= 300
        assert abs(row["start_s"] - incident["start_s"]) <= 300 and row["probability"] > 0.9
    true = true_totals(result)
    for name, total in true.items():
        assert pc.sum(result.measures[name]).as_py() == pytest.approx(total, rel=0.1)
    assert sum(row["delay_veh_h"] for row in first) > 0.8 * true["delay_veh_h"]
    blind = run({"incidents": INCIDENTS, "filter.feed": "nothing"})
    assert blind.summary["measures"]["delay_veh_h"] < 0.5 * true["delay_veh_h"] and not blind.summary["counted"]


def test_the_totals_of_a_morning_s_jams_lie_within_narrow_intervals():
    result = run({"time.start_s": 6 * 3600, "loops.count": 6})
    for name, total in true_totals(result).items():
        low, high = (pc.sum(result.measures[name + end]).as_py() for end in ("_p05", "_p95"))
        assert 0.6 * total < low < total < high < 1.4 * total


def test_a_free_flowing_day_has_no_bottleneck_and_no_delay():
    result = run({"time.start_s": 0})
    assert len(result.bottlenecks) == 0 and result.summary["measures"]["delay_veh_h"] < 1
    assert result.measures["start_s"].to_pylist() == [0, 3600, 7200]
    assert result.measures["planning_time_index"].to_numpy() == pytest.approx(1, abs=0.01)
    assert "flowed freely" in result._repr_html_()


@pytest.mark.parametrize(("wave_m_s", "found"), [(0, 1), (5, 0)])
def test_a_queue_that_stands_is_a_bottleneck_and_one_that_travels_is_not(wave_m_s, found):
    scenario, times_s = roadfuse.load_scenario(), 30.0 * np.arange(1, 121)
    head_m = scenario.corridor.edges_m[100] - wave_m_s * times_s[:, None]
    queued = (scenario.corridor.centres_m < head_m) & (scenario.corridor.centres_m > head_m - 1000)
    rows = bottlenecks(
        scenario, times_s, 30, np.where(queued, 5.0, 29), queued * 0.5, queued * 0.8, 0 * queued, 0 * queued
    ).to_pylist()
    assert len(rows) == found
    for row in rows:
        assert (row["position_m"], row["start_s"], row["end_s"]) == (scenario.corridor.edges_m[100], 0, 3600)
        assert (row["delay_veh_h"], row["probability"]) == pytest.approx((queued.sum() / 2, 0.8)) and row["sustained"]


def test_the_incident_of_the_mobile_century_day_is_found(data, tmp_path):
    files = (
        "--loops",
        data / "mobile-century/pems_splitData_NB.csv",
        "--stations",
        data / "mobile-century/pems_prop_NB.csv",
    )
    hours = ("--timezone", "America/Los_Angeles", "--until", "2008-02-08 11:30", "--particles", 128)
    assert "postmile 26." in command("estimate", *files, *hours, "--engine", "inline", "--out", tmp_path)
    start = table(tmp_path, "bottlenecks")["start"][0].as_py()
    assert start.hour == 10 and 20 <= start.minute <= 30 and summary(tmp_path)["units"] == "us"

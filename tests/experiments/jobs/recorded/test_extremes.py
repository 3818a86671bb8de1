"""Gaps in the data, and roads that stand still."""

import numpy as np
import pytest

from benchmarks.roads import Case, interpolated, where


def steady(end_s, window_s, places=(0, 600, 1200, 1800, 2400)):
    end_s, position_m = map(np.ravel, np.meshgrid(end_s, places))
    noise = np.random.default_rng(0).normal(1, 0.02, (2, len(end_s)))
    columns = {"station": position_m.astype(str), "start_s": end_s - window_s, "end_s": end_s, "position_m": position_m}
    return columns | {
        "flow_veh_h": 3000 * noise[0],
        "speed_m_s": 27.8 * noise[1],
        "occupancy": np.full(len(end_s), 0.09),
    }


def test_in_a_gap_the_median_stays_and_the_interval_widens():
    loops = steady(np.arange(300, 14401, 300), 300)
    tables, summary = Case("", {}, where(loops, (loops["end_s"] <= 1800) | (loops["start_s"] >= 12600))).run()
    assert any("gap of 3 h" in note for note in summary["notes"])
    for name in ("estimate", "hindsight"):
        off = np.abs(tables[name]["speed_m_s"].to_numpy() - 27.8)
        assert np.median(off) < 0.6 and off.max() < 2.8  # a reading's own sd is 0.56
    low = interpolated(tables["estimate"], "speed_m_s_p05")(np.array([1800, 5000, 12000]), np.full(3, 900))
    assert low[0] > low[1] + 2 > low[2] + 3
    assert np.median(tables["uncorrected"]["speed_m_s_p50"]) > 24  # the filter invents no queue either


def test_full_occupancy_is_a_standstill_but_zeros_alone_are_a_fault():
    loops = steady(np.arange(60, 2401, 60), 60)
    stopped = loops["start_s"] >= 600 + (2400 - loops["position_m"]) / 4
    loops |= {name: np.where(stopped, 0, loops[name]) for name in ("flow_veh_h", "speed_m_s")}
    tables, summary = Case("", {}, loops | {"occupancy": np.where(stopped, 1, 0.09)}).run()
    last = tables["estimate"][-summary["links"] : -1]
    assert max(last["speed_m_s"].to_pylist()) < 0.5 and min(last["density_veh_km"].to_pylist()) > 200
    assert summary["rejected_pct"] < 5 and "closed" in summary["closure"]
    dead = where(loops | {"occupancy": np.where(stopped, 0, 0.09)}, loops["position_m"] == 1200)
    others = where(steady(np.arange(60, 2401, 60), 60), loops["position_m"] != 1200)
    tables, summary = Case("", {}, {name: np.concatenate([dead[name], others[name]]) for name in dead}).run()
    assert min(tables["estimate"]["speed_m_s"].to_pylist()) > 25 and "closure" not in summary


@pytest.mark.parametrize("reopens", [False, True])
def test_devices_that_stop_behind_each_other_are_believed(reopens):
    """Each drives at 27 m/s until it meets the queue. If the road reopens, they start again from the front."""
    device, time_s = map(np.ravel, np.meshgrid(np.arange(150), np.arange(0, 2400, 10.0)))
    stop_m, start_s = 3500 - 30.0 * (device - 20).clip(0), 1500 + 5.0 * (device - 20) if reopens else np.inf
    driven = np.where(device < 20, np.inf, stop_m + 27 * np.maximum(time_s - start_s, 0))
    position_m = np.minimum(27 * (time_s - 10 * device), driven)
    speed = np.where((device >= 20) & (position_m == stop_m), 0, np.random.default_rng(0).normal(27, 1, len(device)))
    probes = {"device": device, "time_s": time_s, "position_m": position_m, "speed_m_s": speed}
    tables, summary = Case("", {}, probes=where(probes, (position_m >= 0) & (position_m < 4000))).run()
    assert summary["rejected_pct"] < 2
    assert interpolated(tables["estimate"], "speed_m_s")(np.full(3, 1400), np.array([1500, 2400, 3200])).max() < 0.5
    trip = tables["travel_time"].to_pylist()[19]  # enters at 600 s, as device 60 does, which is through at 1,763 s
    assert (trip["closed"], trip["travel_time_s"]) == (
        (False, pytest.approx(1163, rel=0.1)) if reopens else (True, np.inf)
    )

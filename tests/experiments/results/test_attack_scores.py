"""Scores of attacks in `run` and `sweep`, and attacks on loops, on a free road of 8 km."""

import numpy as np
import pyarrow.compute as pc
import pytest

import roadfuse
from roadfuse.experiments.storage.parquet import column

STRETCH = {"from_m": 4000, "to_m": 6000, "start_s": 900, "end_s": 2400}
KEYS = {"time.duration_s": 2400, "probes.mode": "trips", "probes.fault_rate": 0, "probes.penetration": 0.04}
KEYS |= {"filter.gate": "trust", "filter.particles": 128, "filter.clean_floor": False, "loops.count": 2}


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    folder = tmp_path_factory.mktemp("road")
    header = "length_m,lanes,free_speed_m_s,wave_speed_m_s,capacity_veh_h_lane\n"
    (folder / "links.csv").write_text(header + "250,3,30,5.5,2000\n" * 32)
    (folder / "demand.csv").write_text("time_s,link_0\n0,4000\n")
    (folder / "scenario.toml").write_text('[corridor]\nlinks = "links.csv"\ndemand = "demand.csv"\n')
    return roadfuse.load_scenario(folder, KEYS)


def attacked(road, attack, keys=None):
    return roadfuse.assimilate(roadfuse.simulate(road.changed({"attacks": [STRETCH | attack]})), keys, engine="inline")


def test_the_scores_are_those_of_the_tables_and_a_contested_report_is_no_rejection(road):
    attack = {"kind": "ghost_jam", "lead_in_m": 3500, "ratio": 10}
    result, blind = attacked(road, attack), attacked(road, attack, {"probes.spread_m_s": 100})
    inside = (pc.field("position_m") > 4000) & (pc.field("position_m") < 6000) & (pc.field("time_s") > 900)
    for each in (result, blind):
        errors = np.abs(column(each.estimate.filter(inside), "speed_m_s") - 30)
        assert each.summary["attack_error_m_s"] == pytest.approx(errors.mean(), abs=1e-3)
    found, reasons = result.summary, column(result.decisions, "reason")
    assert found["attack_error_m_s"] < 0.5 and blind.summary["attack_error_m_s"] > 5
    assert found["attack_marked_share"] > 0.9 and found["attack_marked_after_s"] <= 240
    assert blind.summary["attack_marked_share"] == 0 and blind.summary["attack_marked_after_s"] is None
    assert (
        found["contested_pct"] == pytest.approx(100 * np.mean(reasons == "contested")) and found["contested_pct"] > 30
    )
    assert found["rejected_pct"] == pytest.approx(100 * np.mean(~np.isin(reasons, ["", "contested"])))
    judged = (column(result.decisions, "kind") == "probe") & (reasons != "contested")
    assert sum(found[name] for name in ("tp", "fp", "tn", "fn")) == judged.sum()


def test_a_sweep_has_the_scores(road):
    scenario = road.changed({"attacks": [STRETCH | {"kind": "ghost_jam", "lead_in_m": 3500}]})
    result = roadfuse.sweep(scenario, set={"probes.spread_m_s": [5, 100]}, engine="inline")
    assert [group["attack_marked_share"] > 0.5 for group in result.summary["groups"]] == [True, False]
    assert np.isfinite(column(result.results, "attack_error_m_s")).all()


def test_honest_devices_outweigh_lying_loops_which_are_named(road):
    road = road.changed({"loops.count": 8})
    result, alone = (attacked(road, {"kind": "loop_ghost_jam"}, {"filter.feed": feed}) for feed in ("all", "loops"))
    lying = set(result.decisions.filter(pc.field("fault") == "loop_ghost_jam")["sensor"].to_pylist())
    assert lying == {"loop-18", "loop-22"} == result.summary["suspect_loops"].keys()
    assert result.summary["attack_error_m_s"] < 5 and alone.summary["attack_error_m_s"] > 20

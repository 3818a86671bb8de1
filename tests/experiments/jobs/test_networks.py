"""What works on one road works on a network."""

import numpy as np
import pyarrow.compute as pc
import pytest

import roadfuse as rf
from benchmarks import interchange
from roadfuse.experiments.report import answers
from tests.experiments.jobs.learned.made_up import MONDAY_S
from tests.experiments.jobs.learned.test_network import QUICK, days
from tests.support import assert_same, roadfuse, table

NETWORK = QUICK | {"network": "stations", "particles": 64}
OF_DAY_S = pc.field("end_s") - MONDAY_S


def test_loops_stand_at_given_positions_of_given_roads(tmp_path):
    keys = {"loops.positions_m": [300, 1100, 300], "loops.roads": ["B", "A", "A"]}
    scenario = interchange.scenario(tmp_path, keys)
    assert rf.simulate(scenario)[0]["loop"].site.tolist() == [1, 4, interchange.FIRSTS["B"] + 1]
    for wrong, words in (([], "has 0 names"), (["A"], "has 1 names"), (["A", "B", "C"], "names 'C'")):
        with pytest.raises(rf.InputError, match=words):
            rf.simulate(scenario.changed({"loops.roads": wrong}))
    with pytest.raises(rf.InputError, match="on B must lie from 0 to 8000"):
        rf.simulate(scenario.changed({"loops.positions_m": [9000, 1100, 300]}))


def test_a_fixed_number_of_devices_spreads_over_the_roads_by_their_length(tmp_path):
    keys = {"probes.mode": "trips", "probes.devices": 4000, "probes.every_s": 5, "time.interval_s": 5}
    scenario = interchange.scenario(tmp_path, keys | {"probes.fault_rate": 0})
    fixes = rf.simulate(scenario)[0]["probe"]
    assert len(fixes) == pytest.approx(4000, rel=0.03)
    assert np.mean(fixes.site < interchange.FIRSTS["B"]) == pytest.approx(48 / 82, abs=0.03)
    assert np.array_equal(scenario.corridor.link_at(fixes.position_m), fixes.site)


def test_the_paper_s_study_runs(tmp_path):
    interchange.scenario(tmp_path / "net")
    flags = "--engine", "inline", "--particles", 64, "--set", "time.duration_s=900"
    roadfuse("reproduce", tmp_path / "net", *flags, "--out", tmp_path / "out")
    results = table(tmp_path / "out", "results")
    assert len(results) == 60 and results["error"].null_count == 60
    assert set(table(tmp_path / "out", "truth")["road"].to_pylist()) == set(interchange.LANES)


@pytest.mark.parametrize(("silent", "words"), [(["1 E", "2 N"], "in the data, from"), (["2 N"], "in the data of 2 N")])
def test_a_gap_in_the_data_is_named(silent, words):
    missing = (OF_DAY_S > 6 * 3600) & (OF_DAY_S <= 7 * 3600) & pc.field("road").isin(silent)
    notes = rf.estimate(loops=days([0], hours=(5.5, 7.5)).filter(~missing), **NETWORK).summary["notes"]
    (gap,) = [note for note in notes if "a gap of" in note]
    assert words in gap and "06:00" in gap and "07:00" in gap


def test_each_day_is_estimated_as_it_is_alone(tmp_path):
    result = rf.estimate(loops=days([0, 1], hours=(7, 7.5)), each="day", out=tmp_path, **NETWORK)
    assert result.summary["failed"] == 0
    assert "closed" not in [cell for row in answers.first_tables(result.summary)[-1].rows for cell in row]
    alone = rf.estimate(loops=days([1], hours=(7, 7.5)), **NETWORK)
    assert_same(alone.estimate, table(tmp_path / result.runs["folder"][1].as_py(), "estimate"))
    with pytest.raises(rf.InputError, match="each road alone"):
        rf.estimate(loops=days([0]), each="freeway", **NETWORK)


def test_a_station_whose_name_is_on_two_roads_is_held_out_with_its_road():
    loops = days([0], hours=(7, 7.5))
    with pytest.raises(rf.InputError, match=r"Add its road, as in 'S2 \(1 E\)'"):
        rf.estimate(loops=loops, holdout="stations=S2", **NETWORK)
    held = rf.estimate(loops=loops, holdout="stations=S2 (2 N)", **NETWORK).holdout
    assert set(held["road"].to_pylist()) == {"2 N"} and set(held["position_m"].to_pylist()) == {1600}

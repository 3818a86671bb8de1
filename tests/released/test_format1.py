"""Files as format version 1 wrote them. Every release must open them, so never write them again."""

import shutil

import numpy as np
import pyarrow as pa
import pytest

import roadfuse
from tests import support
from tests.fusion.linear import Walk, meter, walk_filter
from tests.support import ROOT, assert_same, summary, table

STORED, WORK = ROOT / "tests" / "experiments" / "format1", ROOT / "tests" / "experiments" / "format1-work"
SMALL = ("--engine", "inline", "--particles", 64)
ESTIMATE = ("estimate", "--loops", "loops.csv", "--probes", "probes.csv", *SMALL)


@pytest.fixture
def work(tmp_path, monkeypatch):
    shutil.copytree(WORK, tmp_path, dirs_exist_ok=True)
    shutil.copytree(STORED, tmp_path / "road")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_stored_scenario_and_its_results_open(work):
    scenario = roadfuse.load_scenario("road")
    assert (scenario.settings.name, scenario.corridor.length_m.tolist()) == ("Three links", [1250.5, 300, 300])
    support.roadfuse("report", "road", draw=True)
    assert "loop-2" in (work / "road" / "report.html").read_text()


def test_a_stored_filter_goes_on_and_remembers_its_liar():
    with walk_filter(Walk(), roadfuse.Trust([roadfuse.Broad(50)]), particles=64) as live:
        live.load(STORED / "state.arrow")
        update = live.step(meter(1.0, 1.0))
    assert update.time_s == 3 and update.verdicts["meter"].accepted.tolist() == [True, False]


def test_a_finished_estimate_is_reported_left_alone_by_resume_and_replaced_on_request(work):
    support.roadfuse("report", "estimate", "--csv", draw=True)
    assert "Held out" in (work / "estimate" / "report.html").read_text()
    support.roadfuse(*ESTIMATE, "--holdout", "stations=S1", "--forecast", 1, "--resume", "--out", "estimate")
    assert_same(table("estimate", "estimate"), table(WORK / "estimate", "estimate"))
    support.roadfuse(*ESTIMATE, "--overwrite", "--out", "estimate")
    assert not (work / "estimate" / "holdout.parquet").exists()


def test_a_derived_scenario_is_taken_back(work):
    support.roadfuse(*ESTIMATE, "estimate/scenario.toml", "--out", "again")
    assert summary("again")["settings"]["drift"]["density_sd"] == 0.3
    assert np.median(table("again", "estimate")["speed_m_s"]) == pytest.approx(27, abs=1)


def test_an_interrupted_estimate_goes_on_from_its_checkpoint(work):
    with (work / "estimate-stopped" / "progress" / "estimate-000000.arrow").open("rb") as file:
        before = pa.ipc.open_stream(file).read_all()
    assert "from update 6 of 20" in support.roadfuse(*ESTIMATE, "--resume", "--out", "estimate-stopped")
    estimate = table("estimate-stopped", "estimate")
    assert_same(estimate[: len(before)].select(before.column_names), before)
    assert len(estimate) == 20 * 5 and np.median(estimate["speed_m_s"][len(before) :]) == pytest.approx(27, abs=1)


def test_an_interrupted_run_goes_on_from_its_checkpoint(work):
    run = ("run", "road", *SMALL, "--gate", "trust", "--set", "time.duration_s=3600")
    assert "from update 6 of 60" in support.roadfuse(*run, "--resume", "--out", "run-stopped")
    support.roadfuse(*run, "--out", "whole")
    assert summary("run-stopped")["mape_pct"] == pytest.approx(summary("whole")["mape_pct"], rel=0.2)


def test_an_interrupted_sweep_does_only_the_rest(work):
    sweep = ("sweep", "road", *SMALL, "--gate", "none,fisher", "--seed", "0,1")
    assert "with 2 of 4 runs" in support.roadfuse(*sweep, "--resume", "--out", "sweep-stopped")
    support.roadfuse(*sweep, "--out", "whole")
    resumed, whole = (table(name, "results")["mape_pct"].to_pylist() for name in ("sweep-stopped", "whole"))
    assert resumed == pytest.approx(whole, rel=0.05)


def test_a_live_filter_on_a_derived_scenario_goes_on_and_remembers_its_liar(work):
    scenario = roadfuse.load_scenario("estimate", {"filter.gate": "trust"})
    with roadfuse.Filter.for_scenario(scenario, engine="inline") as live:
        live.load("live.arrow")
        update = live.step({"probe": roadfuse.Reports(["honest", "liar"], 2, [27.0, 27.0])})
    assert update.time_s == 270 and update.verdicts["probe"].accepted.tolist() == [True, False]
    assert update.quantiles["speed_m_s"][2, 2] == pytest.approx(27, abs=1.5)


def test_an_estimate_goes_on_though_its_file_is_now_read_otherwise_but_not_with_another_file(work):
    """Format 1 took a speed of zero as measured."""
    resume = ("estimate", "--direction", "increasing", *SMALL, "--resume", "--out", "zero-speed-stopped", "--loops")
    (work / "other.csv").write_text((work / "zero-speed.csv").read_text().replace(",4", ",3").replace(",27.", ",25."))
    assert "has changed" in support.roadfuse(*resume, "other.csv", code=2)
    assert "from update 5 of 40" in support.roadfuse(*resume, "zero-speed.csv")

"""Files as format version 2 wrote them. Every release must open them, so never write them again."""

import csv
import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import roadfuse
from tests import support
from tests.support import COMMAND, assert_same, summary, table

STORED = Path(__file__).with_name("format2")
SMALL = ("--engine", "inline", "--particles", 64)
ESTIMATE = ("estimate", "--loops", "loops.csv", "--probes", "probes.csv", *SMALL)


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


def test_results_open_are_reported_and_are_left_alone_by_resume():
    assert len(roadfuse.load_result("estimate").hindsight) == len(table("estimate", "estimate")) > 0
    support.roadfuse("report", "estimate", "--csv", draw=True)
    assert "Held out" in Path("estimate/report.html").read_text()
    support.roadfuse(*ESTIMATE, "--holdout", "stations=S1", "--forecast", 1, "--resume", "--out", "estimate")
    assert_same(table("estimate", "estimate"), table(STORED / "estimate", "estimate"))


def test_a_derived_scenario_is_taken_back():
    support.roadfuse(*ESTIMATE, "estimate", "--out", "again")
    assert np.median(table("again", "estimate")["speed_m_s"]) == pytest.approx(27, abs=1)


def test_an_interrupted_estimate_goes_on_from_its_checkpoint():
    with open("estimate-stopped/progress/estimate-000000.arrow", "rb") as file:
        before = pa.ipc.open_stream(file).read_all()
    assert "filter.seed" in support.roadfuse(*ESTIMATE, "--seed", 1, "--resume", "--out", "estimate-stopped", code=2)
    assert "from update 6 of 20" in support.roadfuse(*ESTIMATE, "--resume", "--out", "estimate-stopped")
    estimate = table("estimate-stopped", "estimate")
    assert_same(estimate[: len(before)].select(before.column_names), before)
    assert np.median(estimate["speed_m_s"][len(before) :]) == pytest.approx(27, abs=1)


def test_an_interrupted_run_goes_on_from_its_checkpoint():
    assert "from update 6 of 20" in support.roadfuse("run", "road", *SMALL, "--resume", "--out", "run-stopped")
    support.roadfuse("run", "road", *SMALL, "--out", "whole")
    assert summary("run-stopped")["mape_pct"] == pytest.approx(summary("whole")["mape_pct"], rel=0.2)
    assert summary("run-stopped")["reports"] == summary("whole")["reports"]


def test_an_interrupted_sweep_does_only_the_rest():
    sweep = ("sweep", "road", *SMALL, "--gate", "none,fisher", "--seed", "0,1")
    assert "with 3 of 4 runs" in support.roadfuse(*sweep, "--resume", "--out", "sweep-stopped")
    support.roadfuse(*sweep, "--out", "whole")
    resumed, whole = (table(name, "results")["mape_pct"].to_pylist() for name in ("sweep-stopped", "whole"))
    assert resumed == pytest.approx(whole, rel=0.05)


def test_an_interrupted_estimate_of_each_day_does_only_the_rest():
    each = ("estimate", "--loops", "days.csv", "--direction", "increasing", "--interval", 300, *SMALL, "--each", "day")
    assert "with 1 of 2 runs" in support.roadfuse(*each, "--resume", "--out", "each-stopped")
    assert table("each-stopped", "runs")["error"].to_pylist() == [None, None]
    assert_same(*(table(Path(at, "each-stopped", "2024-03-11"), "estimate") for at in (".", STORED)))


def test_a_live_filter_goes_on_and_remembers_its_liar():
    with roadfuse.Filter.for_scenario(roadfuse.load_scenario("estimate"), engine="inline") as live:
        live.load("live.arrow")
        update = live.step({"probe": roadfuse.Reports(["honest", "liar"], 12, [27.0, 27.0])})
    assert update.time_s == 270 and update.verdicts["probe"].accepted.tolist() == [True, False]
    assert update.quantiles["speed_m_s"][2, 12] == pytest.approx(27, abs=1.5)


def test_a_killed_follower_goes_on():
    rows = [row for name in ("loops", "probes") for row in csv.DictReader(Path(f"{name}.csv").read_text().splitlines())]
    feed = "".join(f"{json.dumps(row)}\n" for row in sorted(rows, key=lambda r: float(r.get("time_s") or r["end_s"])))
    command = [COMMAND, "follow", "estimate", "--resume", "--out", "follow"]
    done = subprocess.run(command, input=feed, capture_output=True, text=True)
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert "Going on after 7 intervals" in done.stderr and (lines[0]["time_s"], lines[-1]["time_s"]) == (240, 600)
    assert np.median([line["speed_m_s"] for line in lines]) == pytest.approx(27, abs=1)

"""What holds for the stored files of every format version: results open whole, and unfinished work goes on."""

import tomllib
from pathlib import Path

import numpy as np
import pytest

import roadfuse
from tests import support
from tests.released.stored import ESTIMATE, FOLDERS, SMALL, copy_and_enter, feed_of, resume
from tests.support import assert_same, summary, table

SINCE_FORMAT_2 = pytest.mark.parametrize("version", [2, 3], indirect=True)


@pytest.fixture(params=FOLDERS, ids="format {}".format)
def version(request, tmp_path, monkeypatch):
    copy_and_enter(request.param, tmp_path, monkeypatch)
    return request.param


def holds(loaded, stored):
    """Whether every stored key has its value. A later release may have more keys."""
    if isinstance(stored, dict):
        return all(key in loaded and holds(loaded[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(loaded) == len(stored) and all(map(holds, loaded, stored))
    return loaded == stored


def test_every_scenario_opens_with_all_its_keys_and_links(version):
    paths = list(Path().rglob("scenario.toml"))
    for path in paths:
        scenario, stored = roadfuse.load_scenario(path), tomllib.loads(path.read_text())
        assert stored.pop("format_version") == version
        assert holds(scenario.settings.model_dump(mode="json"), stored), path
        assert scenario.corridor.links == len(path.with_name("links.csv").read_text().splitlines()) - 1
    assert len(paths) > 1


def test_every_result_opens_with_all_its_tables_and_its_summary(version):
    folders = [path.parent for path in Path().rglob("summary.json")]
    for folder in folders:
        result = roadfuse.load_result(folder)
        for path in folder.glob("*.parquet"):
            stored, loaded = table(folder, path.stem), result.tables[path.stem]
            assert len(loaded) == len(stored), path
            assert repr(loaded.select(stored.column_names).to_pydict()) == repr(stored.to_pydict()), path
        assert holds(result.summary, summary(folder)), folder
    assert len(folders) > 1


def test_a_finished_estimate_is_reported_left_alone_by_resume_and_replaced_on_request(version):
    support.roadfuse("report", "estimate", "--csv", draw=True)
    assert "Held out" in Path("estimate/report.html").read_text()
    support.roadfuse(*ESTIMATE, "--holdout", "stations=S1", "--forecast", 1, "--resume", "--out", "estimate")
    assert_same(table("estimate", "estimate"), table(FOLDERS[version] / "estimate", "estimate"))
    support.roadfuse(*ESTIMATE, "--overwrite", "--out", "estimate")
    assert not Path("estimate/holdout.parquet").exists()


def test_a_derived_scenario_is_taken_back(version):
    support.roadfuse(*ESTIMATE, "estimate/scenario.toml", "--out", "again")
    assert holds(summary("again")["settings"]["drift"], summary("estimate")["settings"]["drift"])
    assert np.median(table("again", "estimate")["speed_m_s"]) == pytest.approx(27, abs=1)


def test_an_interrupted_estimate_goes_on_from_its_checkpoint_but_not_with_another_seed(version):
    assert "filter.seed" in support.roadfuse(*ESTIMATE, "--seed", 1, "--resume", "--out", "estimate-stopped", code=2)
    later = resume(*ESTIMATE, out="estimate-stopped")
    assert later["time_s"][-1].as_py() == 600 and np.median(later["speed_m_s"]) == pytest.approx(27, abs=1)


def test_an_interrupted_simulation_with_trust_goes_on_from_its_checkpoint(version):
    run = ("run", "road", *SMALL)
    if version == 1:
        run += ("--gate", "trust", "--set", "time.duration_s=3600")
    resume(*run, out="run-stopped")
    support.roadfuse(*run, "--out", "whole")
    resumed, whole = summary("run-stopped"), summary("whole")
    assert resumed["mape_pct"] == pytest.approx(whole["mape_pct"], rel=0.2)
    assert version == 1 or resumed["reports"] == whole["reports"]


def test_an_interrupted_sweep_does_only_the_rest(version):
    sweep = ("sweep", "road", *SMALL, "--gate", "none,fisher", "--seed", "0,1")
    left = 4 - len(list(Path("sweep-stopped/progress").glob("run-*.json")))
    assert f"with {left} of 4 runs" in support.roadfuse(*sweep, "--resume", "--out", "sweep-stopped")
    support.roadfuse(*sweep, "--out", "whole")
    resumed, whole = (table(name, "results")["mape_pct"].to_pylist() for name in ("sweep-stopped", "whole"))
    assert resumed == pytest.approx(whole, rel=0.05)


@SINCE_FORMAT_2
def test_an_interrupted_estimate_of_each_day_does_only_the_rest(version):
    each = ("estimate", "--loops", "days.csv", "--direction", "increasing", "--interval", 300, *SMALL, "--each", "day")
    assert "with 1 of 2 runs" in support.roadfuse(*each, "--resume", "--out", "each-stopped")
    assert table("each-stopped", "runs")["error"].to_pylist() == [None, None]
    assert_same(*(table(Path(at, "each-stopped", "2024-03-11"), "estimate") for at in (".", FOLDERS[version])))


def test_a_live_filter_goes_on_and_remembers_its_liar(version):
    link, keys = (2, {"filter.gate": "trust"}) if version == 1 else (12, {})
    with roadfuse.Filter.for_scenario(roadfuse.load_scenario("estimate", keys), engine="inline") as live:
        live.load("live.arrow")
        update = live.step({"probe": roadfuse.Reports(["honest", "liar"], link, [27.0, 27.0])})
    assert update.time_s == 270 and update.verdicts["probe"].accepted.tolist() == [True, False]
    assert update.quantiles["speed_m_s"][2, link] == pytest.approx(27, abs=1.5)


@SINCE_FORMAT_2
def test_a_killed_follower_goes_on(version):
    lines, said = support.follow(feed_of("loops.csv", "probes.csv"), "estimate", "--resume", "--out", "follow")
    assert "Going on after 7 intervals" in said and (lines[0]["time_s"], lines[-1]["time_s"]) == (240, 600)
    assert np.median([line["speed_m_s"] for line in lines]) == pytest.approx(27, abs=1)

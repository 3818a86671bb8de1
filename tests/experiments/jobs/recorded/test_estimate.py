import csv
from unittest import mock

import numpy as np
import pyarrow.compute as pc
import pytest

from roadfuse.experiments import pipeline
from roadfuse.experiments.jobs.recorded import derive
from tests.support import assert_same, roadfuse, summary, table

ESTIMATE = ("estimate", "--engine", "inline", "--particles", 128)
NAMES = ("<script>document.title='x'</script>", "=1+1", "$x^$")


@pytest.fixture(scope="module")
def sample(tmp_path_factory):
    roadfuse("init", folder := tmp_path_factory.mktemp("sample"), "--sample")
    loops = (folder / "loops.csv").read_text()
    for number, name in enumerate(NAMES, 1):
        loops = loops.replace(f"S{number}", name)
    (folder / "loops.csv").write_text(loops)
    return folder


@pytest.fixture(scope="module")
def done(sample):
    files = ("--loops", sample / "loops.csv", "--probes", sample / "probes.csv")
    roadfuse(
        *ESTIMATE,
        *files,
        "--holdout",
        0.2,
        "--holdout",
        "stations=S5",
        "--forecast",
        10,
        "--csv",
        "--out",
        sample / "out",
    )
    return sample / "out"


def test_held_out_sensors_are_scored_and_never_fed(sample, done, tmp_path):
    held, fed = (set(table(done, name)["sensor"].to_pylist()) for name in ("holdout", "decisions"))
    assert "S5" in held and len(held) > 10 and not held & fed
    errors = {(each["kind"], each["quantity"]): each["mean_absolute_error"] for each in summary(done)["holdout"]}
    files, unfed = (
        ("--loops", sample / "loops.csv", "--probes", sample / "probes.csv"),
        ("--set", "filter.feed=nothing"),
    )
    roadfuse(*ESTIMATE, *files, *unfed, "--holdout", 0.2, "--holdout", "stations=S5", "--out", tmp_path)
    for each in summary(tmp_path)["holdout"]:
        key = each["kind"], each["quantity"]
        assert errors[key] < 0.8 * each["mean_absolute_error"], key


def test_the_forecast_follows_the_estimate_and_is_less_sure(done):
    estimate, forecast = table(done, "estimate"), table(done, "forecast")
    assert pc.min_max(forecast["time_s"]).as_py() == {
        "min": estimate["time_s"][-1].as_py() + 30,
        "max": estimate["time_s"][-1].as_py() + 600,
    }
    width = (forecast["speed_m_s_p95"].to_numpy() - forecast["speed_m_s_p05"].to_numpy()).reshape(20, -1).mean(axis=1)
    assert width[-1] > width[0]


def test_csv_keeps_names_as_text(done):
    with (done / "sensors.csv").open(encoding="utf-8-sig") as file:
        assert {NAMES[0], "'=1+1"} <= {row["sensor"] for row in csv.DictReader(file)}


def test_the_derived_scenario_passed_back_gives_the_same(sample, tmp_path):
    for name, scenario in (("derived", ()), ("again", (tmp_path / "derived",))):
        roadfuse(*ESTIMATE, *scenario, "--probes", sample / "probes.csv", "--out", tmp_path / name)
    assert_same(table(tmp_path / "derived", "estimate"), table(tmp_path / "again", "estimate"))
    resumed = ("--probes", sample / "probes.csv", "--until", "07:30", "--resume", "--out", tmp_path / "again")
    assert "inputs.until was None" in roadfuse(*ESTIMATE, tmp_path / "derived", *resumed, code=2)


def test_a_steady_road_has_its_closed_form_travel_time_whichever_way_it_runs(tmp_path):
    rows = [f"{km},2024-05-01 08:{minute:02},{25},{3600}" for km in (10, 11, 12, 13) for minute in range(40)]
    (tmp_path / "loops.csv").write_text("\n".join(["km,start,speed_m_s,flow_veh_h", *rows]))
    roadfuse(
        *ESTIMATE,
        "--loops",
        tmp_path / "loops.csv",
        "--direction",
        "decreasing",
        "--timezone",
        "Europe/Paris",
        "--out",
        tmp_path / "out",
    )
    estimate = table(tmp_path / "out", "estimate")
    assert (
        estimate["position_m"][0].as_py() > 12_900
        and str(estimate["timestamp"][0].as_py()) == "2024-05-01 08:00:30+02:00"
    )
    assert summary(tmp_path / "out")["travel_time_s_median"] == pytest.approx(3200 / 25, rel=0.1)
    assert np.median(estimate["density_veh_km"]) == pytest.approx(40, rel=0.15)


def test_mobile_century_is_read_only_with_its_true_unit_and_beats_a_constant(data, tmp_path):
    folder = data / "mobile-century"
    files = (
        "--loops",
        folder / "loop.csv",
        "--loop-columns",
        "position=location:m",
        "--probes",
        folder / "gps.csv",
        "--out",
        tmp_path,
    )
    for speed in ("speed_mph", "speed:m/s"):
        assert "positions show" in roadfuse(
            *ESTIMATE, *files, "--probe-columns", f"time=time,position=pos:m,speed={speed}", code=2
        )
    roadfuse(*ESTIMATE[:3], *files, "--probe-columns", "time=time,position=pos:m,speed=speed_mph:m/s", "--holdout", 0.5)
    found = summary(tmp_path)
    held = table(tmp_path, "holdout")["value"].to_numpy()
    assert found["holdout"][0]["mean_absolute_error"] < 2.5 < np.abs(held - np.median(held)).mean() / 2
    assert found["rejected_pct"] < 3


def test_a_held_out_device_leaves_no_trace_in_the_scenario(sample, tmp_path):
    (tmp_path / "far.csv").write_text("device,time_s,position_m,speed_m_s\nfar,26000,15000,30\nfar,26010,15300,30\n")
    files = ("--probes", sample / "probes.csv")
    roadfuse(
        *ESTIMATE, *files, "--probes", tmp_path / "far.csv", "--holdout", "devices=far", "--out", tmp_path / "held"
    )
    roadfuse(*ESTIMATE, *files, "--out", tmp_path / "never")
    assert_same(table(tmp_path / "held", "estimate"), table(tmp_path / "never", "estimate"))


def test_a_resumed_estimate_keeps_its_scenario_though_another_would_now_be_derived(sample, tmp_path, monkeypatch):
    command = (*ESTIMATE, "--loops", sample / "loops.csv", "--checkpoint-every", 5, "--out")
    roadfuse(*command, tmp_path / "whole")
    with mock.patch.object(pipeline, "_store", side_effect=KeyboardInterrupt):
        roadfuse(*command, tmp_path / "stopped", code=130)
    monkeypatch.setattr(derive, "_LINKS_AFTER", 5)
    assert "Going on" in roadfuse(*command, tmp_path / "stopped", "--resume")
    assert_same(table(tmp_path / "whole", "estimate"), table(tmp_path / "stopped", "estimate"))

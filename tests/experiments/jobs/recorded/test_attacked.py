"""`estimate` on files that hold a ghost jam, whose devices first drive honestly."""

import json
from unittest import mock

import numpy as np
import pyarrow.compute as pc
import pytest

from roadfuse.experiments import pipeline
from tests.sensors.files.files import table as text
from tests.support import assert_same, roadfuse, summary, table

ESTIMATE = ("estimate", "--engine", "inline", "--particles", 128, "--loops", "loops.csv", "--probes")


def trips(source, headway_s, slow_m_s):
    random, rows = np.random.default_rng(int(headway_s)), []
    for number, entry_s in enumerate(np.arange(0, 1500, headway_s)):
        position_m, second = 0.0, 0
        while position_m < 6000 and entry_s + second < 1800:
            speed = slow_m_s if 3400 < position_m < 4600 and entry_s + second > 400 else 28
            if second % 15 == 0:
                rows.append((source, f"<b>{number}", entry_s + second, position_m, round(random.normal(speed, 1), 1)))
            position_m, second = position_m + speed, second + 1
    return rows


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("attacked"), np.random.default_rng(0)
    loops = [
        (m, s, s + 60, m, 60 * random.poisson(60), random.normal(28, 0.5))
        for m in (0, 3000, 6000)
        for s in range(0, 1800, 60)
    ]
    (folder / "loops.csv").write_text(text("station,start_s,end_s,position_m,flow_veh_h,speed_m_s", loops))
    header, ghosts = "source,device,time_s,position_m,speed_m_s", trips("=bad", 7, 6)
    (folder / "both.csv").write_text(text(header, trips("good", 23, 28) + ghosts))
    (folder / "ghosts.csv").write_text(text(header, ghosts))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        (folder / "printed").write_text(roadfuse(*ESTIMATE, "both.csv", "--out", "both", "--csv", draw=True))
        yield folder


def attacked(folder, name):
    rows = table(folder, name)
    return rows.filter((np.abs(rows["position_m"].to_numpy() - 4000) < 500) & (rows["time_s"].to_numpy() > 600))


@pytest.mark.parametrize("name", ["estimate", "hindsight"])
def test_the_estimate_stays_with_the_loops_and_its_interval_covers_both_sides(folder, name):
    rows = attacked(folder / "both", name)
    assert np.abs(rows["speed_m_s"].to_numpy() - 28).mean() < 1 and np.mean(rows["contested"]) > 0.95
    assert np.median(rows["speed_m_s_p05"]) < 6.5 and np.median(rows["speed_m_s_p95"]) > 27.5


def test_the_contest_is_named_and_costs_honest_devices_nothing(folder):
    (row,) = table(folder / "both", "contests").to_pylist()
    assert (row["slow_m_s"], row["fast_m_s"]) == pytest.approx((6, 28), abs=1) and row["slow_sources"] == "=bad"
    assert (
        row["from_m"] < 3400 and row["to_m"] > 4600 and 400 <= row["start_s"] <= 500 and "good" in row["fast_sources"]
    )
    sources = {each["source"]: each for each in table(folder / "both", "sources").to_pylist()}
    assert sources["good"]["suspect_devices"] == 0 and sources["good"]["devices"] == 66
    page = (folder / "both" / "report.html").read_text()
    assert (
        "Devices contradicted each other" in page
        and "&lt;b&gt;" in page
        and not summary(folder / "both")["bottlenecks"]
    )


def test_with_no_honest_device_the_jam_is_believed_but_said_to_rest_on_one_source(folder):
    printed = roadfuse(*ESTIMATE, "ghosts.csv", "--out", "ghosts")
    assert np.median(attacked(folder / "ghosts", "estimate")["speed_m_s"]) < 10
    assert "rests on the source =bad alone" in printed and "unconfirmed" not in printed


@pytest.mark.parametrize(("trusted", "speed_m_s"), [("good", 28), ("=bad", 6)])
def test_a_trusted_source_settles_a_contest_that_the_loops_cannot_see(folder, trusted, speed_m_s):
    """No loop is within 400 m of the jam. With no source trusted, the estimate is the loops' 28 m/s."""
    out = folder / f"trusting {trusted}"
    roadfuse(*ESTIMATE, "both.csv", "--set", f'probes.trusted_sources=["{trusted}"]', "--out", out)
    for name in ("reference", "estimate", "hindsight"):
        assert np.median(attacked(out, name)["speed_m_s"]) == pytest.approx(speed_m_s, abs=2), name


def test_other_shards_and_a_stop_give_the_same_bits(folder):
    command = (*ESTIMATE, "both.csv", "--checkpoint-every", 25, "--out", "stopped")
    with mock.patch.object(pipeline, "_store", side_effect=KeyboardInterrupt):
        roadfuse(*command, code=130)
    assert "Going on from update 50" in roadfuse(*command, "--resume", "--shards", 2)
    for name in ("estimate", "hindsight", "decisions", "contests"):
        assert_same(table(folder / "both", name), table(folder / "stopped", name))


def test_follow_publishes_the_same_contest(folder):
    (folder / "feed").mkdir()
    for name in ("loops.csv", "both.csv"):
        (folder / "feed" / name).write_text((folder / name).read_text())
    printed = roadfuse("follow", "both", "--watch", "feed", "--idle", 1, "--late", 3600, "--out", "live")
    lines = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
    for name in ("contested", "speed_m_s"):
        assert [each for line in lines for each in line[name]] == table(folder / "both", "estimate")[name].to_pylist()


def test_a_queue_that_few_devices_claim_is_unconfirmed_and_its_interval_covers_the_loops(folder):
    (folder / "few.csv").write_text(text("source,device,time_s,position_m,speed_m_s", trips("a", 240, 6)))
    roadfuse(*ESTIMATE, "few.csv", "--out", "few")
    rows = attacked(folder / "few", "estimate")
    queued = rows.filter(rows["speed_m_s"].to_numpy() < 12)
    early, late = (queued.filter(pc.field("time_s") == end(queued["time_s"])) for end in (np.min, np.max))
    assert np.all(early["unconfirmed"]) and np.min(early["speed_m_s_p95"]) > 27
    assert not np.any(late["unconfirmed"]) and np.max(late["speed_m_s_p95"]) < 27


def test_two_speeds_that_a_loops_own_lanes_show_are_reported_as_lanes(folder):
    random = np.random.default_rng(0)
    rows = [
        (
            m,
            lane,
            s,
            s + 60,
            m,
            60 * random.poisson(20),
            random.normal(6 if lane > 1 and m == 4000 and s > 400 else 28, 0.5),
        )
        for m in (0, 4000, 6000)
        for lane in (1, 2, 3)
        for s in range(0, 1800, 60)
    ]
    (folder / "lanes.csv").write_text(text("station,lane,start_s,end_s,position_m,flow_veh_h,speed_m_s", rows))
    printed = roadfuse(*ESTIMATE[:-2], "lanes.csv", "--probes", "both.csv", "--out", "lanes")
    assert "Lanes moved at two speeds" in printed and "contradicted" not in printed
    assert [table(folder / name, "contests")["lanes_at"][0].as_py() for name in ("lanes", "both")] == ["4000", ""]


def test_false_fixes_neither_raise_a_question_nor_stretch_the_road_or_the_span(folder):
    honest = trips("good", 100, 28)
    wrong_unit = [(*row[:4], 3.6 * row[4]) for row in trips("bad", 4, 28)]
    far = [("far", name, time_s, at_m + 14_000, speed) for _, name, time_s, at_m, speed in trips("", 30, 28)]
    late = [("late", name, time_s + 9000, at_m, speed) for _, name, time_s, at_m, speed in trips("", 30, 28)]
    header = "source,device,time_s,position_m,speed_m_s"
    (folder / "false.csv").write_text(text(header, honest + wrong_unit + far + late))
    printed = roadfuse(*ESTIMATE, "false.csv", "--out", "false")
    rows = table(folder / "false", "estimate")
    assert np.max(rows["position_m"]) < 6500 and np.max(rows["time_s"]) <= 1800
    assert "far beyond the stations" in printed and "long before or after" in printed
    (folder / "unit.csv").write_text(text(header, wrong_unit))
    assert "times the speed" in roadfuse(*ESTIMATE, "unit.csv", "--out", "unit", code=2)

import datetime
import io
import itertools
import json
import re
import shutil
import sys
import zoneinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyarrow import csv

import roadfuse as rf
from benchmarks import day_sets, learning
from roadfuse.experiments.jobs.learned.past_days import read_days
from roadfuse.experiments.report import answers
from roadfuse.experiments.scenario.filters import live_setup
from roadfuse.experiments.storage.parquet import column
from roadfuse.sensors.files.formats.rows import Hints
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.log import ReadLog
from tests.experiments.jobs.learned import made_up
from tests.experiments.jobs.learned.made_up import DAY_S, MONDAY_S, day
from tests.support import assert_same, follow, roadfuse, summary, table

INLINE = ("--engine", "inline", "--direction", "increasing")
QUICK = {"engine": "inline", "particles": 64}
MORNING = (5, 10)


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    folder = tmp_path_factory.mktemp("past")
    for number in range(10):
        csv.write_csv(day(number), folder / f"day{number}.csv")
    csv.write_csv(made_up.ramps(*range(10)), folder / "ramps.txt")
    return folder


@pytest.fixture(scope="module")
def road(past):
    files = "--loops", past / "day*.csv", "--ramps", past / "ramps.txt"
    roadfuse("learn", *files, *INLINE, "--out", past / "road", draw=True)
    return past / "road"


@pytest.fixture(scope="module")
def morning(road):
    csv.write_csv(day(10, hours=MORNING), loops := road.parent / "morning.csv")
    flags = "--ahead", "15,60", "--particles", 64, "--out", road.parent / "morning"
    roadfuse("estimate", road / "scenario.toml", "--loops", loops, *INLINE, *flags, draw=True)
    return road.parent / "morning"


def errors(result, ahead_s, size, station=None):
    """Of the forecast, and of the last reading held, against the closed form."""
    rows = result.filter(pc.field("ahead_s") == ahead_s)
    rows = rows.filter(pc.field("station") == station) if station else rows
    hour, position_m = (column(rows, "time_s") - 150) % DAY_S / 3600, column(rows, "position_m")
    then, now = (made_up.speed_at(position_m, hour + lead_s / 3600, size) for lead_s in (ahead_s, 0))
    return np.abs(column(rows, "speed_m_s") - then).mean(), np.abs(now - then).mean()


def test_it_finds_the_holiday_the_fault_the_ramp_and_the_bottleneck(road):
    found, scenario = summary(road), rf.load_scenario(road)
    assert found["set_aside"] == {"2024-03-06": "unusual traffic"}
    assert [(row["station"], row["fault"], row["since"]) for row in found["faults"]] == [("S6", "stuck", "2024-03-11")]
    (queue,) = found["recurring"]
    assert not queue["weekend"] and abs(queue["position_m"] - 4400) < 400 and queue["share_of_days"] == 1
    (ramp,) = scenario.settings.ramps
    assert abs(scenario.position_m(scenario.corridor.edges_m[ramp.link]) - made_up.RAMP_M) < 200
    assert np.median(scenario.road.demand[f"link_{ramp.link}"]) == pytest.approx(made_up.RAMP_VEH_H, rel=0.05)
    assert "Recurring bottlenecks" in (road / "report.html").read_text()
    assert len(rf.load_result(road).days) == 10


def test_the_simulated_weekday_has_the_queue_and_saturday_has_none(road):
    def peak_trip_s(start_s):
        keys = learning.NO_DATA | {"time.start_s": start_s + 5 * 3600, "time.duration_s": 5 * 3600}
        truth = rf.assimilate(rf.simulate(scenario := rf.load_scenario(road, keys)), engine="inline").truth
        speed = column(truth, "speed_m_s").reshape(-1, scenario.corridor.links)
        return (scenario.corridor.length_m / speed).sum(axis=1).max()

    along_m = np.linspace(0, 5800, 500)
    assert peak_trip_s(0) == pytest.approx(5800 * np.mean(1 / made_up.speed_at(along_m, 8, 1)), rel=0.25)
    assert peak_trip_s(5 * DAY_S) == pytest.approx(5800 / 30, rel=0.1)


def test_forecasts_beat_no_change_and_a_stuck_station_is_filled_in(morning):
    size, stations = np.random.default_rng(10).uniform(0.8, 1.2), table(morning, "station_estimates")
    for ahead_s in (900, 3600):
        ours, no_change = errors(stations, ahead_s, size)
        assert ours < 0.5 * no_change
    held = table(morning, "estimate").filter(column(table(morning, "estimate"), "time_s") % 300 == 0)
    held = held.append_column("ahead_s", pa.repeat(3600, len(held)))
    assert errors(table(morning, "ahead"), 3600, size)[0] < 0.5 * errors(held, 3600, size)[0]
    assert errors(stations, 0, size, made_up.STUCK)[0] < 1
    assert set(table(morning, "estimate").column_names) < set(table(morning, "ahead").column_names)
    assert table(morning, "bottlenecks")["recurring"].to_pylist() == [True]
    assert (morning / "figures" / "unusual.png").exists()


def test_a_forecast_uses_no_later_reading(road, morning):
    until_s = MONDAY_S + 10 * DAY_S + 7 * 3600
    early = rf.estimate(road, loops=road.parent / "morning.csv", until=until_s, ahead=[15, 60], **QUICK)
    for name in ("station_estimates", "ahead"):
        assert_same(early.tables[name], table(morning, name).filter(pc.field("time_s") <= until_s))


def test_a_queue_on_a_saturday_is_unusual_and_a_dead_station_in_it_is_filled_in(road):
    loops = day(12, size=1, hours=MORNING).filter(pc.field("station") != "S4")
    result = rf.estimate(road, loops=loops, ramps=made_up.ramps(12), **QUICK)
    assert result.bottlenecks["recurring"].to_pylist() == [False]
    assert result.summary["against_usual"]["worst"]["usual"] > 28
    usual_error = np.mean(30 - made_up.speed_at(3200, np.arange(5, 10, 0.1), 1))
    assert errors(result.station_estimates, 0, 1, "S4")[0] < 0.25 * usual_error
    counts = result.decisions.filter(pc.field("sensor") == "R1")
    assert len(counts) == 60 and np.mean(column(counts, "accepted")) > 0.9


def test_follow_forecasts_as_estimate_does_across_a_restart(road, morning, tmp_path, monkeypatch):
    rows, lines = day(10, hours=MORNING).sort_by("end_s").to_pylist()[:192], []
    for part in (rows[:96], rows[96:]):
        (tmp_path / "feed").write_text("".join(json.dumps(row) + "\n" for row in part))
        with (tmp_path / "feed").open("rb") as feed:
            monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(feed))
            printed = roadfuse(
                "follow", road, "--ahead", "15,60", "--particles", 64, "--out", tmp_path / "live", "--resume"
            )
        lines += [json.loads(line) for line in printed.splitlines() if '"ahead"' in line]
    assert len(lines) == 24
    for key, name in (("station_estimates",) * 2, ("ahead",) * 2):
        stored = table(morning, name).filter(
            (pc.field("time_s") == lines[-1]["time_s"]) & (pc.field("ahead_s") == 3600)
        )
        assert lines[-1][key][-1]["speed_m_s"] == pytest.approx(column(stored, "speed_m_s"), rel=1e-6)


def with_stations(loops, changes):
    """`changes` has a new name and position for some stations."""
    rows = loops.sort_by("end_s").to_pylist()
    return [row | dict(zip(("station", "position_m"), changes.get(row["station"], ()), strict=False)) for row in rows]


def test_stations_with_new_names_are_found_by_place(road, morning, tmp_path):
    """Two have swapped their names."""
    names = {f"S{at}": [f"VDS-{at}"] for at in range(2, 8)} | {"S0": ["S1"], "S1": ["S0"]}
    rows = with_stations(day(10, hours=MORNING), names)
    result = rf.estimate(road, loops=pa.Table.from_pylist(rows), ahead=[15, 60], **QUICK)
    expected = table(morning, "station_estimates")
    assert column(result.station_estimates, "speed_m_s") == pytest.approx(column(expected, "speed_m_s"), abs=1e-3)
    lines, said = follow(rows[:192], road, "--particles", 64, "--out", tmp_path)
    now = expected.filter((pc.field("time_s") == lines[-1]["time_s"]) & (pc.field("ahead_s") == 0))
    assert lines[-1]["station_estimates"][0]["speed_m_s"] == pytest.approx(column(now, "speed_m_s"), abs=1e-3)
    for told in (said, " ".join(result.summary["notes"])):
        assert "VDS-2 as S2" in told and "S0 as S1" in told


def test_stations_that_are_unknown_or_have_moved_are_named(road, tmp_path):
    loops = day(12, size=1, hours=(7.5, 8))
    rows = with_stations(loops, {"S1": ["S1", 900.0], "S2": ["new", 2000.0], "S7": ["S7", 2800.0]})
    result = rf.estimate(road, loops=pa.Table.from_pylist(rows), **QUICK)
    lines, said = follow(rows, road, "--particles", 64, "--out", tmp_path)
    for told in (said, " ".join(result.summary["notes"])):
        assert re.search(r"a little[^.]*S1 by 100 m", told) and re.search(r"far[^.]*S7 by 2,800 m", told)
        assert re.search(r"unknown[^.]*\(new\)", told)
    assert set(column(result.sensors, "sensor")) >= {"S1", "new", "S7 (moved)"}
    assert lines[-1]["dropped"] == {"unusable": 12}
    elsewhere = with_stations(loops, {f"S{at}": [f"X{at}", 800.0 * at + 150] for at in range(8)})
    result = rf.estimate(road, loops=pa.Table.from_pylist(elsewhere), ahead=30, **QUICK)
    assert "against_usual" not in result.summary and "ahead" not in result.tables
    assert "None of the stations" in " ".join(result.summary["notes"])


def test_times_on_another_clock_than_the_past_days_are_noted(road, tmp_path):
    in_seconds = day(10, hours=(7, 7.25))
    stamps = {name: column(in_seconds, f"{name}_s").astype("M8[s]").astype(str) for name in ("start", "end")}
    local = pa.table(stamps | {name: in_seconds[name] for name in ("station", "position_m", "speed_m_s")})
    rf.load_scenario(road, {"reading.timezone": None}).save(tmp_path / "no zone")
    for number, (scenario, loops, zone, differs) in enumerate(
        [
            (tmp_path / "no zone", in_seconds, None, True),
            (tmp_path / "no zone", in_seconds, "Europe/Paris", False),
            (tmp_path / "no zone", local, None, False),
            (road, local, None, True),
        ]
    ):
        summary = rf.estimate(scenario, loops=loops, timezone=zone, **QUICK).summary
        notes, findings = summary["notes"], " ".join(answers.sentences(summary))
        assert ("not compared" in findings, "Against the usual day" in findings) == (differs, not differs)
        flags = "--particles", 64, "--out", tmp_path / str(number), *(["--timezone", zone] if zone else [])
        for told in (" ".join(notes), follow(loops.to_pylist(), scenario, *flags)[1]):
            assert ("clocks may differ" in told) == differs


@pytest.mark.parametrize("change_s", [1710061200, 1730620800])
def test_the_model_keeps_the_local_time_when_the_clocks_change(road, change_s):
    """Those of Denver in 2024, on a Sunday. The model starts on the Saturday, and runs into the Monday."""
    zone, start_s = zoneinfo.ZoneInfo("America/Denver"), change_s - 8 * 3600
    scenario = rf.load_scenario(road, {"reading.timezone": zone.key, "time.start_s": start_s})
    model = live_setup(scenario, None).dynamics
    for since_s in range(150, 40 * 3600, 1800):
        local = datetime.datetime.fromtimestamp(start_s + since_s, zone)
        row_s = DAY_S * (local.weekday() > 4) + 3600 * local.hour + 60 * (local.minute // 5 * 5)
        assert model.corridor.times_s[model.corridor.period_at(model.start_s + since_s)[0]] == row_s


@pytest.mark.parametrize("change_s", [1710061200, 1730620800])
def test_past_days_are_gathered_by_local_time_when_the_clocks_change(tmp_path, change_s):
    """Each reading's speed tells the local time at which it began."""
    zone, rows = zoneinfo.ZoneInfo("America/Denver"), []
    for start_s, at in itertools.product(range(change_s - DAY_S, change_s + DAY_S, 300), range(2)):
        local = datetime.datetime.fromtimestamp(start_s, zone)
        row = {"station": f"S{at}", "position_m": 800 * at, "start_s": start_s, "end_s": start_s + 300}
        rows.append(row | {"speed_m_s": 5 + local.hour + local.minute / 60})
    csv.write_csv(pa.Table.from_pylist(rows), tmp_path / "loops.csv")
    days = read_days(Inputs([tmp_path / "loops.csv"], hints=Hints(timezone=zone.key)), ReadLog())
    assert np.nanmax(np.abs(days.speed[..., 0] - 5 - np.arange(288) / 12)) < 1e-4


def test_files_by_day_by_station_and_whole_read_alike(past, tmp_path):
    whole = pa.concat_tables(map(day, range(10)))
    csv.write_csv(whole, tmp_path / "whole.csv")
    for name in ("S0", "S1"):
        csv.write_csv(whole.filter((pc.field("station") == "S0") == (name == "S0")), tmp_path / f"{name}.csv")
    ways = sorted(past.glob("day*.csv")), [tmp_path / "whole.csv"], sorted(tmp_path.glob("S*.csv"))
    first, *others = (read_days(Inputs(paths, direction=1), ReadLog()) for paths in ways)
    assert first.speed.shape == (10, 288, 8)
    assert all(np.array_equal(first.speed, each.speed) and np.array_equal(first.flow, each.flow) for each in others)


def test_one_day_of_speeds_alone_says_what_it_lacks(tmp_path):
    loops = day(0, hours=MORNING).drop_columns("flow_veh_h")
    rf.learn(loops=loops, out=tmp_path, engine="inline")
    said = (tmp_path / "scenario.toml").read_text()
    assert "only one past day" in said and "No station counted" in said and "no weekend day" in said
    result = rf.estimate(tmp_path, loops=day(1, hours=(6, 7)), ahead=30, **QUICK)
    assert any("only one past day" in note for note in result.summary["notes"])
    assert np.isfinite(column(result.ahead, "flow_veh_h") + column(result.ahead, "speed_m_s_p95")).all()


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("estimate", "--ahead", "15"), "needs past days"),
        (("estimate", "ROAD", "--ahead", "7"), "multiples"),
        (("estimate", "ROAD", "--ahead", "15,soon"), "--ahead"),
        (("estimate", "ROAD", "--ahead", "500"), "120"),
        (("estimate", "--ramps", "RAMPS"), "roadfuse learn --ramps"),
        (("learn", "--ramps", "LOOPS"), "which are on-ramps"),
    ],
)
def test_bad_requests_say_the_fix(road, tmp_path, arguments, said):
    paths = {"ROAD": road, "RAMPS": road.parent / "ramps.txt", "LOOPS": road.parent / "day0.csv"}
    arguments = [paths.get(each, each) for each in arguments]
    assert said in roadfuse(*arguments, "--loops", paths["LOOPS"], *INLINE, "--out", tmp_path, code=2)


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("predictors.json", '"right":[', '"right":[0,', "not as `roadfuse learn` wrote it"),
        ("usual.csv", "\n0,300,0,", "\n0,0,0,", "Give exactly one"),
        ("capacity.csv", "\n0,300,", "\n2,300,", "line 3: weekend"),
    ],
)
def test_a_damaged_table_is_named(road, tmp_path, name, old, new, said):
    shutil.copytree(road, copy := tmp_path / "road")
    (copy / name).write_text((road / name).read_text().replace(old, new, 1))
    with pytest.raises(rf.InputError, match=f"{name}.*{said}"):
        rf.load_scenario(copy)


def test_on_a_real_road_forecasts_beat_no_change_and_their_intervals_hold(data, tmp_path):
    (road,) = day_sets.roads_of("i15")
    learning.learned(road, tmp_path)
    loops = road.scored(road.loops).filter(pc.field("start_s") < road.scored_from_s + DAY_S)
    found = rf.estimate(tmp_path, loops=loops, ahead=30, interval=300, **QUICK).station_estimates
    middle, low, high = learning.station_grids(road, found, 1800)
    known = np.isfinite(middle + road.speed)
    no_change = np.abs(day_sets.shifted(road.speed, -6) - road.speed)[known].mean()
    assert np.abs(middle - road.speed)[known].mean() < 0.85 * no_change
    assert 0.83 < np.mean(((low <= road.speed) & (road.speed <= high))[known]) < 0.95

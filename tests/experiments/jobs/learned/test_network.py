"""Two roads that cross, learned together. North has twice the queue of East, and less traffic by night."""

import json
import sys
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import roadfuse as rf
from roadfuse.experiments.jobs.learned import predictors
from roadfuse.experiments.storage.parquet import column
from tests.experiments.jobs.learned import made_up
from tests.support import roadfuse

SIZES = {"1 E": 0.5, "2 N": 1.0}
QUICK = {"engine": "inline", "direction": "increasing"}


def days(numbers, **keys):
    parts = []
    for number, (road, size) in ((number, each) for number in numbers for each in SIZES.items()):
        table = made_up.day(number, size, stuck=False, **keys)
        along, flow = column(table, "position_m") - 5000, column(table, "flow_veh_h")
        x, y = (along, 0 * along) if road == "1 E" else (0 * along, along + 2000)
        table = table.drop_columns("flow_veh_h").append_column("flow_veh_h", [flow if size < 1 else flow**2 // 5300])
        parts.append(pa.table({**table.to_pydict(), "road": [road] * len(x), "x": x + 5e5, "y": y + 4e6}))
    return pa.concat_tables(parts)


def ramps(*numbers):
    table = made_up.ramps(*numbers)
    return table.append_column("road", pa.repeat("2 N", len(table)))


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    with mock.patch.object(predictors, "_EXAMPLES", 8000):
        return rf.learn(
            loops=days([0, 1, 3, 4]),
            ramps=ramps(0, 1, 3, 4),
            network="stations",
            out=tmp_path_factory.mktemp("net"),
            set={"noise.scale": 0.25},
            **QUICK,
        )


def test_joined_roads_still_carry_their_own_flows_and_queues(learned):
    assert rf.load_scenario(learned.folder).road_names == (*SIZES, "1 E to 2 N", "2 N to 1 E")
    (fit,) = learned.summary["fits"]
    assert fit["flows_met"] > 0.95 and fit["trips_met"] > 0.85
    queues = {row["road"]: row for row in learned.summary["recurring"]}
    assert [queues[road]["position_m"] for road in SIZES] == pytest.approx([4400, 4400], abs=500)
    assert queues["2 N"]["queue_m"] > 1.5 * queues["1 E"]["queue_m"]
    assert "of 2 N" in (page := (learned.folder / "report.html").read_text()) and "1 E to 2 N (link" in page


def test_each_road_has_its_own_forecast_and_its_dead_station_is_filled_in(learned):
    today = days([7], hours=(5, 8)).filter((pc.field("station") != "S3") | (pc.field("road") != "2 N"))
    result = rf.estimate(learned.folder, loops=today, ahead=60, particles=64, **QUICK)
    for road, size in SIZES.items():
        for table in (result.station_estimates, result.ahead):
            rows = table.filter((pc.field("road") == road) & (pc.field("ahead_s") == 3600))
            hour, at_m = column(rows, "time_s") % made_up.DAY_S / 3600, column(rows, "position_m")
            true, held, other = (
                made_up.speed_at(at_m, hour + later, each) for later, each in ((1, size), (0, size), (1, 1.5 - size))
            )
            assert np.abs(column(rows, "speed_m_s") - true).mean() < 0.6 * min(
                np.abs(held - true).mean(), np.abs(other - true).mean()
            )
    assert np.isfinite(column(result.ahead, "speed_m_s_p95")).all()


def test_a_live_feed_s_loops_are_each_on_their_own_road(learned, tmp_path):
    feed = days([7], hours=(7, 7.5)).sort_by("end_s").to_pylist()
    lines = "".join(json.dumps(row) + "\n" for row in feed)
    (tmp_path / "feed").write_text(lines)
    with (tmp_path / "feed").open() as stdin, mock.patch.object(sys, "stdin", stdin):
        roadfuse("follow", learned.folder, "--ahead", 15, "--particles", 64, "--out", tmp_path / "live")
    latest = json.loads((tmp_path / "live" / "latest.json").read_text())
    speed, on, at_m = (np.array(latest[name]) for name in ("speed_m_s", "road", "position_m"))
    for road, size in SIZES.items():
        true, other = (made_up.speed_at(at_m[on == road], 7.5, each) for each in (size, 1.5 - size))
        assert np.abs(speed[on == road] - true).mean() < np.abs(speed[on == road] - other).mean()


def test_an_imported_network_is_refused(tmp_path):
    with pytest.raises(rf.InputError, match="Give --network stations"):
        rf.learn(loops=days([0]), network="road.net.xml", out=tmp_path)


def test_a_ramp_s_counts_are_a_sensor_on_its_own_road(learned):
    (ramp,) = (scenario := rf.load_scenario(learned.folder)).settings.ramps
    assert scenario.road.links["road"][ramp.link] == "2 N"
    counts = ramps(7)
    too_many = counts.drop_columns("flow_veh_h").append_column("flow_veh_h", pc.multiply(counts["flow_veh_h"], 8))
    accepted = []
    for each in (counts, too_many):
        result = rf.estimate(learned.folder, loops=days([7], hours=(5, 6)), ramps=each, particles=64, **QUICK)
        own = result.decisions.filter(pc.field("sensor") == "R1")
        assert len(own) == 12 and set(own["road"].to_pylist()) == {"2 N"}
        accepted.append(np.mean(column(own, "accepted")))
    assert accepted[0] > 0.9 and accepted[1] < 0.5


def test_simulated_loops_stand_where_the_stations_do(learned):
    scenario = rf.load_scenario(learned.folder, {"time.duration_s": 600})
    stations = {scenario.link_at(each.position_m, each.road).item() for each in scenario.settings.stations}
    assert rf.simulate(scenario)[0]["loop"].site.tolist() == sorted(stations) and len(stations) == 16

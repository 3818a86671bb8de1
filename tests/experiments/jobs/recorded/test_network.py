import json
import sys

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyarrow import csv

import roadfuse as rf
from benchmarks import interchange
from roadfuse.experiments.jobs.recorded.derive import for_recorded_data
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.storage.parquet import column
from tests.support import SHORT, assert_same, roadfuse, summary, table

INLINE = ("--engine", "inline", "--particles", 64)
EDGES = [
    ('id=":j" function="internal"', 30, 5, "0,0 5,0"),
    ('id="a" from="-1" to="2" type="highway.motorway" name="=A7"', 30, 1000, "0,0 1000,0"),
    ('id="b" from="2" to="3" type="highway.motorway"', 30, 900, "1000,0 1900,0"),
    ('id="off" from="2" to="4" type="highway.motorway_link"', 15, 20, "1000,0 1010,-9"),
    ('id="on" from="4" to="3" type="highway.motorway_link"', 15, 900, "1010,-9 1900,0"),
    ('id="street" from="4" to="5" type="highway.primary"', 14, 90, "1010,-9 1010,-99"),
]
EDGE = '<edge {}><lane speed="{}" length="{}" shape="{}"/></edge>'
SUMO = f"<net>{''.join(EDGE.format(*each) for each in EDGES)}</net>"


def test_a_queue_spills_over_the_connector_and_the_results_say_so(tmp_path):
    interchange.scenario(tmp_path / "net")
    flags = "--gate", "trust", "--interval", 60, "--set", "time.duration_s=3600", *INLINE
    assert "spilling from A to B" in roadfuse("run", tmp_path / "net", *flags, "--out", tmp_path / "out")
    heads = {row["road"]: row for row in table(tmp_path / "out", "bottlenecks").to_pylist()}
    assert heads["A"]["position_m"] == pytest.approx(8000, abs=300) and heads["B"]["position_m"] == pytest.approx(
        5000, abs=300
    )
    on_b = table(tmp_path / "out", "estimate").filter(pc.field("road") == "B")
    assert np.unique(on_b["position_m"]) == pytest.approx(125 + 250 * np.arange(32))


def test_devices_follow_the_splits_and_an_attack_on_one_road_is_contested_there(tmp_path):
    attack = {
        "kind": "ghost_jam",
        "road": "B",
        "from_m": 6000,
        "to_m": 7500,
        "start_s": 900,
        "end_s": 1800,
        "ratio": 10,
    }
    keys = {"probes.mode": "trips", "probes.penetration": 0.2, "probes.fault_rate": 0, "time.duration_s": 1800}
    scenario = interchange.scenario(
        tmp_path, keys | {"attacks": [attack], "filter.gate": "trust", "filter.particles": 128}
    )
    result = rf.assimilate(rf.simulate(scenario), engine="inline")
    contest = result.contests.to_pylist()[0]
    assert contest["road"] == "B" and contest["from_m"] < 6200 and contest["to_m"] > 7300
    attacked = (pc.field("road") == "B") & (pc.field("position_m") > 6000) & (pc.field("time_s") > 1000)
    assert column(result.estimate.filter(attacked), "speed_m_s").mean() > 23
    fixes = result.decisions.filter(pc.field("kind") == "probe")
    turned, went_on = (
        len(fixes.filter(pc.field("link").isin(links))["sensor"].unique()) for links in ([80, 81], range(32, 48))
    )
    assert turned / (turned + went_on) == pytest.approx(interchange.SHARE, abs=0.1)


def test_a_route_is_timed_over_its_roads_and_a_feed_is_placed_on_them(tmp_path, monkeypatch):
    road = interchange.scenario(tmp_path).road
    route = {"name": "over", "roads": ["A", "A to B", "B"]}
    for_recorded_data(road, {"routes": [route]}).save(tmp_path / "real")
    rows = [
        {
            "device": f"d{at % 4}",
            "road": "b",
            "time_s": 10 * at,
            "position_m": 100 * (at // 4) + 30 * (at % 4),
            "speed_m_s": 2.5,
        }
        for at in range(24)
    ]
    trips = rf.estimate(tmp_path / "real", probes=pa.Table.from_pylist(rows), engine="inline", particles=64).travel_time
    assert trips["road"].unique().to_pylist() == ["A", "B", "A to B", "over"]
    assert rf.load_scenario(tmp_path / "real").route_links(route["roads"]).tolist() == [
        *range(32),
        80,
        81,
        *range(64, 80),
    ]
    with pytest.raises(rf.InputError, match="cannot reach A"):
        rf.load_scenario(tmp_path / "real", {"routes": [route | {"roads": ["B", "A"]}]})
    (tmp_path / "feed").write_text("".join(json.dumps(row) + "\n" for row in [*rows, rows[-1] | {"road": "C"}]))
    with (tmp_path / "feed").open() as feed:
        monkeypatch.setattr(sys, "stdin", feed)
        assert "1 unusable" in roadfuse("follow", tmp_path / "real", "--particles", 64, "--out", tmp_path / "live")
    latest = json.loads((tmp_path / "live" / "latest.json").read_text())
    assert latest["road"][49] == "B" and latest["speed_m_s"][49] < 8 < 15 < latest["speed_m_s"][1]


def test_one_road_written_as_a_network_gives_the_same_bits():
    plain = rf.load_scenario(None, SHORT)
    nodes, road = np.arange(plain.corridor.links + 1).astype(str), plain.road
    names = {"road": np.full(len(nodes) - 1, "only"), "from_node": nodes[:-1], "to_node": nodes[1:]}
    joined = rf.Scenario(plain.settings, Road(road.links | names, road.demand, road.splits))
    one, other = (rf.assimilate(rf.simulate(each), engine="inline").estimate for each in (plain, joined))
    assert_same(one, other.drop_columns("road"))


def test_crossing_roads_are_joined_from_their_stations_and_the_scenario_can_be_given_back(tmp_path):
    minute, at = map(np.ravel, np.meshgrid(np.arange(20), np.arange(7)))
    along, parts = 1000.0 * at, []
    for road, x, y, speed in (
        ("10 E", along, 0 * along, 28),
        ("10 W", 6000 - along, 0 * along + 40, 24),
        ("5 N", 0 * along + 3200, along - 3000, 10),
    ):
        readings = {"flow_veh_h": 4000 + 60 * (minute % 3), "speed_m_s": speed + 0.1 * (minute % 5)}
        place = {"station": at, "road": [road] * len(at), "position_m": along, "x": x + 5e5, "y": y + 4e6}
        parts.append(pa.table(place | {"start_s": 60 * minute, "end_s": 60 * minute + 60} | readings))
    csv.write_csv(pa.concat_tables(parts), loops := tmp_path / "loops.csv")
    roadfuse("estimate", "--loops", loops, "--network", "stations", *INLINE, "--out", first := tmp_path / "first")
    names = rf.load_scenario(first).road_names
    assert set(names[3:]) == {"10 E to 5 N", "10 W to 5 N", "5 N to 10 E", "5 N to 10 W"}
    last = table(first, "estimate").filter(pc.field("time_s") == 1200)
    speeds = [np.median(column(last.filter(pc.field("road") == name), "speed_m_s")) for name in names[:3]]
    assert speeds == pytest.approx([28, 24, 10], abs=1)
    assert summary(first)["loops"] == 21 and summary(first)["rejected_pct"] < 5
    roadfuse("estimate", first, "--loops", loops, *INLINE, "--out", tmp_path / "again")
    assert_same(table(first, "estimate"), table(tmp_path / "again", "estimate"))
    second, device = map(np.ravel, np.meshgrid(np.arange(0, 200, 10.0), np.arange(12)))
    east = device % 2 == 1
    fixes = {"device": device, "time_s": second + 30 * device, "speed_m_s": 25 + 0 * second, "y": 4e6 + 40 * ~east}
    fixes = pa.table(fixes | {"x": 5e5 + np.where(east, 500 + 25 * second, 5800 - 25 * second)})
    found = rf.estimate(first, loops=loops, probes=fixes, until=600, engine="inline", particles=64).decisions
    on_roads = {(row["sensor"], row["road"]) for row in found.filter(pc.field("kind") == "probe").to_pylist()}
    assert on_roads == {(str(number), "10 E" if number % 2 else "10 W") for number in range(12)}
    held = rf.estimate(first, loops=loops, holdout="stations=3 (5 N)", engine="inline", particles=64).holdout
    assert held["sensor"].unique().to_pylist() == ["3 (5 N)"]


def test_a_sumo_network_keeps_its_freeway_and_ramps(tmp_path):
    (tmp_path / "net.xml").write_text(SUMO)
    said = roadfuse("import", tmp_path / "net.xml", "--out", tmp_path / "net")
    assert "1 primary" in said and "lengthened" in said and "assumed" in said
    scenario = rf.load_scenario(tmp_path / "net")
    assert scenario.road_names == ("=A7", "ramp #1", "ramp #2")
    assert "'=A7,'-1" in (tmp_path / "net" / "links.csv").read_text()
    assert scenario.corridor.length_m[scenario.corridor.roads[0]].sum() == 1900
    assert len(scenario.corridor.sources) == 2  # the street parts the off-ramp from the on-ramp
    (tmp_path / "town.xml").write_text(SUMO.replace("motorway", "residential"))
    assert "Urban streets" in roadfuse("import", tmp_path / "town.xml", "--out", tmp_path / "town", code=2)


def test_the_public_networks_import_and_run(data, tmp_path):
    assert "read in ft" in roadfuse("import", data / "networks" / "interchange", "--out", tmp_path / "gmns")
    assert rf.load_scenario(tmp_path / "gmns").corridor.length_m[:4].sum() == pytest.approx(2973 * 0.3048, abs=1)
    roadfuse("import", data / "networks" / "alicante" / "freeway.net.xml.gz", "--out", tmp_path / "sumo")
    road = rf.load_scenario(tmp_path / "sumo").corridor
    assert sum(road.length_m[each].sum() for each in road.roads[:2]) > 90_000
    assert "flowed freely" in roadfuse("run", tmp_path / "sumo", *INLINE, "--out", tmp_path / "out")


@pytest.mark.parametrize(
    ("name", "old", "new", "said"),
    [
        ("links", "A,A 3,A 4", "A,A 9,A 4", "line 5: from_node"),
        ("links", "A,A 3,A 4", "B,A 3,A 4", "one after another"),
        ("links", "A,A 3,A 4", ",A 3,A 4", "line 5: road is empty"),
        ("demand", "link_48", "link_49", "no column link_48"),
        ("splits", "link_80\n0,0.3", "link_80,link_32\n0,0.3,0.7", "take the rest"),
    ],
)
def test_tables_that_do_not_fit_together_are_refused(tmp_path, name, old, new, said):
    interchange.scenario(tmp_path)
    (path := tmp_path / f"{name}.csv").write_text(path.read_text().replace(old, new))
    with pytest.raises(rf.InputError, match=f"{name}.csv.*{said}"):
        rf.load_scenario(tmp_path)

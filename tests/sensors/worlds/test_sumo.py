"""The world `sumo` against the cell transmission model, and against SUMO's own detectors."""

import gc
import subprocess
import tempfile
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest

import roadfuse
from benchmarks import interchange
from roadfuse.sensors.worlds.sumo.process import netconvert, sumo_home
from tests import support
from tests.sensors.worlds.small_worlds import DROP, HEALTHY, lane_drop, mean_truth, whole

pytestmark = pytest.mark.slow
SUMO = {"world.model": "sumo"}


@pytest.mark.parametrize(
    ("keys", "head", "flow_veh_h"),
    [
        ({}, DROP, 3600),
        ({"world.capacity": 0.8}, DROP, 2880),
        ({"incidents": [{"link": 5, "start_s": 0, "end_s": 900, "capacity": 0.4}]}, 5, 2160),
    ],
)
def test_a_queue_forms_where_the_scenario_s_does_and_leaves_at_its_capacity(tmp_path, keys, head, flow_veh_h):
    day = roadfuse.simulate(lane_drop(tmp_path, SUMO | keys))
    speed = mean_truth(day, "speed_m_s", 10)
    assert speed[head - 1] < 15 and speed[head + 3] > 22
    assert whole(day, "loop_flow", first=7)[0].value[3::4].mean() == pytest.approx(flow_veh_h, rel=0.06)


def test_a_closed_link_lets_almost_no_one_pass_until_it_opens(tmp_path):
    closure = {"link": 5, "start_s": 120, "end_s": 480, "capacity": 0}
    day = roadfuse.simulate(lane_drop(tmp_path, SUMO | {"incidents": [closure]}, demand_veh_h=1500))
    passed = whole(day, "loop_flow")[0].value[3::4] / 60
    assert passed[5:8].sum() <= 3 and passed[8:].sum() > 25 * 7


def test_on_a_network_a_queue_spills_back_onto_the_other_road(tmp_path):
    scenario = interchange.scenario(
        tmp_path, HEALTHY | {"time.duration_s": 1320, "noise.scale": 0, "world.demand": 1.2}
    )
    ours, theirs = (roadfuse.simulate(scenario.changed({"world.model": name})) for name in ("ctm", "sumo"))
    queued = [mean_truth(day, "speed_m_s", 20) < 15 for day in (ours, theirs)]
    assert queued[1][interchange.FIRSTS["A to B"]] and np.mean(queued[0] == queued[1]) > 0.85
    end = interchange.FIRSTS["B"] + 28
    assert mean_truth(theirs, "flow_veh_h", 12)[end] == pytest.approx(interchange.LANE_VEH_H, rel=0.1)


def test_a_sweep_has_the_bits_of_a_sharded_run_and_leaves_no_process(tmp_path):
    attack = {"kind": "ghost_jam", "from_m": 500, "to_m": 1500, "start_s": 100, "end_s": 300}
    keys = {"time.duration_s": 300, "filter.particles": 128, "filter.gate": "trust", "attacks": [attack]}
    scenario, before = lane_drop(tmp_path, keys), set(psutil.Process().children())
    grid = roadfuse.sweep(scenario, world=["ctm", "sumo"], world_seed=[0, 1], engine="inline").results.to_pylist()
    alone = roadfuse.assimilate(roadfuse.simulate(scenario.changed(SUMO)), engine="inline", shards=2)
    assert [row["mape_pct"] == alone.summary["mape_pct"] for row in grid] == [False, False, True, False]
    roadfuse.simulate(scenario.changed(SUMO))[0]  # dropped while SUMO runs
    gc.collect()
    assert set(psutil.Process().children()) <= before


@pytest.fixture
def configuration(tmp_path):
    """Two edges with a junction between them, and a detector of SUMO's own where roadfuse's last loop stands."""
    files = {
        "n.nod.xml": '<nodes><node id="a" x="0" y="0"/><node id="b" x="1000" y="0"/><node id="c" x="2000" y="0"/>'
        "</nodes>",
        "n.edg.xml": '<edges><edge id="one" from="a" to="b" numLanes="2" speed="30" length="1000"/>'
        '<edge id="two" from="b" to="c" numLanes="1" speed="25" length="1000"/></edges>',
        "n.rou.xml": '<routes><flow id="f" from="one" to="two" begin="600" end="1200" period="exp(0.3)"/></routes>',
        "n.add.xml": '<additional><inductionLoop id="d" lane="two_0" pos="500" period="60" file="d.xml"/></additional>',
        "my.sumocfg": '<configuration><net-file value="n.net.xml"/><route-files value="n.rou.xml"/>'
        '<additional-files value="n.add.xml"/><begin value="0:10:00"/><end value="1200"/></configuration>',
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    netconvert(["-n", f"{tmp_path}/n.nod.xml", "-e", f"{tmp_path}/n.edg.xml", "-o", f"{tmp_path}/n.net.xml"])
    return tmp_path / "my.sumocfg"


def test_loops_on_the_user_s_configuration_count_what_sumo_s_own_do(configuration, tmp_path):
    support.roadfuse("import", configuration, "--out", tmp_path / "road")
    keys = {"loops.positions_m": [1500], "loops.noise": 0, "world.seed": 3}
    day = roadfuse.simulate(roadfuse.load_scenario(tmp_path / "road", HEALTHY | keys))
    flows, speeds = (whole(day, group)[0].value for group in ("loop_flow", "loop_speed"))
    assert not (tmp_path / "d.xml").exists()

    command = [sumo_home() / "bin" / "sumo", "-c", configuration, "--seed", "3", "--xml-validation", "never"]
    subprocess.run(command, check=True, capture_output=True)
    theirs = [each.attrib for each in ElementTree.parse(tmp_path / "d.xml").getroot()]
    assert np.cumsum(flows / 60) == pytest.approx(np.cumsum([int(each["nVehEntered"]) for each in theirs]), abs=1)
    assert speeds[1:] == pytest.approx([float(each["harmonicMeanSpeed"]) for each in theirs[-len(speeds) + 1 :]], abs=1)


def test_a_configuration_that_does_not_fit_is_explained(configuration, tmp_path):
    run = ("run", "--world", "sumo", "--engine", "inline", "--particles", 64, "--out", tmp_path / "out")
    assert "roadfuse import" in support.roadfuse(*run, "--set", f"world.config={configuration}", code=2)
    support.roadfuse("import", configuration, "--out", tmp_path / "road")
    assert "world.trucks" in support.roadfuse(*run, tmp_path / "road", "--set", "world.trucks=0.5", code=2)
    (tmp_path / "n.rou.xml").write_text('<routes><trip id="t" depart="600" from="one" to="nowhere"/></routes>')
    assert "nowhere" in support.roadfuse(*run, tmp_path / "road", code=2)


def with_option(configuration, option):
    configuration.write_text(configuration.read_text().replace("</configuration>", f"{option}</configuration>"))


def test_a_configuration_keeps_its_scale_and_waits_for_no_client(configuration, tmp_path):
    support.roadfuse("import", configuration, "--out", tmp_path / "road")

    def flows(demand):
        scenario = roadfuse.load_scenario(tmp_path / "road", {"time.duration_s": 300, "world.demand": demand})
        return roadfuse.simulate(scenario)[0]["loop_flow"].value.tolist()

    usual = flows(1)
    with_option(configuration, '<scale value="0.5"/><remote-port value="18813"/>')
    assert flows(2) == usual != flows(1)


def test_a_configuration_that_would_show_an_empty_road_is_refused(configuration, tmp_path):
    support.roadfuse("import", configuration, "--out", tmp_path / "road")
    for start_s in (0, 1200):
        with pytest.raises(roadfuse.InputError, match="runs from 600 s to 1200 s"):
            roadfuse.simulate(roadfuse.load_scenario(tmp_path / "road", {"time.start_s": start_s}))
    with_option(configuration, '<mesosim value="true"/>')
    with pytest.raises(roadfuse.InputError, match="mesosim"):
        roadfuse.simulate(roadfuse.load_scenario(tmp_path / "road"))


def test_sumo_removes_its_files_when_its_caller_has_gone(configuration, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    built = roadfuse.simulate(lane_drop(tmp_path, SUMO))
    assert built[0] and not list(tmp_path.glob("roadfuse-sumo-*"))  # at once, since Ray kills an actor's children
    support.roadfuse("import", configuration, "--out", tmp_path / "road")
    day = roadfuse.simulate(roadfuse.load_scenario(tmp_path / "road", HEALTHY))
    assert day[0] and list(tmp_path.glob("roadfuse-sumo-*"))
    server = day._job.feed.source._running.world._process._process
    server.stdin.close()  # as when the caller is killed
    assert server.wait(60) == 0 and not list(tmp_path.glob("roadfuse-sumo-*"))


def test_a_wide_on_ramp_and_an_off_ramp_carry_their_demand(tmp_path):
    (tmp_path / "scenario.toml").write_text('[corridor]\nlinks = "links.csv"\ndemand = "demand.csv"\n')
    header = "length_m,lanes,free_speed_m_s,wave_speed_m_s,capacity_veh_h_lane,on_ramp_lanes"
    rows = [f"250,{3 if link < 2 else 4},30,5.5,2000,{2 * (link == 2)}" for link in range(8)]
    (tmp_path / "links.csv").write_text("\n".join([header, *rows]))
    (tmp_path / "demand.csv").write_text("time_s,link_0,link_2\n0,2000,3400\n")
    (tmp_path / "splits.csv").write_text("time_s,link_6\n0,0.4\n")
    keys = {"corridor.splits": "splits.csv", "time.duration_s": 1200, "noise.scale": 0, "time.interval_s": 30}
    flows = mean_truth(roadfuse.simulate(roadfuse.load_scenario(tmp_path, SUMO | HEALTHY | keys)), "flow_veh_h", 4)
    assert (flows[4] - flows[0], flows[7] / flows[4]) == pytest.approx((3400, 0.6), rel=0.08)

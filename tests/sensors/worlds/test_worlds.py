"""The keys that make the truth differ from the filter's model, and a user's own world."""

import pickle

import numpy as np
import pyarrow.csv
import pytest
from ray import cloudpickle

import roadfuse
from roadfuse.experiments.jobs.simulated_day import day_source
from tests import support
from tests.sensors.worlds.small_worlds import DROP, TwoLanes, hops, lane_drop, mean_truth, whole

OWN = {"world.model": TwoLanes()}


@pytest.mark.parametrize(
    ("keys", "flow_veh_h", "speed_m_s"),
    [
        ({}, 3600, 30),
        ({"world.capacity": 0.9}, 3240, 30),
        ({"world.capacity_drop": 0.1}, 3240, 30),
        ({"world.demand": 0.5, "world.capacity_drop": 0.1}, 2200, 30),
        ({"world.free_speed": 0.8}, 3600, 24),
        ({"world.free_speed": 2}, 3600, 60),  # faster than the scenario's step allows
    ],
)
def test_the_world_s_keys_set_what_leaves_the_bottleneck(tmp_path, keys, flow_veh_h, speed_m_s):
    day = roadfuse.simulate(lane_drop(tmp_path, keys))
    assert (day.truth(-1)["flow_veh_h"][-1], day.truth(-1)["speed_m_s"][-1]) == pytest.approx(
        (flow_veh_h, speed_m_s), rel=1e-3
    )


def test_drivers_keep_their_own_pace_if_there_is_a_spread(tmp_path):
    for spread in (0, 0.1):
        keys = {"world.spread": spread, "probes.noise": 0, "world.demand": 0.5, "probes.penetration": 1}
        reports, _ = whole(roadfuse.simulate(lane_drop(tmp_path, keys)))
        now, _, speed = hops(reports)
        assert np.std(speed / 30) == pytest.approx(spread, abs=0.02)
        assert reports.value[now] == pytest.approx(speed, abs=0.5)


def test_loops_count_a_world_s_vehicles_and_take_their_harmonic_mean(tmp_path):
    day = roadfuse.simulate(lane_drop(tmp_path, OWN | {"loops.noise": 0, "loops.count": 12}))
    flows, speeds = (whole(day, group, first=3)[0] for group in ("loop_flow", "loop_speed"))
    assert len(flows) == 12 * 12 and set(flows.value) == {1800} and set(flows.time_s - flows.start_s) == {60}
    assert speeds.value == pytest.approx(24)
    assert len(day[0]["loop_speed"]) < len(day[0]["loop_flow"])  # no vehicle has reached the last loops


def test_a_dead_loop_reads_no_flow_and_no_speed(tmp_path):
    day = roadfuse.simulate(lane_drop(tmp_path, OWN | {"loops.fault_rate": 0.5, "loops.faults": {"dead": 1}}))
    for group in ("loop_flow", "loop_speed"):
        reports, faulty = whole(day, group, first=3)
        assert faulty.mean() == 0.5 and np.array_equal(reports.value == 0, faulty)


@pytest.mark.parametrize("mode", ["snapshot", "trips"])
def test_probes_are_a_world_s_vehicles(tmp_path, mode):
    reports, _ = whole(roadfuse.simulate(lane_drop(tmp_path, OWN | {"probes.mode": mode, "time.interval_s": 30})))
    own = np.where(reports.value > 25, 30, 20)
    assert np.std(reports.value - own) == pytest.approx(0.5, abs=0.08)
    assert len(reports) == pytest.approx(0.2 * 62.5 * 28, rel=0.3)  # 62.5 vehicles are on the full road
    now, _, speed = hops(reports)
    assert speed == pytest.approx(own[now]) and bool(len(now)) == (mode == "trips")


def test_faults_and_attacks_work_among_a_world_s_vehicles(tmp_path):
    keys = OWN | {"probes.fault_rate": 0.5, "probes.faults": {"wrong_direction": 1}, "probes.every_s": 5}
    reports, faulty = whole(roadfuse.simulate(lane_drop(tmp_path, keys | {"probes.fault_start_s": 400})))
    now, before, speed = hops(reports)
    assert faulty[now].any() and np.array_equal(speed < 0, faulty[now])
    attack = {"kind": "ghost_jam", "from_m": 500, "to_m": 1500, "start_s": 0, "end_s": 900, "lead_in_m": 500}
    reports, faulty = whole(roadfuse.simulate(lane_drop(tmp_path, OWN | {"attacks": [attack]})))
    now, before, speed = hops(reports)
    assert faulty.sum() > 100 and speed[faulty[before]] == pytest.approx(5)


def test_a_day_runs_its_world_once_and_keeps_its_bits_on_any_shards(tmp_path):
    before = TwoLanes.starts
    day = roadfuse.simulate(lane_drop(tmp_path, OWN | {"filter.particles": 128, "probes.fault_rate": 0.3}))
    one, two = (roadfuse.assimilate(day, engine="inline", shards=shards) for shards in (1, 2))
    assert TwoLanes.starts == before + 1 and one.summary["clean_mape_pct"]
    assert one.summary["oracle_label_error_pct"] is None  # it knows no lanes, so it would be no floor
    support.assert_same(one.estimate, two.estimate)


def test_editing_what_a_day_gave_leaves_the_day_as_it_was(tmp_path):
    day = roadfuse.simulate(lane_drop(tmp_path, {"world.model": TwoLanes()}))
    day[3]["probe"].value[:], day.labels(3)["probe"].fault[:] = 0, 0
    del day[3]["loop_flow"]
    assert day[3]["probe"].value.min() > 10 and not day.labels(3)["probe"].faulty.any() and "loop_flow" in day[3]


def test_a_day_that_is_sent_elsewhere_half_made_goes_on_the_same(tmp_path):
    source = day_source(lane_drop(tmp_path, OWN))
    source.emit(2)
    sent = pickle.loads(cloudpickle.dumps(source))
    assert np.array_equal(sent.emit(9).reports["probe"].value, source.emit(9).reports["probe"].value)


def test_a_sweep_makes_each_world_s_day_once(tmp_path):
    before = TwoLanes.starts
    grid = roadfuse.sweep(lane_drop(tmp_path), world=["ctm", TwoLanes()], gate=["none", "soft"], engine="inline")
    assert TwoLanes.starts == before + 1 and grid.summary["failed"] == 0
    assert set(grid.results["world.model"].to_pylist()) == {"ctm", "TwoLanes"}


def test_the_command_takes_a_world_and_will_not_resume_with_another(tmp_path):
    lane_drop(tmp_path / "road").save(tmp_path / "saved")
    run = ("run", tmp_path / "saved", "--engine", "inline", "--out", tmp_path / "out")
    support.roadfuse(*run, "--world", "tests.sensors.worlds.small_worlds:TwoLanes", draw=True)
    assert set(support.table(tmp_path / "out", "truth")["speed_m_s"].to_pylist()) == {24}
    assert "world.model was own:TwoLanes" in support.roadfuse(*run, "--resume", code=2)
    assert "never loads code" in support.roadfuse("run", tmp_path / "out", "--out", tmp_path / "again", code=2)


def test_assimilate_may_believe_in_another_road_or_noise_than_the_day_s(tmp_path):
    day = roadfuse.simulate(lane_drop(tmp_path / "true", {"filter.feed": "nothing"}))
    lane_drop(tmp_path / "wide", lanes_after=3)
    beliefs = {"corridor.links": str(tmp_path / "wide" / "links.csv"), "probes.noise": 0.1}
    right, wrong = (roadfuse.assimilate(day, changes, engine="inline") for changes in ({}, beliefs))
    support.assert_same(right.truth, wrong.truth)
    assert right.summary["mape_pct"] < 0.01 and wrong.summary["mape_pct"] > 10
    assert wrong.summary["day_settings"] == {"corridor.links": "links.csv", "probes.noise": 0.2}
    with pytest.raises(roadfuse.InputError, match="alter the simulated day"):
        roadfuse.assimilate(day, {"world.capacity": 0.9}, engine="inline")


def test_estimate_reads_a_written_day_and_finds_its_queue(tmp_path):
    day = roadfuse.simulate(lane_drop(tmp_path / "road", {"probes.every_s": 10, "time.interval_s": 30}))
    folder = day.write(tmp_path / "day")
    found = roadfuse.estimate(loops=folder / "loops.csv", probes=folder / "probes.csv", particles=64, engine="inline")
    truth, estimate = pyarrow.csv.read_csv(folder / "truth.csv").to_pandas(), found.estimate.to_pandas()
    truth, estimate = (each[each.time_s == 840] for each in (truth, estimate))
    error = np.interp(truth.position_m, estimate.position_m, estimate.speed_m_s) - truth.speed_m_s
    assert np.abs(error).mean() < 0.3 * np.abs(truth.speed_m_s - truth.speed_m_s.mean()).mean()
    assert mean_truth(day, "speed_m_s", 25)[DROP - 1] < 15
    with pytest.raises(roadfuse.InputError, match="already holds"):
        day.write(folder)


class Spoilt(TwoLanes):
    def __init__(self, spoil):
        self.spoil = spoil

    def step(self, controls):
        return self.spoil(super().step(controls))


def with_vehicles(**changes):
    return lambda traffic: traffic._replace(
        vehicles=traffic.vehicles._replace(
            **{name: np.full(len(traffic.vehicles[0]), v) for name, v in changes.items()}
        )
    )


@pytest.mark.parametrize(
    ("spoil", "said"),
    [
        (tuple, "Return a roadfuse.Traffic"),
        (lambda traffic: traffic._replace(speed_m_s=[1, 2]), "speed_m_s that is not 12 finite numbers"),
        (lambda traffic: traffic._replace(flow_veh_h=np.random.default_rng().random(12)), "started again"),
        (with_vehicles(number=7), "same number"),
        (with_vehicles(link=12), "on no link"),
        (with_vehicles(offset_m=251), "beyond the end"),
    ],
)
def test_check_says_what_is_wrong_with_a_world(tmp_path, spoil, said):
    scenario = lane_drop(tmp_path)
    assert roadfuse.check(TwoLanes(), scenario) == "TwoLanes works as a world."
    with pytest.raises(roadfuse.InputError, match=said):
        roadfuse.check(Spoilt(spoil), scenario)


def test_without_sumo_one_line_says_how_to_get_it(tmp_path, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    printed = support.roadfuse("run", "--world", "sumo", "--out", tmp_path / "out", code=2)
    assert "pip install '.[sumo]'" in " ".join(printed.split()) and not (tmp_path / "out").exists()


class Stopped(TwoLanes):
    """It is interrupted once, after ten minutes."""

    armed = False

    def step(self, controls):
        if Stopped.armed and self._now_s >= 600:
            Stopped.armed = False
            raise KeyboardInterrupt
        return super().step(controls)


def test_a_stopped_run_replays_its_world_and_ends_with_the_same_bits(tmp_path, monkeypatch):
    monkeypatch.setattr("roadfuse.sensors.source._UPDATES_AHEAD", 1)
    fleet = {"probes.every_s": [1, 30], "probes.delay_s": 40, "probes.ids": "rotated", "filter.gate": "trust"}
    lane_drop(tmp_path / "road", fleet).save(tmp_path / "saved")
    run = ("run", tmp_path / "saved", "--world", f"{__name__}:Stopped", "--engine", "inline", "--checkpoint-every", 2)
    support.roadfuse(*run, "--out", tmp_path / "whole")
    monkeypatch.setattr(Stopped, "armed", True)
    support.roadfuse(*run, "--out", tmp_path / "stopped", code=130)
    assert "Going on from update" in support.roadfuse(*run, "--resume", "--out", tmp_path / "stopped")
    support.assert_same_results(tmp_path / "whole", tmp_path / "stopped")


def test_the_paper_s_study_runs_in_another_world(tmp_path):
    lane_drop(tmp_path / "road", {"time.duration_s": 180, "probes.fault_rate": 0.3}).save(tmp_path / "saved")
    flags = ("--world", f"{__name__}:TwoLanes", "--engine", "inline", "--out", tmp_path / "out")
    support.roadfuse("reproduce", tmp_path / "saved", *flags)
    assert support.summary(tmp_path / "out")["failed"] == 0
    assert set(support.table(tmp_path / "out", "truth")["speed_m_s"].to_pylist()) == {24}

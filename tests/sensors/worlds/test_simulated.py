import numpy as np
import pytest

import roadfuse
from roadfuse.experiments.jobs.simulated_day import day_source
from roadfuse.fusion.gates.reports import Reports
from tests.sensors.worlds.small_worlds import hops

MORNING = {"time.start_s": 5 * 3600, "probes.penetration": 0.05}


def emitted(keys, group="probe", updates=range(20, 50)):
    source = day_source(roadfuse.load_scenario(None, MORNING | keys))
    parts = [source.emit(update) for update in updates]
    true, fault = (
        np.concatenate([getattr(part.labels[group], name) for part in parts]) for name in ("true_value", "fault")
    )
    return Reports.join([part.reports[group] for part in parts]), true, fault >= 0


def test_probes_follow_the_paper_s_models():
    reports, true, faulty = emitted({})
    error, false = (reports.value / true - 1)[~faulty], reports.value[faulty]
    assert (faulty.mean(), np.mean(false == 0), error.mean(), error.std()) == pytest.approx(
        (0.3, 1 / 3, 0, 0.2), abs=0.03
    )
    assert (false[false != 0].mean(), false[false != 0].std()) == pytest.approx((30, 10), abs=0.8)


def test_devices_on_trips_drive_with_the_traffic_and_keep_their_fault():
    reports, true, faulty = emitted({"probes.mode": "trips"})
    now, before, speed = hops(reports)
    assert np.array_equal(faulty[now], faulty[before]) and set(reports.time_s[now] - reports.time_s[before]) == {30}
    assert np.abs(speed - true[now]).mean() < 0.5
    reports, _, faulty = emitted({"probes.mode": "trips", "probes.part_way": 1})
    now, before, _ = hops(reports)
    assert (faulty[now] > faulty[before]).any() and (faulty[now] < faulty[before]).any()


@pytest.mark.parametrize(
    ("name", "holds"),
    [
        ("zero", lambda value, before, speed: value == 0),
        ("stuck", lambda value, before, speed: value == before),
        ("bias", lambda value, before, speed: np.abs(value - speed).mean() > 9),
        ("drift", lambda value, before, speed: np.abs(value - speed).mean() > 9),
        ("wrong_unit", lambda value, before, speed: np.median(value / speed) > 2),
        ("wrong_direction", lambda value, before, speed: speed < 0),
    ],
)
def test_each_fault_does_what_its_name_says(name, holds):
    reports, _, faulty = emitted({"probes.mode": "trips", "probes.faults": {name: 1}})
    now, before, speed = hops(reports)
    for chosen, expected in ((faulty[now], True), (~faulty[now], False)):
        assert np.all(holds(reports.value[now][chosen], reports.value[before][chosen], speed[chosen])) == expected


def test_attackers_move_as_they_claim_and_outnumber_the_rest():
    attack = {"kind": "ghost_jam", "from_m": 5000, "to_m": 8000, "start_s": 0, "end_s": 1e6}
    reports, true, faulty = emitted({"probes.mode": "trips", "probes.fault_rate": 0, "attacks": [attack]})
    now, _, speed = hops(reports)
    assert speed[faulty[now]] == pytest.approx(5) and reports.value[faulty].mean() == pytest.approx(5, abs=0.2)
    assert true[faulty].min() > 25
    assert 2.7 < faulty.sum() / np.sum(~faulty & (reports.position_m > 5000) & (reports.position_m < 8000)) < 4.5


def test_loops_have_their_noise_and_their_share_of_faults():
    reports, true, faulty = emitted({"loops.fault_rate": 0.2, "loops.faults": {"dead": 1}}, "loop")
    assert len(np.unique(reports.site[faulty])) == 8 and not reports.value[faulty].any()
    assert (reports.value / true)[~faulty].std() == pytest.approx(0.1, abs=0.01)


def test_neither_name_nor_order_gives_an_attacker_away():
    attack = {"kind": "ghost_jam", "from_m": 5000, "to_m": 8000, "start_s": 0, "end_s": 1e6}
    reports, _, faulty = emitted(
        {"probes.mode": "trips", "probes.fault_rate": 0, "attacks": [attack]}, updates=range(30, 60)
    )
    numbers = [int(name.removeprefix("device-")) for name in reports.sensor.to_pylist()]
    assert faulty.sum() > 50
    assert abs(np.corrcoef(faulty, numbers)[0, 1]) < 0.2 and (np.diff(reports.time_s) >= 0).all()

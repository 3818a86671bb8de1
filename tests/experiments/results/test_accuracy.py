"""What the docs claim of the gates, on other days than the benchmarks use. Each bound has a control that fails it."""

import functools

import numpy as np
import pytest

import roadfuse
from benchmarks import trials
from benchmarks.attack_trials import EDGE, FLEETS, INCIDENT, UNDEFENDED, Morning, attack_named
from roadfuse.experiments.studies.paper import CLEAN

WORLDS = range(100, 103)
TRUST, NONE, SPARSE = {"filter.gate": "trust"}, {"filter.gate": "none"}, {"loops.count": 6}


def over_worlds(trial, keys, worlds=WORLDS):
    return [trial(keys | {"world.seed": seed}) for seed in worlds]


def mean(keys, road=None, worlds=WORLDS):
    runs = over_worlds(functools.partial(trials.scores, road=road), keys, worlds)
    return {
        name: np.mean([run[name] for run in runs]) for name, value in runs[0].items() if isinstance(value, int | float)
    }


@pytest.fixture(scope="module")
def road():
    return roadfuse.load_scenario()


def test_with_few_loops_soft_comes_near_the_floor_where_no_gate_and_no_probes_do_not(i210):
    bound, soft = 1.1 * mean(SPARSE | CLEAN)["mape_pct"], mean(SPARSE | {"filter.gate": "soft"})
    assert soft["mape_pct"] < bound < min(mean(SPARSE | keys)["mape_pct"] for keys in (NONE, trials.LOOPS_ONLY))
    assert 0.85 <= soft["coverage_90"] <= 0.95


def test_with_many_loops_gates_come_near_both_floors_where_no_gate_does_not(road):
    bound, none = 1.05 * mean(CLEAN, road)["mape_pct"], mean(NONE, road)
    for keys, points in (({}, 1.5), ({"filter.gate": "soft", "probes.fault_model": "right"}, 0.7)):
        found = mean(keys, road)
        assert found["mape_pct"] <= bound < none["mape_pct"] and 0.85 <= found["coverage_90"] <= 0.95
        assert found["label_error_pct"] <= found["oracle_label_error_pct"] + points < none["label_error_pct"]


def test_with_few_loops_predictive_keeps_its_level_where_fisher_does_not(i210):
    ours, fisher = (
        mean(SPARSE | {"filter.gate": gate, "filter.particles": 512}, worlds=range(100, 105))
        for gate in ("predictive", "fisher")
    )
    assert 0.007 <= ours["fp"] / (ours["fp"] + ours["tn"]) <= 0.013 < fisher["fp"] / (fisher["fp"] + fisher["tn"])


def test_trust_halves_the_oracle_s_error_where_soft_does_not(road):
    trust, soft = (
        mean(keys | trials.PEAK | {"filter.particles": 256}, road, WORLDS[:1])
        for keys in (TRUST, {"filter.gate": "soft"})
    )
    assert trust["label_error_pct"] <= trust["oracle_label_error_pct"] / 2 < soft["label_error_pct"]


def test_trust_knows_its_devices(i210):
    """Trusting all of them would be right for 70%."""
    assert (
        over_worlds(trials.devices_judged_rightly, TRUST | trials.PEAK | {"filter.particles": 256}, WORLDS[:1])[0]
        >= 0.97
    )


@pytest.mark.parametrize(
    "attack",
    [
        attack_named("creeping jam") | {"spread": True, "ratio": 3},
        EDGE | {"speed_m_s": 2, "lead_in_m": 1500, "id_life_s": 100, "ratio": 30},
        INCIDENT | {"speed_m_s": 28, "lead_in_m": 3000, "ratio": 10},
    ],
    ids=["a creeping jam with no gap", "fresh ids where a queue grows", "a masked incident"],
)
def test_attackers_who_first_drive_honestly_do_no_harm_where_without_a_dispute_they_do(i210, attack):
    morning = Morning(attack, 12, WORLDS[0])
    found, blind = morning.run(), morning.run(keys=UNDEFENDED)
    assert found.error <= morning.run(probes=False).error + 0.5 < blind.error
    assert found.marked >= 0.85 and found.held >= 0.85


@pytest.mark.parametrize(("fleet", "ratio"), [("180 s", 3), ("30 s, no ids", 10)])
def test_estimate_is_defended_whatever_the_honest_fleet(i210, fleet, ratio):
    morning = Morning(attack_named("ghost jam") | {"ratio": ratio}, 12, WORLDS[0], FLEETS[fleet])
    trials = morning.estimate(probes=False), morning.estimate(), morning.estimate(keys=UNDEFENDED)
    for alone, found, blind in zip(*trials, strict=True):
        assert found.error <= alone.error + 0.5 < blind.error and found.held >= 0.85


def test_a_masked_jam_leaves_a_third_of_what_the_probes_gave(i210):
    """On the day of the manual's table. With six loops, some days keep far less."""
    morning = Morning(attack_named("masked jam") | {"ratio": 30}, 12, 2)
    trials = morning.estimate(probes=False), morning.without_attack().estimate(), morning.estimate()
    for alone, honest, found, blind in zip(*trials, morning.estimate(keys=UNDEFENDED), strict=True):
        assert found.error < alone.error - (alone.error - honest.error) / 3 < blind.error


def test_an_incident_seen_by_probes_is_taken_in_where_the_plain_model_never_shows_it(i210):
    delay_s, met, distrusted = np.array(over_worlds(trials.incident_response, TRUST | SPARSE)).T
    assert np.median(delay_s) <= 180 and delay_s.max() <= 300 and distrusted.sum() < 0.05 * met.sum()
    assert over_worlds(trials.incident_response, TRUST | SPARSE | {"filter.incidents": False}, WORLDS[:1])[0][0] > 300


def test_faulty_loops_cost_little_where_no_gate_pays_dearly(road):
    broken = {"loops.fault_rate": 0.2, "probes.fault_rate": 0, "filter.particles": 256}
    trust, clean, none = (mean(broken | keys, road)["mape_pct"] for keys in (TRUST, CLEAN, NONE))
    assert trust <= 1.1 * clean < none


def test_the_clean_floor_is_the_same_filter_so_it_takes_in_an_incident_too():
    incident = {"link": 20, "start_s": 22200, "end_s": 24000, "capacity": 0.3}
    keys = trials.PEAK | TRUST | {"time.start_s": 21600, "time.duration_s": 3600, "incidents": [incident]}
    day = roadfuse.simulate(roadfuse.load_scenario(None, keys | {"filter.particles": 256}))
    found, plain = (roadfuse.score(roadfuse.assimilate(day, more, engine="inline")) for more in ({}, CLEAN))
    assert found["clean_mape_pct"] < 1.2 * found["mape_pct"] < plain["mape_pct"]


@pytest.mark.slow
def test_more_particles_pay_where_with_a_fixed_reach_they_do_not():
    road, peak = roadfuse.load_scenario(), {"time.start_s": 5 * 3600, "time.duration_s": 4 * 3600}
    few, fixed, many = (
        sum(trials.scores(peak | keys | {"world.seed": day}, road)["mape_pct"] for day in range(2))
        for keys in ({}, {"filter.particles": 4096, "filter.widen": False}, {"filter.particles": 4096})
    )
    assert many < 0.98 * few < fixed

"""What the docs claim on the I-210 model, on other days than the benchmarks use."""

import functools

import numpy as np
import pytest

from benchmarks import trials
from roadfuse.experiments.studies.paper import CLEAN

pytestmark = pytest.mark.usefixtures("data")
WORLDS = range(100, 105)
TRUST = {"filter.gate": "trust"}


def over_worlds(trial, keys, worlds=WORLDS):
    return [trial(keys | {"world.seed": seed}) for seed in worlds]


def mean(keys, worlds=WORLDS):
    runs = over_worlds(trials.scores, keys, worlds)
    return {
        name: np.mean([run[name] for run in runs]) for name, value in runs[0].items() if isinstance(value, int | float)
    }


@pytest.fixture(scope="module")
def clean_mape():
    return mean(CLEAN)["mape_pct"]


@pytest.mark.parametrize(
    ("keys", "points"),
    [({}, 1.5), ({"filter.gate": "soft"}, 2), ({"filter.gate": "soft", "probes.fault_model": "right"}, 0.7)],
)
def test_gates_come_near_both_floors_and_are_calibrated(clean_mape, keys, points):
    found = mean(keys)
    assert found["mape_pct"] <= 1.05 * clean_mape
    assert abs(found["label_error_pct"] - found["oracle_label_error_pct"]) <= points
    assert 0.85 <= found["coverage_90"] <= 0.95


def test_no_gate_is_clearly_worse(clean_mape):
    assert mean({"filter.gate": "none"})["mape_pct"] > 1.15 * clean_mape


def test_predictive_keeps_its_level_with_few_loops():
    found = mean({"filter.gate": "predictive", "loops.count": 6})
    assert 0.007 <= found["fp"] / (found["fp"] + found["tn"]) <= 0.013


def test_trust_halves_the_oracle_s_error_and_knows_its_devices():
    found = mean(TRUST | trials.PEAK, WORLDS[:1])
    assert found["label_error_pct"] <= found["oracle_label_error_pct"] / 2
    assert over_worlds(trials.devices_judged_rightly, TRUST | trials.PEAK, WORLDS[:1])[0] >= 0.97


@pytest.mark.parametrize("kind", ["ghost jam", "masked jam"])
def test_an_attack_leaves_trust_no_worse_than_loops_alone(kind):
    trial = functools.partial(trials.attack_error, kind, 3)
    trust, loops = (np.mean(over_worlds(trial, keys, WORLDS[:3])) for keys in (TRUST, trials.LOOPS_ONLY))
    assert trust <= 1.1 * loops + 0.01


def test_an_incident_seen_by_probes_is_taken_in():
    delay_s, met, distrusted = np.array(over_worlds(trials.incident_response, TRUST | {"loops.count": 6}, WORLDS[:3])).T
    assert delay_s.max() <= 300 and distrusted.sum() < 0.05 * met.sum()


def test_faulty_loops_cost_little():
    broken = TRUST | {"loops.fault_rate": 0.2, "probes.fault_rate": 0, "filter.particles": 512}
    assert mean(broken, WORLDS[:3])["mape_pct"] <= 1.1 * mean(broken | CLEAN, WORLDS[:3])["mape_pct"]

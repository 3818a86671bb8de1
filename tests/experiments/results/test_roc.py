"""The ROC curve and its area, for a statistic of any range and direction."""

import functools
import operator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats

import roadfuse as rf
from roadfuse.experiments.results import roc
from roadfuse.experiments.results.roc import Tally
from tests.fusion.linear import Walk

RANDOM = np.random.default_rng(0)
FAULTY = RANDOM.random(20_000) < 0.3
SCORE = RANDOM.normal(1.5 * FAULTY)


def decisions(statistic, rejected, faulty=FAULTY):
    return pa.table({"statistic": statistic, "accepted": ~rejected, "faulty": faulty})


def rank_area(score, faulty):
    return stats.mannwhitneyu(score[faulty], score[~faulty]).statistic / faulty.sum() / (~faulty).sum()


@pytest.mark.parametrize(
    "statistic",
    [SCORE, -SCORE, stats.norm.sf(SCORE), 1e6 + 1e-3 * SCORE, -np.exp(100 * SCORE), 1e-200 * SCORE],
    ids=["score", "negated", "p-value", "narrow", "huge", "tiny"],
)
def test_any_range_and_direction_gives_the_closed_form(statistic):
    tally = Tally.of(decisions(statistic, SCORE > 2))
    assert tally.area() == pytest.approx(rank_area(SCORE, FAULTY), abs=1e-9)
    false, true = map(np.array, tally.curve().values())
    assert true[false > 0.01] == pytest.approx(stats.norm.sf(stats.norm.isf(false[false > 0.01]) - 1.5), abs=0.03)


def test_the_labels_do_not_choose_the_direction():
    """A gate that rejects the healthy reports is worse than chance."""
    assert Tally.of(decisions(SCORE, SCORE < -1)).area() == pytest.approx(1 - rank_area(SCORE, FAULTY))
    assert Tally.of(decisions(SCORE, SCORE > 99)).area() is None


def test_a_signed_statistic_that_is_rejected_on_both_sides():
    signed = SCORE * np.resize([1, -1], len(SCORE))
    area = Tally.of(decisions(7 + signed, np.abs(signed) > 2)).area()
    assert area == pytest.approx(rank_area(np.abs(SCORE), FAULTY), abs=1e-3)


def test_ties_infinities_and_untested_reports():
    statistic = np.array([-np.inf, 0, 0, 0, np.inf, np.nan])
    faulty = np.array([False, False, False, True, True, True])
    assert Tally.of(decisions(statistic, statistic > 1, faulty)).area() == pytest.approx((1 + 0.5 + 0.5 + 3) / 6)


def test_a_long_run_keeps_few_values_and_the_same_however_it_is_split(monkeypatch):
    monkeypatch.setattr(roc, "_MOST_VALUES", 4000)
    rows = decisions(SCORE, SCORE > 2)
    whole = Tally.of(rows)
    summed = functools.reduce(operator.add, (Tally.of(rows[at : at + 700]) for at in range(0, len(rows), 700)))
    assert len(whole.values) <= 4000 and np.array_equal(whole.counts, summed.counts)
    assert summed.area() == pytest.approx(rank_area(SCORE, FAULTY), abs=1e-3)


class MySoft(rf.Soft):
    pass


class Negated(rf.Soft):
    def decide(self, means, reports):
        verdict = super().decide(means, reports)
        return replace(verdict, statistic=-1000 * verdict.statistic)


def test_a_user_s_gate_has_the_curve_and_area_of_the_one_that_it_copies():
    keys = {"time.start_s": 25200, "time.duration_s": 1800, "filter.particles": 64, "filter.clean_floor": False}
    scenario = rf.load_scenario(None, keys)
    faults = [rf.Gaussian(1, gain=0, name="zero"), rf.Gaussian(10, gain=0, offset=30, name="random")]
    alone = rf.assimilate(rf.simulate(scenario.changed({"filter.gate": MySoft(faults)})), engine="inline")
    probes = alone.decisions.filter(np.array(alone.decisions["kind"]) == "probe")
    area = rank_area(probes["statistic"].to_numpy(), probes["faulty"].to_numpy())
    assert alone.summary["roc_area"] == pytest.approx(area) and area > 0.7
    gates = {"built in": rf.Soft(faults), "mine": MySoft(faults), "negated": Negated(faults)}
    built_in, *own = rf.sweep(scenario, gate=gates, engine="inline").results.to_pylist()
    for row in own:
        assert row["roc_area"] == pytest.approx(area, abs=1e-4)
        assert row["roc_true"] == pytest.approx(built_in["roc_true"], abs=0.01)


def test_a_system_that_is_not_a_road_has_the_area_too():
    groups = {"meter": rf.SensorGroup("x", rf.Gaussian(1), rf.Fisher())}
    far = rf.Fault(lambda readings: readings.value + 3)
    keys = {"time.updates": 200, "sensors.fault_rate": 0.3, "sensors.faults": {"far": far}, "filter.particles": 64}
    system = rf.System(Walk(), groups, keys)
    result = rf.assimilate(rf.simulate(system), engine="inline")
    statistic, faulty = (result.decisions[name].to_numpy() for name in ("statistic", "faulty"))
    assert result.summary["roc_area"] == pytest.approx(rank_area(-statistic, faulty))

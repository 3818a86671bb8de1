"""Each gate on two equally likely states, -1 and 3, with unit noise: cases small enough to work by hand."""

import numpy as np
import pytest
from scipy.stats import norm

import roadfuse
from tests.fusion.linear import Walk, meter, walk_filter

AT_ZERO, WIDE = roadfuse.Gaussian(0.5, gain=0, name="zero"), roadfuse.Gaussian(5, gain=0, offset=10, name="wide")


class TwoStates(Walk):
    def start(self, state, noise):
        state[:, 0] = np.tile([-1, 3], 32)


def update_of(gate, *values):
    with walk_filter(TwoStates(1, 0), gate, particles=64) as live:
        return live.step(meter(*values))


def reasons(verdict):
    return ["" if ok else verdict.causes[cause] for ok, cause in zip(verdict.accepted, verdict.cause, strict=True)]


def test_fisher():
    verdict = update_of(roadfuse.Fisher(0.01), 1, 3, 4, -2).verdicts["meter"]  # T is 0, 2, 3 and -3
    assert verdict.statistic == pytest.approx([1, 0.0455, 0.0027, 0.0027], abs=1e-4)
    assert reasons(verdict) == ["", "", "too high", "too low"]


def test_predictive():
    verdict = update_of(roadfuse.Predictive(0.01), 1, 3, 6).verdicts["meter"]
    assert verdict.statistic == pytest.approx([1, 0.5, 0.00135], abs=1e-4)
    assert reasons(verdict) == ["", "", "too high"]


def test_neyman_pearson_rejects_what_the_fault_explains_better_and_names_it():
    verdict = update_of(roadfuse.NeymanPearson([AT_ZERO, WIDE]), 0, 3, 12).verdicts["meter"]
    assert verdict.statistic == pytest.approx([0, 0.5, 0], abs=1e-6)
    assert reasons(verdict) == ["zero", "", "wide"]


def test_prior_odds_move_the_threshold():
    """At 0, p0 is 0.242 for the nearer state, and p1 is 0.798."""
    accepted = [
        update_of(roadfuse.NeymanPearson([AT_ZERO], prior_odds=o), 0).verdicts["meter"].accepted[0]
        for o in (0.29, 0.32)
    ]
    assert accepted == [True, False]


def test_soft_gives_the_posterior_and_weighs_by_the_mixture():
    update = update_of(roadfuse.Soft([WIDE], fault_rate=0.2), 5)
    p0, p1 = norm.pdf(5, [-1, 3]), norm.pdf(5, 10, 5)
    assert update.verdicts["meter"].statistic[0] == pytest.approx(0.2 * p1 / (0.2 * p1 + 0.8 * p0.mean()), rel=1e-4)
    assert update.mean["x"][0] == pytest.approx(np.average([-1, 3], weights=0.8 * p0 + 0.2 * p1), rel=1e-4)


def test_soft_learns_the_fault_rate():
    random = np.random.default_rng(0)
    with walk_filter(Walk(1, 0, 0), roadfuse.Soft([WIDE]), particles=64) as live:
        for _ in range(10):
            faulty = random.random(500) < 0.4
            values = np.append(np.where(faulty, random.normal(10, 5, 500), random.normal(0, 1, 500)), 2.5)
            statistic = live.step(meter(*values)).verdicts["meter"].statistic[-1]
    odds = statistic / (1 - statistic) * norm.pdf(2.5) / norm.pdf(2.5, 10, 5)
    assert odds / (1 + odds) == pytest.approx(0.4, abs=0.03)


def test_a_rejected_report_changes_nothing():
    assert update_of(roadfuse.Fisher(), 50).mean["x"][0] == pytest.approx(1)


@pytest.mark.parametrize(
    "gate", [roadfuse.AcceptAll(), roadfuse.Fisher(), roadfuse.Soft([WIDE]), roadfuse.Trust([WIDE])]
)
def test_absurd_reports_leave_the_estimate_finite(gate):
    update = update_of(gate, np.nan, np.inf, 1e9, -1e300, 2)
    assert reasons(update.verdicts["meter"])[:2] == ["not finite", "not finite"]
    assert -1 <= update.mean["x"][0] <= 3.001 and np.isfinite(update.quantiles["x"]).all()


@pytest.mark.parametrize("alpha", [0, 1, np.nan])
def test_a_level_outside_the_unit_interval_is_refused(alpha):
    with pytest.raises(roadfuse.InputError, match="between 0 and 1"):
        roadfuse.Fisher(alpha)

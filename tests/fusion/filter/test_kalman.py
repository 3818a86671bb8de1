import numpy as np
import pytest

import roadfuse
from tests.fusion.linear import Walk, kalman, meter, walk_filter


def test_the_filter_converges_to_the_kalman_filter():
    walk, values = Walk(), np.random.default_rng(0).normal(0, 1.4, 40)
    mean, variance = np.array(list(kalman(walk, 1, values))).T
    errors = []
    for particles in (200, 50_000):
        with walk_filter(walk, roadfuse.AcceptAll(), particles=particles) as live:
            updates = [live.step(meter(value)) for value in values]
        errors.append(np.abs([update.mean["x"][0] for update in updates] - mean).mean())
    assert errors[1] < 0.006 and errors[1] < errors[0] / 6
    high = np.array([update.quantiles["x"][4, 0] for update in updates])
    assert high == pytest.approx(mean + 1.645 * np.sqrt(variance), abs=0.05)


def test_one_update_by_hand():
    """N(0, 1) and a report of 2 with unit noise give N(1, 1/2)."""
    assert next(kalman(Walk(1, 0), 1, [2.0])) == (1, 0.5)
    with walk_filter(Walk(1, 0), roadfuse.AcceptAll(), particles=100_000) as live:
        update = live.step(meter(2.0))
    assert update.mean["x"][0] == pytest.approx(1, abs=0.015)
    assert update.quantiles["x"][:, 0] == pytest.approx(
        1 + np.array([-1.645, -0.674, 0, 0.674, 1.645]) / 2**0.5, abs=0.04
    )


@pytest.mark.parametrize("alpha", [0.01, 0.1])
def test_with_tight_particles_fisher_rejects_at_the_rate_alpha(alpha):
    values = np.random.default_rng(1).normal(0, 1, 50_000)
    with walk_filter(Walk(1, 0, 1e-3), roadfuse.Fisher(alpha), particles=64) as live:
        assert 1 - live.step(meter(*values)).verdicts["meter"].accepted.mean() == pytest.approx(alpha, rel=0.12)


def test_with_loose_particles_only_predictive_keeps_its_level():
    values = np.random.default_rng(2).normal(0, 5**0.5, 20_000)  # a prior of 2 and noise of 1
    rates = []
    for gate in (roadfuse.Predictive(0.1), roadfuse.Fisher(0.1)):
        with walk_filter(Walk(1, 0, 2), gate, particles=8192) as live:
            rates.append(1 - live.step(meter(*values)).verdicts["meter"].accepted.mean())
    assert rates == pytest.approx([0.1, 0.462], abs=0.015)


def test_a_mean_over_a_window_is_compared_with_the_mean_state():
    class Ramp(Walk):
        def advance(self, state, steps, noise):
            state[:, :1] += len(steps)

    group = roadfuse.SensorGroup("x", roadfuse.Gaussian(1), roadfuse.Fisher(), averaged_sites=(0,), window_s=10)
    with roadfuse.Filter(Ramp(prior=0), {"meter": group}, interval_s=4, engine="inline") as live:
        live.step(), live.step()
        reports = roadfuse.Reports("m", 0, [8.0, 10.0, 12.0], time_s=[11, 10, 12], start_s=[4, np.nan, np.nan])
        assert live.step({"meter": reports}).verdicts["meter"].statistic == pytest.approx(1, abs=1e-4)

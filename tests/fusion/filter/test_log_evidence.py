"""The log evidence and the particles of a live filter, against Kalman's closed forms."""

import numpy as np
import pytest
from scipy import stats

import roadfuse
from tests.fusion.linear import Walk, kalman, meter, walk_filter

VALUES = np.random.default_rng(0).normal(0, 1.4, 40)


def kalman_evidence(walk, values):
    before = [(0.0, walk.prior**2), *kalman(walk, 1, values)][:-1]
    mean, variance = np.array(before).T
    return stats.norm.logpdf(values, walk.keep * mean, np.sqrt(walk.keep**2 * variance + walk.kick**2 + 1)).sum()


def evidence(walk, gate, values, **options):
    with walk_filter(walk, gate, **{"particles": 20_000} | options) as live:
        return sum(live.step(meter(value)).log_evidence for value in values)


def test_it_equals_that_of_the_kalman_filter():
    walks = Walk(), Walk(0.3, 1.0)
    exact = [kalman_evidence(walk, VALUES) for walk in walks]
    assert [evidence(walk, roadfuse.AcceptAll(), VALUES) for walk in walks] == pytest.approx(exact, abs=0.1)
    assert abs(exact[0] - exact[1]) > 1


def test_it_has_the_same_bits_on_any_shards():
    assert len({evidence(Walk(), roadfuse.Fisher(0.1), VALUES, particles=500, shards=n) for n in (1, 2, 5)}) == 1


def test_with_a_fault_model_it_is_the_density_of_the_mixture():
    fault = roadfuse.Gaussian(5, gain=0)
    mixture = 0.8 * stats.norm.pdf(4, 0, 2**0.5) + 0.2 * stats.norm.pdf(4, 0, 5)
    assert evidence(Walk(1, 0), roadfuse.Soft([fault], 0.2), [4.0]) == pytest.approx(np.log(mixture), abs=0.02)


def test_a_model_gains_nothing_by_rejecting_every_report():
    wrong, right = (evidence(Walk(1, 0, 1e-3), roadfuse.Fisher(), VALUES / 1.4 + offset) for offset in (20, 0))
    assert wrong < right - 2 * len(VALUES)


class Walks(Walk):
    """Four that have nothing to do with each other."""

    sites, row_sites = 4, np.arange(4)


def test_a_local_filter_gives_its_blocks_evidence_and_weights():
    values, options = VALUES.reshape(10, 4), {"block_sites": 1, "taper_sites": 0, "particles": 20_001, "shards": 2}
    with walk_filter(Walks(), roadfuse.AcceptAll(), **options) as live:
        updates = [live.step({"meter": roadfuse.Reports(list("abcd"), range(4), each)}) for each in values]
        found = live.particles()
    exact = sum(kalman_evidence(Walk(), each) for each in values.T)
    assert sum(update.log_evidence for update in updates) == pytest.approx(exact, abs=0.15)
    mean, variance = np.array([list(kalman(Walk(), 1, each))[-1] for each in values.T]).T
    assert found.values["x"].shape == found.weights.shape == found.state.shape == (20_001, 4)
    assert (found.weights * found.values["x"]).sum(axis=0) == pytest.approx(mean, abs=0.02)
    assert (found.weights * (found.state - mean) ** 2).sum(axis=0) == pytest.approx(variance, rel=0.06)
    assert found.values["x"].mean(axis=0) != pytest.approx(mean, abs=0.05)  # the weights matter


def test_looking_at_the_particles_changes_nothing():
    with walk_filter(Walk(), roadfuse.AcceptAll(), shards=2) as one, walk_filter(Walk(), roadfuse.AcceptAll()) as other:
        for value in VALUES[:10]:
            one.particles().state[:] = 0
            assert one.step(meter(value)).mean["x"] == other.step(meter(value)).mean["x"]

import numpy as np
import pytest
from scipy import stats

import roadfuse
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.special import exp_of
from roadfuse.fusion.numerics.streams import Noise


def test_normals_are_normal_and_independent():
    draws = np.stack([Noise(seed, 0, 1500).normal(2, step) for seed, step in ((0, 0), (0, 1), (1, 0))])
    series = draws.swapaxes(1, 2).reshape(6, -1)
    assert stats.kstest(series[0], "norm").pvalue > 0.001
    assert np.abs(np.corrcoef([*series, np.roll(series[0], 1)]) - np.eye(7)).max() < 0.015
    assert stats.kstest(Noise(0, 0, 1500).uniform(1, 0).ravel(), "uniform").pvalue > 0.001


def test_a_draw_depends_on_the_global_slot_alone():
    assert np.array_equal(Noise(5, 0, 7).normal(3, 9)[4:], Noise(5, 4, 3).normal(3, 9))


def test_the_vector_functions_agree_with_scipy():
    random = np.random.default_rng(0)
    predicted, values = random.uniform(0, 40, (2, 30, TILE)).astype(np.float32), random.uniform(0, 40, (30, 1))
    model = roadfuse.Gaussian(1.5, 0.2, gain=1.1, offset=2)
    law = stats.norm(1.1 * predicted + 2, np.hypot(1.5, 0.2 * (1.1 * predicted + 2)))
    assert model.log_density(values, predicted) == pytest.approx(law.logpdf(values), rel=1e-4, abs=1e-5)
    assert model.cdf(values, predicted) == pytest.approx(law.cdf(values), abs=1e-5)
    assert exp_of(-predicted) == pytest.approx(np.exp(-predicted), rel=1e-5)

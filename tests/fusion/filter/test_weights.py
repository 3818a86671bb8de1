import numpy as np
import pytest

from roadfuse.fusion.filter import weights


def test_the_tiles_totals_normalise_as_plain_weights_do():
    logs = np.random.default_rng(0).normal(0, 3, (5, 1, 64))
    peak = logs.max(axis=2)
    totals = np.empty((5, 1, 3))
    totals[..., weights.PEAK] = peak
    for column, power in ((weights.TOTAL, 1), (weights.SQUARES, 2)):
        totals[..., column] = np.exp(power * (logs - peak[..., None])).sum(axis=2)
    found, plain = weights.normalise(totals), np.exp(logs) / np.exp(logs).sum()
    assert found.cumulative[:, 0] == pytest.approx([0, *plain.sum(axis=2).cumsum()])
    assert found.effective_size == pytest.approx(1 / np.square(plain).sum())

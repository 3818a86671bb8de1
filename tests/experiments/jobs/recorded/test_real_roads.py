"""`estimate` on the README's four roads, beside adaptive smoothing. Errors are of speed, in m/s."""

import numpy as np
import pyarrow as pa
import pytest

import roadfuse
from benchmarks import roads

REAL_TIME_BOUNDS = {"us101": 1.72, "i24": 1.95, "i405": 2.55, "i5": 1.45}
HINDSIGHT_BOUNDS = {"us101": 1.30, "i24": 1.80, "i405": 2.40, "i5": 1.46}
HINDSIGHT_S = 900  # how far ahead the smoother then sees


@pytest.fixture(scope="module", params=roads.SETS)
def run(request, data):
    case = roads.field_set(request.param)
    fed = {"loops": pa.table(case.loops)} if case.loops else {"probes": pa.table(case.probes)}
    return case, roadfuse.estimate(**fed, direction="increasing", set=case.keys, particles=128, engine="inline")


def test_in_real_time_it_meets_a_bound_that_plain_smoothing_fails_and_is_near_tuned_smoothing(run):
    """Plain smoothing has the same settings on every road. Tuned smoothing has seen the answers."""
    case, result = run
    error = case.error(case.real_time(result.estimate))
    assert error < REAL_TIME_BOUNDS[case.road] < case.smoothing_error(tuned=False)
    assert error < 1.15 * case.smoothing_error()


def test_with_hindsight_it_meets_a_bound_that_plain_smoothing_and_the_filter_alone_fail(run):
    case, result = run
    controls = (
        case.smoothing_error(HINDSIGHT_S, tuned=False),
        case.error(case.hindsight(result.uncorrected, "speed_m_s_p50")),
    )
    assert case.error(case.hindsight(result.hindsight)) < HINDSIGHT_BOUNDS[case.road] < min(controls)


def test_its_intervals_hold_and_it_rejects_few_reports(run):
    case, result = run
    low, high = (case.real_time(result.estimate, f"speed_m_s_{end}") for end in ("p05", "p95"))
    true = case.truth["speed_m_s"]
    assert 0.85 < np.mean((low <= true) & (true <= high)) < 0.97 and result.summary["rejected_pct"] < 3

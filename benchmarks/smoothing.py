"""The baseline: Treiber and Helbing's adaptive smoothing method, given only the data up to a moment.

Points are `[5, n]`: distance, the time that each belongs at, when it became known (rising), value, and 1 for a loop.
"""

import numba
import numpy as np
from scipy.optimize import minimize

from roadfuse.fusion.numerics.arrays import Array

# Widths in space (m) and time (s), wave speeds in a queue and in free flow, the speed between the regimes and the
# width of that step (m/s), and the weight of a loop's reading against a fix.
TUNED_ON = 2500  # readings
USUAL = np.array([300.0, 60.0, 4.5, 22.0, 16.0, 5.5, 1.0])
_MEMORY_S, _REACH_M = 1200.0, 6000.0


@numba.njit(fastmath=True, cache=True)
def _along_wave(points: Array, queries: Array, sigma: float, tau: float, wave: float, loop_weight: float) -> Array:
    out = np.empty(queries.shape[1])
    for q in range(len(out)):
        x, t, until = queries[0, q], queries[1, q], queries[2, q]
        total = weights = 0.0
        for i in range(np.searchsorted(points[2], t - _MEMORY_S), np.searchsorted(points[2], until, "right")):
            gap = points[0, i] - x
            if abs(gap) > _REACH_M:
                continue
            weight = np.exp(-min(abs(gap) / sigma + abs(points[1, i] - t - gap / wave) / tau, 600.0))
            weight *= loop_weight if points[4, i] else 1.0
            total, weights = total + weight * points[3, i], weights + weight
        out[q] = total / weights if weights else points[3, 0]
    return out


def smooth(speeds: Array, values: Array, queries: Array, shape: Array) -> Array:
    """`values` at `queries[distance, time, known until]`; the `speeds` decide between the regimes."""
    sigma, tau, backward, forward, critical, width, loop_weight = shape

    def both(points: Array) -> list[Array]:
        return [_along_wave(points, queries, sigma, tau, wave, loop_weight) for wave in (-backward, forward)]

    queued, free = both(speeds)
    share = 0.5 * (1 + np.tanh((critical - np.minimum(queued, free)) / width))
    queued, free = (queued, free) if values is speeds else both(values)
    return share * queued + (1 - share) * free


def least_error(speeds: Array, values: Array, queries: Array, true: Array) -> float:
    """With the shape tuned on the very data that it is scored on, which favours the baseline."""
    some = np.random.default_rng(0).permutation(len(true))[:TUNED_ON]
    sample = np.ascontiguousarray(queries[:, some])

    def error(logs: Array) -> float:
        return float(np.abs(smooth(speeds, values, sample, np.exp(logs)) - true[some]).mean())

    start = np.log(USUAL)
    options = {"maxfev": 250, "initial_simplex": np.vstack([start, start + 0.6 * np.eye(len(start))])}
    best = np.exp(minimize(error, start, method="Nelder-Mead", options=options).x)
    return float(np.abs(smooth(speeds, values, queries, best) - true).mean())


def points_of(loops: dict[str, Array] | None, probes: dict[str, Array] | None, name: str = "speed_m_s") -> Array:
    """From columns as `roadfuse estimate` takes them."""
    parts = []
    if loops:
        middle_s = (loops["start_s"] + loops["end_s"]) / 2
        parts.append([loops["position_m"], middle_s, loops["end_s"], loops[name], np.ones(len(middle_s))])
    if probes:
        parts.append([probes["position_m"], probes["time_s"], probes["time_s"], probes[name], 0 * probes["time_s"]])
    columns = np.hstack(parts).astype(float)
    columns = columns[:, np.isfinite(columns[3])]
    return np.ascontiguousarray(columns[:, np.argsort(columns[2])])

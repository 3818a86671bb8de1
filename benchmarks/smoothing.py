"""The baseline: Treiber and Helbing's adaptive smoothing method, given only the data up to a moment.

Points are `[5, n]`: distance, the time that each belongs at, when it became known (rising), value, and 1 for a loop.
"""

from collections.abc import Callable

import numba
import numpy as np
from scipy.optimize import minimize

from roadfuse.fusion.numerics.arrays import Array

# Widths in space (m) and time (s), wave speeds in a queue and in free flow, the speed between the regimes and the
# width of that step (m/s), and the weight of a loop's reading against a fix.
USUAL = np.array([300.0, 60.0, 4.5, 22.0, 16.0, 5.5, 1.0])
_MEMORY_S = 1200.0


@numba.njit(fastmath=True, parallel=True)
def _along_wave(points: Array, queries: Array, sigma: float, tau: float, wave: float, loop_weight: float) -> Array:
    out = np.empty(queries.shape[1])
    for q in numba.prange(len(out)):
        x, t, until = queries[0, q], queries[1, q], queries[2, q]
        total = weights = 0.0
        for i in range(np.searchsorted(points[2], until - _MEMORY_S), np.searchsorted(points[2], until, "right")):
            gap = points[0, i] - x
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


def tuned(error: Callable[[Array], float]) -> Array:
    """The shape with the least error on the very data that it is scored on, which favours the baseline."""
    start = np.log(USUAL)
    options = {"maxfev": 250, "initial_simplex": np.vstack([start, start + 0.6 * np.eye(len(start))])}
    return np.exp(minimize(lambda logs: error(np.exp(logs)), start, method="Nelder-Mead", options=options).x)

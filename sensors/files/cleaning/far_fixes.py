"""Fixes that lie far beyond the loops, in place or in time. Anyone can send those, so they must not size a run."""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array


def near_loops(values: Array, of_loops: Array, gap: float, least_margin: float) -> Array:
    """Marks the fixes' `values` that lie among those of the loops, or go on from there with no `gap`. They may go on
    for as far again as the loops reach, or for the `least_margin`. If none is near, all are marked.
    """
    if len(np.unique(of_loops)) < 2:
        return np.ones(len(values), bool)
    low, high = of_loops.min(), of_loops.max()
    beyond, near = np.maximum(low - values, values - high), (values >= low) & (values <= high)
    for side in (values < low, values > high):
        steps = np.unique(np.append(0, beyond[side]))
        reach = steps[np.argmax(np.diff(steps, append=np.inf) > gap)]
        near |= side & (beyond <= min(reach, max(high - low, least_margin)))
    return near if near.any() else ~near

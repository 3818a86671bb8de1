"""In a crowd, reports from one cell with nearly one value are set against the particles once, as a pool.

Values are rounded to a fifth of a healthy sensor's spread, which adds 0.2% to that spread. Each report still gets its
own verdict, and each sensor its own record.
"""

from typing import Any

import numpy as np

from roadfuse.fusion.filter.likelihoods import Factors, Placed
from roadfuse.fusion.filter.prediction import distinct
from roadfuse.fusion.numerics.arrays import Array

CROWD = 20_000  # reports of one group in one update
_STEP_SD = 0.2
_FLOOR_NATS = 1.0  # reports of a pool whose floors are this close are weighed together, with the mean one


def pooled(placed: Placed, model: Any) -> tuple[Placed, Array]:
    """The pools, and each report's. The `model` has a spread of `hypot(sd, relative value)`."""
    growth = max(abs(model.relative), 1e-9)
    scale, step = model.sd / growth, _STEP_SD * growth
    steps = np.rint(np.arcsinh(placed.values[:, 0] / np.float32(scale)) / np.float32(step))
    levels, level = distinct(np.clip(steps, -(2.0**60), 2.0**60).astype(np.int64))
    keys, pool = distinct(placed.cell * len(levels) + level)
    sites = np.empty(len(keys), np.int64)
    sites[pool] = placed.sites
    values = scale * np.sinh(step * levels[keys % len(levels)])
    return Placed(values.astype(np.float32)[:, None], sites, keys // len(levels)), pool


def pooled_factors(factors: Factors, pool: Array) -> Factors:
    if not len(factors.rows):
        return factors
    log_floor = np.maximum(factors.log_floor, np.log(1e-300))
    levels, level = distinct(np.rint(log_floor / _FLOOR_NATS).astype(np.int64))
    keys, member = distinct(pool[factors.rows] * len(levels) + level)
    power = np.bincount(member, factors.power)
    return Factors(keys // len(levels), power, np.bincount(member, factors.power * log_floor) / power)

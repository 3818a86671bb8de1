"""A floor for label error: the Bayes rule that knows each report's true speed, both models and the fault rate."""

from collections.abc import Mapping

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.kinds.models import PAPER_FAULTS, RANDOM_SPEED, ZERO_SPEED, Gaussian

_PARTS = {"paper": PAPER_FAULTS, "zero": (ZERO_SPEED,), "random": (RANDOM_SPEED,)}


def oracle_rejects(
    value: Array, true: Array, healthy: Gaussian, faults: Mapping[str, float], rate: float
) -> Array | None:
    """Whether rate p1 > (1 - rate) p0. None unless all the faults are the paper's, whose density is known."""
    if not faults.keys() <= _PARTS.keys():
        return None
    p1 = np.zeros(len(value))
    for name, weight in faults.items():
        whole = sum(part.share for part in _PARTS[name]) * sum(faults.values())
        p1 += sum(weight * part.share / whole * np.exp(part.log_density(value, true)) for part in _PARTS[name])
    spread = healthy.spread(true)
    p0 = np.exp(-0.5 * ((value - true) / spread) ** 2) / (spread * np.sqrt(2 * np.pi))
    return rate * p1 > (1 - rate) * p0

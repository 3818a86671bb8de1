"""A grid of speeds on which distributions are tables, and running totals that are learned along it."""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array

STEP_M_S = 1.25
SPEEDS = STEP_M_S * np.arange(49)  # each stands for the speeds within half a step of it


def normalised(table: Array) -> Array:
    """With each row scaled to add up to 1."""
    return np.asarray(table / table.sum(axis=-1, keepdims=True))


def bell(sd: float, shift: float = 0.0) -> Array:
    """`[speeds, speeds]`: a normal curve of height 1 about each speed plus `shift`."""
    return np.exp(-0.5 * ((SPEEDS - SPEEDS[:, None] - shift) / sd) ** 2)


NEARBY = bell(3.0)


class RunningMeans:
    """Means of some quantities at each speed, from the cases at about that speed.

    `first[quantities, speeds]` is worth `first_cases`. Old cases fade only as new ones arrive at their speed, so what
    was learned of queues lasts through a night with none.
    """

    def __init__(self, first: Array, first_cases: float, remembered_cases: float) -> None:
        self._first = first_cases * np.vstack([first, np.ones(len(SPEEDS))])
        self._remembered_cases = remembered_cases
        self.totals = np.zeros_like(self._first)  # the last row counts the cases

    @property
    def values(self) -> Array:
        totals = self._first + self.totals
        return np.asarray(totals[:-1] / totals[-1])

    def add(self, sums: Array, cases: Array) -> None:
        new = np.vstack([sums, cases]) @ NEARBY
        self.totals = self.totals * np.exp(-new[-1] / self._remembered_cases) + new

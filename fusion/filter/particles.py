"""The ensemble as a user reads it: a row for each particle."""

from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.prediction import observe
from roadfuse.fusion.numerics.arrays import Array


@dataclass(frozen=True)
class Particles:
    """A copy of a filter's particles. `values[quantity]` and `weights` are `[particles, sites]`.

    Each site's weights add up to 1. They are the same for all the sites of a block, and so for all sites in a bootstrap
    filter. `state` is `[particles, rows]`, in the rows that the dynamics keep.
    """

    values: dict[str, Array]
    weights: Array
    state: Array

    @staticmethod
    def of(setup: Setup, updates: int, state: Array, log_weights: Array) -> "Particles":
        """From the tiles of the whole ensemble, after that many `updates`."""

        def by_particle(tiles: Array) -> Array:
            return tiles.swapaxes(1, 2).reshape(-1, tiles.shape[1])[: setup.particles].copy()

        dynamics, outputs = setup.dynamics, by_particle(observe(setup, state, updates * setup.steps))
        values = dict(zip(dynamics.quantities, np.hsplit(outputs, len(dynamics.quantities)), strict=True))
        weights = np.exp(by_particle(log_weights))
        weights /= weights.sum(axis=0)
        return Particles(values, weights[:, setup.site_blocks], by_particle(state[:, : len(dynamics.row_sites)]))

"""Noise that parts the copies which resampling makes, for dynamics that have none of their own.

Each particle gets a random mix of the departures of its own tile's particles from their mean. So the noise has the
ensemble's covariance, and does not depend on how the tiles are split into shards. As in Liu and West's filter, the
particles are first drawn in toward their mean, so that the noise replaces a part of their spread.
"""

import numpy as np

from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise, Stream

_OWN_SHARE = 0.03  # of the noise, that each row draws alone, so that the ensemble can leave the space that it spans
_TEMPERING = np.float32(
    1 / 3
)  # the weights' power in the covariance: whole weights would leave too few particles in it


class Jitter:
    """For one shard and one resampling of some `blocks`. Make it before that, while the particles still differ."""

    def __init__(self, setup: Setup, state: Array, blocks: Array, weights: Array, step: int, noise: Noise) -> None:
        row_blocks = setup.site_blocks[np.asarray(setup.dynamics.row_sites, int)]
        self._rows, self._kept = np.flatnonzero(np.isin(row_blocks, blocks)), np.float32(np.sqrt(1 - setup.jitter**2))
        self._real = (noise.first_tile + np.arange(noise.tiles))[:, None, None] * TILE + np.arange(
            TILE
        ) < setup.particles
        shares = (weights**_TEMPERING)[:, row_blocks[self._rows]]
        shares /= np.maximum(shares.sum(axis=2, keepdims=True), np.float32(1e-30))
        values = np.where(shares > 0, state[:, self._rows], 0)
        departures = np.sqrt(shares) * (values - (shares * values).sum(axis=2, keepdims=True))
        draws = noise.normal(TILE + len(self._rows), step, Stream.JITTER)
        own = np.sqrt(np.square(departures).sum(axis=2, keepdims=True)) * draws[:, TILE:]
        self._noise = np.float32(setup.jitter) * (departures @ draws[:, :TILE] + _OWN_SHARE * own)

    def add_to(self, state: Array) -> None:
        values = state[:, self._rows]
        mean = np.where(self._real, values, 0).sum(axis=2, keepdims=True) / self._real.sum(
            axis=2, keepdims=True, dtype=np.float32
        )
        state[:, self._rows] = mean + self._kept * (values - mean) + self._noise

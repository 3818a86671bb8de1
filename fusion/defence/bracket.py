"""The bracket rule: what is published where devices' claims are in doubt. `docs/attacks.md` states its bound."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing.correction import UNSEEN_DISPUTE_S
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED

_QUEUED_BELOW, _FREE_ABOVE = 0.6, 0.9  # of the free speed
_INNER = np.array([1, 0.5, 0, 0.5, 1])[:, None]  # how far each quantile goes out to the end of the interval
CLAIMS_AHEAD_S = 60.0  # a bracket holds the claims of the time before it


class Bracket(NamedTuple):
    """By cell, with speeds in m/s that are NaN where they do not apply.

    The published speed lies from `low` to `high`, and its interval reaches from `least` to `most`. In a dispute, the
    two sides claim `slow_top` and `fast_bottom`. Elsewhere the bracket holds only for a speed under
    `unconfirmed_below`, which too few honest devices have passed to deny.
    """

    low: Array
    slow_top: Array
    fast_bottom: Array
    high: Array
    least: Array
    most: Array
    unconfirmed_below: Array
    contested: Array


def bounded(road: Corridor, fused: Estimate, reference: Estimate, bracket: Bracket) -> Estimate:
    """For cells that are whole updates of the road. One with a bracket gets its speed nearest to the reference."""
    at = np.flatnonzero(bracket.contested | (fused.quantiles[SPEED][2] < bracket.unconfirmed_below))
    if not len(at):
        return fused
    own, other, links = fused.quantiles[SPEED][:, at], reference.quantiles[SPEED][:, at], at % road.links
    speed = np.where(np.isnan(bracket.low[at]), own[2], np.clip(other[2], bracket.low[at], bracket.high[at]))
    of_reference = np.abs(other[2] - speed) < np.abs(own[2] - speed)

    def nearer(ours: Array, theirs: Array) -> Array:
        return np.where(of_reference, theirs[..., at], ours[..., at])

    levels, densities = (nearer(fused.quantiles[name], reference.quantiles[name]) for name in (SPEED, DENSITY))
    density = nearer(fused.mean[DENSITY], reference.mean[DENSITY])
    slowest = np.where(bracket.contested[at], bracket.least[at], own[0])
    ends = np.min([levels[0], slowest, speed], axis=0), np.max([levels[-1], bracket.most[at], speed], axis=0)
    most, middle, least = (_density_at(road, links, density, levels[2], each) for each in (ends[0], speed, ends[1]))
    mean = {SPEED: speed, DENSITY: middle, FLOW: 3.6 * middle * speed}
    quantiles = {
        SPEED: _quantiles(ends[0], speed, ends[1]),
        DENSITY: _quantiles(np.minimum(densities[0], least), middle, np.maximum(densities[-1], most)),
    }
    return Estimate(_replaced(fused.mean, at, mean), _replaced(fused.quantiles, at, quantiles))


def _density_at(road: Corridor, links: Array, density: Array, its_speed: Array, speed: Array) -> Array:
    """The flow past a jam wave, density times (v + w), is kept. Traffic that has become a queue takes a queue's."""

    def queued(each: Array) -> Array:
        return np.clip((_FREE_ABOVE - each / road.free_speed_m_s[links]) / (_FREE_ABOVE - _QUEUED_BELOW), 0, 1)

    wave = road.wave_speed_m_s[links]
    passing, in_queue = density * (its_speed + wave), 1000 * wave * road.jam_density_veh_m[links]
    return (passing + np.maximum(queued(speed) - queued(its_speed), 0) * (in_queue - passing)) / (speed + wave)


def _quantiles(low: Array, middle: Array, high: Array) -> Array:
    return middle + _INNER * (np.array([low, low, middle, high, high]) - middle)


def _replaced(arrays: dict[str, Array], at: Array, new: dict[str, Array]) -> dict[str, Array]:
    copies = {name: arrays[name].copy() for name in new}
    for name, values in new.items():
        copies[name][..., at] = values
    return arrays | copies


def centred(own: Bracket, later: Bracket) -> Bracket:
    """For hindsight: each cell takes its bracket from `CLAIMS_AHEAD_S` later, unless a dispute has ended by then."""
    ended = own.contested & ~later.contested
    return Bracket(*(np.where(ended, *pair) for pair in zip(own, later, strict=True)))


def soon_disputed(disputed: Array, interval_s: float) -> Array:
    """For hindsight: the `[updates, links]` that are disputed, or are about to be."""
    reach = int(np.ceil(UNSEEN_DISPUTE_S / interval_s / 2))
    return np.asarray(maximum_filter1d(disputed, 2 * reach + 1, axis=0, origin=-reach))

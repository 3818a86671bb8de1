"""What strays in a particle beyond the demands, as tile kernels. `tests/fusion/traffic/twin.py` says the same in NumPy.

`rows` are the first rows of a tile's capacity factors, free-speed factors and their variances; its vehicles come first.
`numbers` are the links' own, which choose their random draws.
"""

from typing import Any

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import TILE, filled, lane_min, least, load, most, sqrt, store, where_less
from roadfuse.fusion.numerics.special import exp, log
from roadfuse.fusion.numerics.streams import Stream, extend, normal, uniform

# Columns of `links`: vehicles at the critical and jam densities, the free speed and its greatest factor, how much of
# the link above's noise is shared, then for the capacity: log c' = KEEP log c + KICK n, and the chance of a jump.
CRITICAL, JAM, FREE_SPEED, FASTEST, SHARED, KEEP, KICK, JUMP, HELD_BELOW = range(9)
# Entries of `rates`, each for one move.
HELD_KICK, CLEARING, FREE_DENSITY_SD, QUEUED_DENSITY_SD, SPEED_KEEP, SPEED_KICK = range(6)
MOST_CAPACITY = 1.3
SLOWEST_FACTOR = 0.4  # of the free speed: anything slower is a queue
_FLOWING = 0.99  # of its free speed, for a link that nothing holds back
_DRIFT, _JUMP, _DENSITY, _MARGINAL = map(int, (Stream.DRIFT, Stream.JUMP, Stream.DENSITY, Stream.MARGINAL))


@helper
def _draw_shocks(shocks: Array, chosen: Array, links: Array, numbers: Array, key: Any, tile: int) -> None:
    """Unit normals that are an AR(1) process along the `chosen` links, so that their effect does not depend on length.

    Here and below, several short loops are much faster than one long one, whose values would not fit the registers.
    """
    for at, link in enumerate(chosen):
        store(shocks, at, normal(extend(key, numbers[link]), tile))
    shock = filled(0.0)
    for at, link in enumerate(chosen):
        share = links[link, SHARED]
        shock = shock * share + load(shocks, at) * np.sqrt(1 - share * share)
        store(shocks, at, shock)


@kernel
def move_capacities(
    state: Array, rows: Array, links: Array, rates: Array, numbers: Array, seed: int, step: int, first_tile: int
) -> None:
    """A factor below HELD_BELOW is a loss: it wanders, stays zero if it is zero, and lasts until it is cleared.
    Any other reverts towards 1, or jumps to anywhere from 0 to 1.
    """
    key, jump_key = extend(extend(seed, _DRIFT), step), extend(extend(seed, _JUMP), step)
    scratch, moving = np.empty((2, len(links), TILE), np.float32), np.empty(len(links), np.int64)
    shocks, drifts = scratch[0], scratch[1]
    for tile in range(len(state)):
        first, count = tile * state.shape[1] + rows[0], 0
        for link in range(len(links)):
            moving[count] = link
            count += links[link, KICK] != 0 or links[link, JUMP] != 0 or lane_min(load(state, first + link)) < 1
        chosen = moving[:count]
        _draw_shocks(shocks, chosen, links, numbers, key, first_tile + tile)
        for at, link in enumerate(chosen):
            store(drifts, at, log(most(load(state, first + link), 1e-6)) * links[link, KEEP])
        for at, link in enumerate(chosen):
            store(drifts, at, least(exp(load(drifts, at) + load(shocks, at) * links[link, KICK]), MOST_CAPACITY))
        for at, link in enumerate(chosen):
            luck = uniform(extend(jump_key, numbers[link]), first_tile + tile)
            if lane_min(luck) < links[link, JUMP]:  # most tiles have no jump and no loss
                store(drifts, at, where_less(luck, links[link, JUMP], luck / links[link, JUMP], load(drifts, at)))
            factor = load(state, first + link)
            if lane_min(factor) < links[link, HELD_BELOW]:
                held = where_less(
                    luck, rates[CLEARING], 1.0, least(factor * exp(load(shocks, at) * rates[HELD_KICK]), 1.0)
                )
                store(drifts, at, where_less(factor, links[link, HELD_BELOW], held, load(drifts, at)))
            store(state, first + link, load(drifts, at))


@kernel
def move_densities(
    state: Array, links: Array, rates: Array, numbers: Array, seed: int, step: int, first_tile: int
) -> None:
    """Noise that has a median of nothing, and never makes a queue: it scales the vehicles of a free link, up to the
    critical density, and the empty space of a queued one, so that a standstill stays one.
    """
    key, every = extend(extend(seed, _DENSITY), step), np.arange(len(links))
    shocks = np.empty((len(links), TILE), np.float32)
    for tile in range(len(state)):
        first = tile * state.shape[1]
        _draw_shocks(shocks, every, links, numbers, key, first_tile + tile)
        for link in range(len(links)):
            vehicles, critical, jam = load(state, first + link), links[link, CRITICAL], links[link, JAM]
            spread = where_less(critical, vehicles, -rates[QUEUED_DENSITY_SD], rates[FREE_DENSITY_SD])
            factor = exp(load(shocks, link) * spread)
            queued = most(jam - (jam - vehicles) * factor, 0.5 * critical)
            store(state, first + link, where_less(critical, vehicles, queued, least(vehicles * factor, critical)))


@kernel
def forget_free_speeds(state: Array, rows: Array, count: int, rates: Array) -> None:
    """The prediction step of each link's Gaussian over its free-speed factor."""
    keep, kick = rates[SPEED_KEEP], rates[SPEED_KICK]
    for tile in range(len(state)):
        factors, variances = tile * state.shape[1] + rows[1], tile * state.shape[1] + rows[2]
        for link in range(count):
            store(state, factors + link, (load(state, factors + link) - 1.0) * keep + 1.0)
            store(state, variances + link, load(state, variances + link) * (keep * keep) + kick * kick)


@helper
def _slope(speed: Any, factor: Any, free_speed: float) -> Any:
    """Of speed against the free-speed factor: the free speed, or 0 where the link is held back."""
    return where_less(factor * (_FLOWING * free_speed), speed, free_speed, 0.0)


@kernel
def draw_free_speeds(
    state: Array,
    rows: Array,
    links: Array,
    outputs: Array,
    speeds: int,
    numbers: Array,
    seed: int,
    step: int,
    first_tile: int,
) -> None:
    """Add a draw from each Gaussian to `outputs[tiles, outputs, TILE]`, whose speeds begin at row `speeds`."""
    key = extend(extend(seed, _MARGINAL), step)
    for tile in range(len(state)):
        first = tile * state.shape[1]
        for link in range(len(links)):
            row = tile * outputs.shape[1] + speeds + link
            slope = _slope(load(outputs, row), load(state, first + rows[1] + link), links[link, FREE_SPEED])
            spread = slope * sqrt(load(state, first + rows[2] + link))
            draw = normal(extend(key, numbers[link]), first_tile + tile)
            store(outputs, row, most(load(outputs, row) + spread * draw, 0.0))


@kernel
def condition_free_speeds(
    state: Array, rows: Array, links: Array, outputs: Array, speeds: int, precision: Array, pull: Array
) -> Array:
    """The Kalman update of each free-flowing link's factor g, from reports y = vf g + noise. Returns what integrating
    over g adds to the log-likelihood.
    """
    gain = np.empty_like(pull)
    for tile in range(len(state)):
        factors, variances = tile * state.shape[1] + rows[1], tile * state.shape[1] + rows[2]
        for link in range(len(links)):
            at, factor = tile * len(links) + link, load(state, factors + link)
            slope = _slope(load(outputs, tile * outputs.shape[1] + speeds + link), factor, links[link, FREE_SPEED])
            shrink = load(state, variances + link) * load(precision, at) * slope * slope + 1.0
            variance, score = load(state, variances + link) / shrink, load(pull, at) * slope
            store(state, variances + link, variance)
            store(state, factors + link, least(most(factor + variance * score, SLOWEST_FACTOR), links[link, FASTEST]))
            store(gain, at, (variance * score * score - log(shrink)) * 0.5)
    return gain

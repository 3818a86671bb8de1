"""Counter-based random numbers: a draw is a pure function of seed, stream, step, row and global particle slot.

Nothing is carried from one draw to the next, so the split into shards cannot change a bit, and any interval can be
run again.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from roadfuse.fusion.errors import whole_number
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import TILE, lane_numbers, multiply_add, sqrt, store, to_float
from roadfuse.fusion.numerics.special import log


class Stream(IntEnum):
    """The streams that roadfuse uses. They are negative, which leaves 0 and up to users' own dynamics."""

    START = -1
    DEMAND = -2
    RESAMPLE = -3
    DRIFT = -4
    JUMP = -5
    RESEED = -6
    DENSITY = -7
    MARGINAL = -8
    JITTER = -9


@helper
def _mix64(x: Any) -> Any:
    """The SplitMix64 finaliser."""
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@helper
def extend(key: Any, part: Any) -> Any:
    """A new 64-bit key from a key and one more integer."""
    return _mix64(_mix64(np.uint64(key) + np.uint64(0x9E3779B97F4A7C15)) ^ np.uint64(part))


@helper
def _mix32(x: Any) -> Any:
    """The MurmurHash3 finaliser, on every lane."""
    x = (x ^ (x >> 16)) * 0x85EBCA6B
    x = (x ^ (x >> 13)) * 0xC2B2AE35
    return x ^ (x >> 16)


@helper
def _bits(key: Any, tile: int) -> Any:
    """Two keyed rounds, so that one key's sequence is not a shifted copy of another's."""
    return _mix32(_mix32(lane_numbers() + (np.uint64(tile * TILE) + key)) ^ (key >> np.uint64(32)))


@helper
def _unit(bits: Any) -> Any:
    return multiply_add(to_float(bits >> 9), 2.0**-23, 2.0**-24)


@helper
def normal(key: Any, tile: int) -> Any:
    """One standard normal per particle, by Box and Muller's transform."""
    bits = _bits(key, tile)
    angle = to_float(_mix32(bits + 0x9E3779B9)) * (math.pi / 2**32)
    square = angle * angle
    series = multiply_add(multiply_add(square, 1 / 362880, -1 / 5040), square, 1 / 120)
    sine = angle * multiply_add(multiply_add(series, square, -1 / 6), square, 1.0)
    return sqrt(log(_unit(bits)) * -2.0) * sine


@helper
def uniform(key: Any, tile: int) -> Any:
    """One number in (0, 1) per particle."""
    return _unit(_bits(key, tile))


@kernel
def _fill(out: Array, numbers: Array, seed: int, stream: int, step: int, first_tile: int, gaussian: bool) -> Array:
    tiles, rows, _ = out.shape
    for row in range(rows):
        key = extend(extend(extend(seed, stream), step), numbers[row])
        for tile in range(tiles):
            draw = normal(key, first_tile + tile) if gaussian else uniform(key, first_tile + tile)
            store(out, tile * rows + row, draw)
    return out


@kernel
def fractions(seed: int, stream: int, counters: Array) -> Array:
    """One number in (0, 1) for each int64 counter, such as an update or a device."""
    key = extend(seed, stream)
    out = np.empty(counters.size)
    for i in range(counters.size):
        out[i] = ((extend(key, counters[i]) >> np.uint64(12)) + 0.5) * 2.0**-52
    return out


@dataclass(frozen=True)
class Noise:
    """Random numbers for some tiles. The same arguments give the same numbers: vary `stream` for more in one step."""

    seed: int
    first_tile: int
    tiles: int

    def normal(self, rows: int, step: int, stream: int = 0) -> Array:
        """Standard normals, `[tiles, rows, TILE]`."""
        return self._draw(rows, step, stream, True)

    def uniform(self, rows: int, step: int, stream: int = 0) -> Array:
        """Uniforms in (0, 1), `[tiles, rows, TILE]`. Use another stream than that of the step's normals."""
        return self._draw(rows, step, stream, False)

    def _draw(self, rows: int, step: int, stream: int, gaussian: bool) -> Array:
        out = np.empty((self.tiles, whole_number("Noise: rows", rows, 0, 2**31), TILE), np.float32)
        stream, step = (
            whole_number(f"Noise: {name}", n, -(2**63), 2**63 - 1) for name, n in (("stream", stream), ("step", step))
        )
        return _fill(out, np.arange(out.shape[1]), self.seed, stream, step, self.first_tile, gaussian)


def numbered_normals(noise: Noise, numbers: Array, step: int, stream: int) -> Array:
    """The rows of `noise.normal` that have these numbers."""
    out = np.empty((noise.tiles, len(numbers), TILE), np.float32)
    return _fill(out, numbers, noise.seed, int(stream), step, noise.first_tile, True)

"""exp, log and the normal distribution function on tile vectors, to float32 accuracy."""

import math
from typing import Any

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.simd import (
    TILE,
    absolute,
    bits_of,
    from_bits,
    least,
    load,
    most,
    multiply_add,
    store,
    to_float,
    where_less,
)

_LN2 = math.log(2)
_ROUNDER = 1.5 * 2**23  # adding it leaves the nearest integer in the low bits of a float32
_ROOT_HALF_BITS = 0x3F3504F3


@helper
def exp(x: Any) -> Any:
    """Exactly 0 below -80, which keeps denormals out of the weights."""
    return where_less(x, -80.0, 0.0, exp_within(least(most(x, -80.0), 80.0)))


@helper
def exp_within(x: Any) -> Any:
    """exp(x) = 2^k exp(r) with |r| <= ln(2) / 2, for x from -80 to 80."""
    shifted = multiply_add(x, 1 / _LN2, _ROUNDER)
    r = multiply_add(shifted - _ROUNDER, -_LN2, x)
    series = multiply_add(multiply_add(multiply_add(r, 1 / 720, 1 / 120), r, 1 / 24), r, 1 / 6)
    series = multiply_add(multiply_add(multiply_add(series, r, 0.5), r, 1.0), r, 1.0)
    return from_bits(bits_of(series) + (bits_of(shifted) << 23))


@helper
def log(x: Any) -> Any:
    """log(x) = k ln(2) + 2 artanh((m - 1) / (m + 1)) with m near 1, for positive normal x."""
    exponent = (bits_of(x) - _ROOT_HALF_BITS) & 0xFF800000
    m = from_bits(bits_of(x) - exponent)
    s = (m - 1.0) / (m + 1.0)
    square = s * s
    series = multiply_add(multiply_add(multiply_add(square, 2 / 7, 2 / 5), square, 2 / 3), square, 2.0)
    return multiply_add(to_float(exponent), _LN2 / 2**23, s * series)


@helper
def normal_cdf(z: Any) -> Any:
    """Abramowitz and Stegun's formula 26.2.17, with an absolute error under 1e-7."""
    t = 1.0 / multiply_add(absolute(z), 0.2316419, 1.0)
    series = multiply_add(multiply_add(t, 1.330274429, -1.821255978), t, 1.781477937)
    series = multiply_add(multiply_add(series, t, -0.356563782), t, 0.319381530)
    tail = series * t * exp(z * z * -0.5) * (1 / math.sqrt(2 * math.pi))
    return where_less(z, 0.0, tail, 1.0 - tail)


def exp_of(logs: Array) -> Array:
    """exp of a `[tiles, reports, TILE]` or `[reports, 1]` array."""
    if np.ndim(logs) != 3 or logs.shape[2] != TILE:
        return np.exp(logs)
    return _exp_rows(np.ascontiguousarray(logs, np.float32))


@kernel
def _exp_rows(logs: Array) -> Array:
    out = np.empty_like(logs)
    for row in range(logs.size // TILE):
        store(out, row, exp(load(logs, row)))
    return out

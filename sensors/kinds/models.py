"""Densities of what sensors report, healthy or faulty."""

import math
from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.capabilities import Capable
from roadfuse.fusion.errors import InputError, number
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel
from roadfuse.fusion.numerics.simd import TILE, least, load, most, multiply_add, sqrt, store
from roadfuse.fusion.numerics.special import log, normal_cdf

_LOG_DENSITY, _RESIDUAL, _CDF = range(3)
_LOG_2PI = math.log(2 * math.pi)
_LEAST_SD, _LARGEST = 1e-18, 1e18  # their squares still fit a float32
_FAR = 1e6  # in standard deviations: further is no different, and would overflow


@dataclass(frozen=True)
class Gaussian(Capable):
    """N(m, sd^2 + (relative m)^2) with m = gain x + offset, for a true value x. A sensor model or a fault model."""

    thread_safe, setting_names = True, ("sd", "relative", "gain", "offset", "share")

    sd: float
    relative: float = 0.0
    gain: float = 1.0
    offset: float = 0.0
    name: str = "gaussian"
    share: float = 1.0

    def __post_init__(self) -> None:
        number("Gaussian: sd", self.sd, _LEAST_SD, _LARGEST)
        for name in ("relative", "gain", "offset"):
            number(f"Gaussian: {name}", getattr(self, name), -_LARGEST, _LARGEST)

    def log_density(self, values: Array, predicted: Array) -> Array:
        if self.gain == 0:
            sd = math.hypot(self.sd, self.relative * self.offset)
            return -0.5 * np.minimum(np.abs(values - self.offset) / sd, _FAR) ** 2 - (math.log(sd) + _LOG_2PI / 2)
        return self._evaluate(_LOG_DENSITY, values, predicted)

    def residual(self, values: Array, predicted: Array) -> Array:
        return self._evaluate(_RESIDUAL, values, predicted)

    def cdf(self, values: Array, predicted: Array) -> Array:
        return self._evaluate(_CDF, values, predicted)

    def spread(self, predicted: Array) -> Array:
        return np.sqrt(self.sd**2 + (self.relative * (self.gain * predicted + self.offset)) ** 2)

    def sample(self, true: Array, random: np.random.Generator) -> Array:
        return self.gain * true + self.offset + self.spread(true) * random.standard_normal(len(true))

    def _evaluate(self, what: int, values: Array, predicted: Array) -> Array:
        shape = float(self.sd), float(self.relative), float(self.gain), float(self.offset)
        values, predicted = np.array(values, np.float32), np.ascontiguousarray(predicted, np.float32)
        if predicted.ndim != 3 or predicted.shape[2] != TILE or values.shape != (predicted.shape[1], 1):
            raise InputError(
                f"Gaussian: values have the shape {values.shape} and predicted {predicted.shape}. "
                f"Give [reports, 1] and [tiles, reports, {TILE}]."
            )
        return _gaussian(what, values, predicted, *shape)


@kernel
def _gaussian(
    what: int, values: Array, predicted: Array, sd: float, relative: float, gain: float, offset: float
) -> Array:
    out = np.empty_like(predicted)
    tiles, reports, _ = predicted.shape
    for tile in range(tiles):
        for r in range(reports):
            mean = multiply_add(load(predicted, tile * reports + r), gain, offset)
            variance = multiply_add(mean * mean, relative * relative, sd * sd)
            error = values[r, 0] - mean
            if what == _LOG_DENSITY:
                result = (least(error * error / variance, _FAR * _FAR) + log(variance) + _LOG_2PI) * -0.5
            else:
                result = most(least(error / sqrt(variance), _FAR), -_FAR)
                if what == _CDF:
                    result = normal_cdf(result)
            store(out, tile * reports + r, result)
    return out


@dataclass(frozen=True)
class Broad(Capable):
    """A fault that says nothing: flat from 0 to `high`, with heavy tails so that no value is beyond it."""

    thread_safe, setting_names = True, ("high", "share")

    high: float
    name: str = "random"
    share: float = 1.0

    def __post_init__(self) -> None:
        number("Broad: high", self.high, _LEAST_SD, _LARGEST)

    def log_density(self, values: Array, predicted: Array) -> Array:
        scale = self.high / 20
        outside = np.maximum(np.maximum(-values, values - self.high), 0) / scale
        return -2 * np.log1p(outside) - math.log(self.high + 2 * scale)


ZERO_SPEED = Gaussian(0.5, gain=0, name="zero", share=1 / 3)
RANDOM_SPEED = Gaussian(10, gain=0, offset=30, name="random", share=2 / 3)
PAPER_FAULTS = (ZERO_SPEED, RANDOM_SPEED)
BROAD_SPEED_FAULTS = (
    Gaussian(0.5, gain=0, name="zero", share=0.25),
    Broad(50, share=0.7),
    Gaussian(0.5, 0.3, gain=2.9, name="wrong unit", share=0.05),  # one density that spans mph and km/h
)


def broad_loop_faults(high: float) -> tuple[Gaussian | Broad, ...]:
    """For a loop whose readings can reach `high`."""
    return (
        Gaussian(high / 2000, gain=0, name="dead", share=0.2),
        Broad(high, share=0.3),
        Gaussian(high / 2000, 0.25, gain=0.55, name="miscalibrated", share=0.25),
        Gaussian(high / 2000, 0.2, gain=1.55, name="miscalibrated", share=0.25),
    )

"""Fitting the kriging to a road's own data, by predicting each sensor's readings from the other sensors'."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing import kriging
from roadfuse.fusion.smoothing.correction import (
    LEAST_SCALE_S,
    WINDOWS_NEAR,
    Waves,
    between_ends,
    station_scales,
    trial_queries,
)
from roadfuse.fusion.smoothing.evidence import DISTANCE, SENSOR, SPEED_M_S, TIME, WINDOW
from roadfuse.fusion.smoothing.neighbours import by_query
from roadfuse.fusion.smoothing.shape import Shape
from roadfuse.fusion.smoothing.widths import EDGE_SD, HOLDS, link_share
from roadfuse.fusion.traffic.corridor import Corridor

_MOST_TRIALS, _LEAST_TRIALS, _LEAST_SENSORS = 3000, 30, 3
FITTED = ("wave_m_s", "wave_s", "dispersion_s_m", "blur", "station_free", "station_queued", "device_free")
_SENSORS_TO_FIT = 12  # with fewer, a fit follows their quirks and does worse than the defaults between them
_SIGNIFICANT = 2.0  # standard errors, over sensors, by which a fit must beat the defaults
_PRIOR_SENSORS = 4.0  # what a default is worth
_WILD_FACTOR, _WILD_M_S = 3.0, 3.0  # a sensor whose error is this far beyond the median one's is left out
_OFFSET_SHARE, _LEAST_FREE_READINGS = 0.5, 10
_FREE_ABOVE = 0.75  # of the free speed; below it a station may stand at the edge of a queue
_NOISE_OVER_ERROR, _NOISE_RANGE_M_S = 1.7, (2.0, 6.0)  # the filter's model errs more than the kriging does
_SMOOTH_M_S = 0.3  # rounds the corner of the absolute error, for the optimiser
_WIDTH_RANGE = (0.4, 4.0)
_SCALE_RANGE_S, _WAVE_M_S = (LEAST_SCALE_S, 300.0), 5.0
# Treiber and Helbing's values, in m/s: the two waves, the speed between the regimes and the width of that step.
_PLAIN_WAVES, _PLAIN_MIDDLE, _PLAIN_WIDTH = (-4.2, 22.2), 16.7, 5.6


@dataclass(frozen=True)
class Trials:
    """Readings, each with its neighbours among what the other sensors had reported by then."""

    waves: Waves
    points: Array
    near: Array

    @staticmethod
    def of(waves: Waves, known: Array, points: Array) -> "Trials":
        queries = trial_queries(known, points)
        seen = waves.neighbours(known, queries)[0][:, 0] >= 0
        return Trials(waves, points[:, seen], waves.neighbours(known, np.ascontiguousarray(queries[:, seen]))[1])

    @cached_property
    def sensor(self) -> Array:
        return np.unique(self.points[SENSOR], return_inverse=True)[1]

    @property
    def sensors(self) -> int:
        return int(self.sensor.max()) + 1

    def predicted(self, shape: Shape) -> kriging.Kriged:
        solution = kriging.solve(self.near, len(self.sensor), shape)
        return kriging.kriged_speed(self.near, solution, shape, self.waves.free_speed)

    def errors(self, shape: Shape) -> Array:
        return np.abs(self.predicted(shape).speed - self.points[SPEED_M_S])

    def by_sensor(self, values: Array) -> Array:
        return np.bincount(self.sensor, values) / np.bincount(self.sensor)

    def plain_errors(self) -> Array:
        """Of adaptive smoothing with its published settings, on the same neighbours."""
        gap_m, gap_s, span, _, relative = (by_query(self.near, row, len(self.sensor)) for row in range(5))
        width_s, speeds = np.maximum(span / 2, self.waves.scale_s / WINDOWS_NEAR / 2), []
        for wave in _PLAIN_WAVES:
            logs = np.where(
                span < 0, -np.inf, -np.abs(gap_m) / self.waves.scale_m - np.abs(gap_s - gap_m / wave) / width_s
            )
            speeds.append(self.waves.free_speed * (softmax(logs, axis=1) * relative).sum(axis=1))
        queued = 0.5 * (1 + np.tanh((_PLAIN_MIDDLE - np.minimum(*speeds)) / _PLAIN_WIDTH))
        return np.abs(queued * speeds[0] + (1 - queued) * speeds[1] - self.points[SPEED_M_S])


def scales(points: Array, road: Corridor) -> tuple[float, float]:
    """How far apart the reports are, in space and in time, by the commoner kind of sensor."""
    fixed = points[WINDOW] > 0
    if fixed.mean() > 0.5:
        return station_scales(points[DISTANCE, fixed], points[WINDOW, fixed])
    visits = np.bincount(road.link_at(points[DISTANCE, ~fixed]).clip(0))
    headway_s = float(np.clip(np.ptp(points[TIME]) / np.median(visits[visits > 0]), *_SCALE_RANGE_S))
    return _WAVE_M_S * headway_s, headway_s


def _trials(waves: Waves, points: Array) -> Trials | None:
    """A sample of the readings, but for those of the end stations, which lie outside the others."""
    inner = np.flatnonzero(between_ends(points[DISTANCE], points[DISTANCE]))
    sample = np.sort(np.random.default_rng(0).permutation(inner)[:_MOST_TRIALS])
    if len(sample) < _LEAST_TRIALS:
        return None
    trials = Trials.of(waves, np.ascontiguousarray(points), points[:, sample])
    return trials if len(trials.sensor) >= _LEAST_TRIALS and trials.sensors >= _LEAST_SENSORS else None


def sound_trials(waves: Waves, points: Array) -> Trials | None:
    """Without the sensors whose error is far beyond the median one's. None if there are too few readings."""
    if not (trials := _trials(waves, points)):
        return None
    errors = trials.by_sensor(trials.errors(waves.shape))
    wild = np.unique(trials.points[SENSOR])[errors > _WILD_FACTOR * np.median(errors) + _WILD_M_S]
    return _trials(waves, points[:, ~np.isin(points[SENSOR], wild)]) if len(wild) else trials


def fitted_shape(trials: Trials) -> Shape:
    """The logs of a few numbers move from their defaults against a penalty that falls with the number of sensors."""
    usual, sensors = trials.waves.shape, trials.sensors
    if sensors < _SENSORS_TO_FIT:
        return usual

    def moved(logs: Array) -> Shape:
        return usual._replace(
            **{name: getattr(usual, name) * float(np.exp(by)) for name, by in zip(FITTED, logs, strict=True)}
        )

    def cost(logs: Array) -> float:
        return float(np.log(np.hypot(trials.errors(moved(logs)), _SMOOTH_M_S).mean()) + logs @ logs / sensors)

    options = {"maxiter": 6, "eps": 0.01}
    found = moved(
        minimize(cost, np.zeros(len(FITTED)), method="L-BFGS-B", bounds=[(-2, 2)] * len(FITTED), options=options).x
    )
    gains = trials.by_sensor(trials.errors(usual) - trials.errors(found))
    return found if gains.mean() > _SIGNIFICANT * gains.std() / np.sqrt(sensors) else usual


def first_width(trials: Trials, shape: Shape) -> float:
    """What the kriging's spread must be multiplied by, for its 90% intervals to hold.

    A device's error has the spread between drivers in it, so the stations alone decide if they ask for less.
    """
    scores, fixed = trials.errors(shape) / trials.predicted(shape).sd, trials.points[WINDOW] > 0
    shares = np.where(fixed, link_share(trials.points[WINDOW]), 1)

    def asked_by(rows: Array) -> float:
        factor, sensors = (
            np.clip(np.quantile(scores[rows], HOLDS) / EDGE_SD, *_WIDTH_RANGE),
            len(set(trials.sensor[rows])),
        )
        return float(factor ** (sensors / (sensors + _PRIOR_SENSORS)) * shares[rows].mean())

    width = asked_by(np.arange(len(scores)))
    return min(width, asked_by(fixed)) if fixed.sum() >= _LEAST_TRIALS else width


def noise_m_s(errors: Array) -> float | None:
    """The noise that the filter should expect of sensors with these errors, if there are enough to tell."""
    if len(errors) < _LEAST_TRIALS:
        return None
    return float(np.clip(_NOISE_OVER_ERROR * np.median(errors), *_NOISE_RANGE_M_S))


def offsets(trials: Trials, shape: Shape, stations: Array) -> dict[int, float]:
    """A share of each station's usual excess over its neighbours on a free road: the rest may be theirs, or real."""
    speed, read, found = trials.predicted(shape).speed, trials.points[SPEED_M_S], {}
    free = (np.minimum(speed, read) > _FREE_ABOVE * trials.waves.free_speed) & (trials.points[WINDOW] > 0)
    for at, number in enumerate(stations):
        if (own := free & (trials.points[SENSOR] == number)).sum() >= _LEAST_FREE_READINGS:
            found[at] = float(np.clip(_OFFSET_SHARE * float(np.median((read - speed)[own])), -5, 5))
    return found

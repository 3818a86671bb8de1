"""From forecasts at the stations to a forecast on every link."""

import numpy as np

from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing.correction import LEVELS_SD
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED

_FADES_S = 1500.0  # what the estimate knows beyond the stations lasts about this long
_LEAST_M_S, _DENSITY_SD = 1.0, 0.17


def interpolation(stations_m: Array, centres_m: Array) -> Array:
    """`[stations, links]` weights, along one road."""
    return np.array([np.interp(centres_m, stations_m, row) for row in np.eye(len(stations_m))])


def link_forecast(now: Estimate, speed: Array, flow: Array, ahead_s: float) -> Estimate:
    """`speed` and `flow` are `[ENDS, now and then, cells]`, interpolated between the stations. The forecast is theirs,
    plus a fading part of what the estimate `now` differs from them by.
    """
    kept, levels = np.exp(-ahead_s / _FADES_S), now.quantiles[SPEED]
    middle = np.maximum(speed[0, 1] + kept * (levels[2] - speed[0, 0]), 0)
    below, above = np.hypot(speed[1:, 1] - speed[0, 1], (levels[[0, -1]] - levels[2]) / 2)
    speeds = np.maximum(middle + LEVELS_SD / LEVELS_SD[-1] * np.where(LEVELS_SD < 0, below, above), 0)
    counted = flow[0, 1] + kept * (now.mean[FLOW] - flow[0, 0])
    density = np.where(
        np.isnan(counted), now.mean[DENSITY], np.maximum(counted, 0) / 3.6 / np.maximum(middle, _LEAST_M_S)
    )
    from_speed = np.log(np.maximum(middle, _LEAST_M_S) / np.maximum(speeds[::-1], _LEAST_M_S))
    densities = density * np.exp(np.sign(LEVELS_SD) * np.hypot(np.minimum(from_speed, 1.5), LEVELS_SD * _DENSITY_SD))
    return Estimate(
        {DENSITY: density, FLOW: 3.6 * density * middle, SPEED: middle}, {DENSITY: densities, SPEED: speeds}
    )

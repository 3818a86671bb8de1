"""Sensors that the whole of their data shows to be faulty, found before anything is fitted to them."""

from collections.abc import Sequence

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.cleaning.tracks import Fixes

_LEAST_READINGS, _LEAST_STATIONS = 12, 4
_NEIGHBOURS = 4
_TOP = 0.9  # the quantile that stands for a station's speed on a free road
_GAIN_RANGE = (0.72, 1.3)  # of its neighbours'
_FLOWING_M_S = 22.0  # below this the neighbours are in a queue, where speeds do differ that much
# A station in a lasting queue is slow too, but its upper speeds have no plateau as a free road's do.
_PLATEAU, _PLATEAU_FACTOR, _PLATEAU_SHARE = (0.7, 0.95), 1.5, 0.03
_ERRATIC_FACTOR, _ERRATIC_M_S = 4.0, 3.0
_STUCK_SHARE, _USUAL_REPEATS = 0.9, 0.7
_MOSTLY = 0.25  # of a device's hops
_LONGEST_HOP_S, _OFF_TRACK_M_S, _OFF_TRACK_SHARE = 150.0, 3.0, 0.2


def faulty_stations(loops: Sequence[Series]) -> dict[str, str]:
    """The fault of each station whose speeds are unlike its neighbours' throughout."""
    speeds = {
        s.name: known for s in loops if len(known := s.speed_m_s()[np.isfinite(s.speed_m_s())]) >= _LEAST_READINGS
    }
    if len(speeds) < _LEAST_STATIONS:
        return {}
    places = np.array([series.station.position_m for series in loops if series.name in speeds])
    top = np.array([np.quantile(each, _TOP) for each in speeds.values()])
    jitter = np.array([np.median(np.abs(np.diff(each))) for each in speeds.values()])
    repeats = np.array([np.mean(np.diff(each) == 0) for each in speeds.values()])
    plateau = np.array([np.ptp(np.quantile(each, _PLATEAU)) for each in speeds.values()]) / np.maximum(top, 1e-9)
    steady = plateau < _PLATEAU_FACTOR * np.median(plateau) + _PLATEAU_SHARE
    faults = {}
    for at, name in enumerate(speeds):
        near = [other for other in np.argsort(np.abs(places - places[at]), kind="stable") if other != at]
        around = np.median(top[near[:_NEIGHBOURS]]), np.median(top[near])
        beside_queue = any(top[other] < _FLOWING_M_S and not steady[other] for other in near[:2])
        least = _GAIN_RANGE[0] * min(around) if steady[at] and not beside_queue else 0
        if repeats[at] > _STUCK_SHARE and np.median(repeats) < _USUAL_REPEATS:
            faults[name] = "stuck" if top[at] else "dead"
        elif jitter[at] > _ERRATIC_FACTOR * np.median(jitter) + _ERRATIC_M_S:
            faults[name] = "erratic"
        elif min(around) > _FLOWING_M_S and not least <= top[at] < _GAIN_RANGE[1] * max(around):
            faults[name] = "miscalibrated"
    return faults


def off_their_tracks(fixes: Fixes) -> Array:
    """For each device, whether many of its speeds are far from those that its positions show."""
    seconds, device = np.diff(fixes.time_s), fixes.device[1:]
    hop = (np.diff(fixes.device) == 0) & (seconds > 0) & (seconds <= _LONGEST_HOP_S)
    moved = np.abs(np.diff(fixes.position_m)[hop]) / seconds[hop]
    claimed = (fixes.speed_m_s[:-1][hop] + fixes.speed_m_s[1:][hop]) / 2
    allowed = _OFF_TRACK_M_S + _OFF_TRACK_SHARE * moved
    off = np.abs(claimed - moved) > allowed
    return np.bincount(device[hop], off, len(fixes.names)) > _MOSTLY * np.bincount(
        device[hop], minlength=len(fixes.names)
    )

"""Values that stand for no reading: zeros, and placeholders such as 255."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.text.log import ReadLog

_ABRUPT_M_S = 12.0  # traffic does not go from this to a standstill within one reading and stay there unseen
_MOST_STATIONS = 0.75
_EXPECTED_VEHICLES = 30  # that would have passed
_PLACEHOLDERS = (99, 99.9, 127, 251, 252, 253, 254, 255, 511, 999, 999.9, 1023, 9999, 32767, 65535, 99999, 999999)
_LEAST_REPEATS, _LEAST_OTHERS, _CLEAR_OF_OTHERS = 3, 5, 1.3


def placeholders(values: Array, unit: float, most: float) -> list[float]:
    """The greatest values, if they are those that loggers use or above the `most` that could be true, and if they are
    far too common and stand clear of all others.
    """
    usual = np.multiply(_PLACEHOLDERS, unit)
    if not ((top := np.fmax.reduce(values, axis=None, initial=0)) in usual or most < top < np.inf):
        return []
    odd = np.isin(values, usual[usual > top / _CLEAR_OF_OTHERS]) | (values == top)
    rest = values[~odd & (values >= 0)]
    varied = len(np.unique(rest[:: 1 + len(rest) // 10_000])) >= _LEAST_OTHERS
    clear = varied and odd.sum() >= _LEAST_REPEATS and top >= _CLEAR_OF_OTHERS * rest.max()
    if not (clear or (top in usual and top > most and len(rest) and np.median(rest) < most)):
        return []
    found = np.unique(values[odd]).tolist()
    return sorted({*found, *placeholders(rest, unit, most)}) if rest.max() in usual else list(found)


def without_false_zeros(loops: Sequence[Series], log: ReadLog) -> list[Series]:
    """A speed of zero where vehicles were counted was not measured. A spell of zeros in every column, between readings
    of moving traffic or at most stations at once, is an outage. One station's that never ends is left to the gate.
    """
    silent = [_all_zero(series) for series in loops]
    ends = np.concatenate([np.empty(0), *(series.end_s for series in loops)])
    moments, moment = np.unique(ends, return_inverse=True)
    counts = np.bincount(moment)
    everywhere = moments[(np.bincount(moment, np.concatenate([[], *silent])) >= _MOST_STATIONS * counts) & (counts > 1)]
    cleaned, untimed, out = [], 0, 0
    for series, zero in zip(loops, silent, strict=True):
        outage = _outages(series, zero, np.isin(series.end_s, everywhere))
        readings = {name: np.where(outage, np.nan, values) for name, values in series.readings.items()}
        untimed += drop_untimed_speeds(readings)
        cleaned.append(replace(series, readings=readings))
        out += outage.sum()
    if untimed:
        log.note(f"Took {untimed:,} speeds of 0 as missing, since vehicles were counted.")
    if out:
        log.note(f"Took {out:,} readings that are all zeros as an outage.")
    return cleaned


def drop_untimed_speeds(readings: dict[str, Array]) -> int:
    """Speeds of zero where vehicles were counted become NaN. Returns their number."""
    if not {"speed", "flow"} <= readings.keys():
        return 0
    untimed = (readings["speed"] == 0) & (readings["flow"] > 0)
    readings["speed"] = np.where(untimed, np.nan, readings["speed"])
    return int(untimed.sum())


def _all_zero(series: Series) -> Array:
    values = np.array(list(series.readings.values())).reshape(-1, len(series.end_s))
    return np.asarray(~(values > 0).any(axis=0) & (values == 0).any(axis=0))


def _outages(series: Series, zero: Array, shared: Array) -> Array:
    outage, speed, flow = np.zeros(len(zero), bool), series.readings.get("speed"), series.readings.get("flow")
    for first, stop in np.flatnonzero(np.diff(zero, prepend=False, append=False)).reshape(-1, 2):
        beside = [at for at in (first - 1, stop) if 0 <= at < len(zero)]
        hours = (series.end_s[stop - 1] - series.start_s[first]) / 3600
        moving = speed is None or not (speed[beside] < _ABRUPT_M_S).any()
        busy = flow is None or bool(beside and np.nan_to_num(flow[beside]).min() * hours > _EXPECTED_VEHICLES)
        own = stop < len(zero) and speed is not None and (speed[first:stop] == 0).all()
        outage[first:stop] = bool(beside) and moving and busy and (own or shared[first:stop].mean() > 0.5)
    return outage

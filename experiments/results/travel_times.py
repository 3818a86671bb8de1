"""Travel time along the corridor, by driving through the estimated speeds."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.storage.parquet import Maps, column
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import SPEED

SPEEDS = (SPEED, f"{SPEED}_p05", f"{SPEED}_p95")  # the columns that it needs
STANDSTILL_M_S = 0.5
_LEAST_M_S = 1e-3
_CRAWL_M_S = 1.0  # below this, an interval of speed says nothing of the time that a link takes
_SHARED_ERROR_M = 1000.0  # errors of speed on links this far apart have a correlation of 1 / e
_DRIVER_SD = 0.07  # of the logarithm of one driver's time, about the traffic's
_Z95 = 1.645


def travel_times(maps: Maps, length_m: Array) -> pa.Table:
    """For a vehicle that enters at the end of each update. One that is not through by the last, and so not
    `complete`, meets the last speeds; if those are a standstill, the road is `closed` and its time is infinite.
    The interval is log-normal, from the links' own intervals of speed and the spread between drivers.
    """
    times_s, speed = maps.times_s, np.maximum(maps[SPEED], _LEAST_M_S)
    low, high = (np.maximum(maps[SPEED + end], _CRAWL_M_S) for end in ("_p05", "_p95"))
    now_s, closed, variance, shared = times_s.copy(), np.zeros(len(times_s), bool), 0.0, 0.0
    for link, length in enumerate(length_m):
        leaving_s = _crossed(times_s, speed[:, link], now_s, length)
        closed |= (leaving_s > times_s[-1]) & (speed[-1, link] < STANDSTILL_M_S)
        at = np.minimum(times_s.searchsorted(now_s), len(now_s) - 1), link
        spread = (leaving_s - now_s) * np.log(high[at] / low[at]) / (2 * _Z95)
        shared *= np.exp(-length / _SHARED_ERROR_M)
        variance, shared, now_s = variance + spread * (spread + 2 * shared), shared + spread, leaving_s
    total = now_s - times_s
    factor = np.exp(_Z95 * np.hypot(np.sqrt(variance) / total, _DRIVER_SD))
    least = np.where(closed, times_s[-1] - times_s, total / factor)
    total = np.where(closed, np.inf, total)
    columns = {"travel_time_s": total, "travel_time_s_p05": least, "travel_time_s_p95": total * factor}
    return pa.table({"time_s": times_s, **columns, "complete": now_s <= times_s[-1], "closed": closed})


def trip_keys(trips: pa.Table, clock: Callable[[float], str]) -> dict[str, Any]:
    """For the summary of a real road."""
    seconds, closed = column(trips, "travel_time_s"), column(trips, "closed")
    keys: dict[str, Any] = {"travel_time_s_median": float(np.median(seconds)), "travel_time_s_max": seconds.max()}
    if closed.any():
        keys["closed_from_s"] = float(column(trips, "time_s")[closed.argmax()])
        keys["closure"] = (
            "The road is closed: traffic stands still when the data end, so a vehicle that enters from "
            f"{clock(keys['closed_from_s'])} on does not get through."
        )
    return keys


def _crossed(times_s: Array, speed: Array, entering_s: Array, length_m: float) -> Array:
    """When vehicles leave one link, whose `speed` holds up to each of `times_s`, and the last for ever."""
    odometer = np.cumsum(speed * np.diff(times_s, prepend=times_s[0]))
    goal = np.interp(entering_s, times_s, odometer) + np.maximum(entering_s - times_s[-1], 0) * speed[-1] + length_m
    return np.interp(goal, odometer, times_s) + np.maximum(goal - odometer[-1], 0) / speed[-1]

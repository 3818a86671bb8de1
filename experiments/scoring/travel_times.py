"""Travel time along the corridor, by driving through the estimated speeds."""

import numpy as np
import pyarrow as pa

from roadfuse.experiments.storage.parquet import Maps
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import SPEED

_SLOWEST_M_S = 1.0
_SHARED_ERROR_M = 1000.0  # errors of speed on links this far apart have a correlation of 1 / e
_Z95 = 1.645


def travel_times(maps: Maps, length_m: Array) -> pa.Table:
    """For a vehicle that enters at the end of each update. One that is not through by the last, and so not
    `complete`, meets the last speeds. The interval is log-normal, from the links' own intervals of speed.
    """
    mean, low, high = (np.maximum(maps[SPEED + end], _SLOWEST_M_S) for end in ("", "_p05", "_p95"))
    now_s, variance, shared = maps.times_s.copy(), 0.0, 0.0
    for link, length in enumerate(length_m):
        at = np.minimum(maps.times_s.searchsorted(now_s), len(now_s) - 1), link
        seconds = length / mean[at]
        spread = seconds * np.log(high[at] / low[at]) / (2 * _Z95)
        shared *= np.exp(-length / _SHARED_ERROR_M)
        variance, shared, now_s = variance + spread * (spread + 2 * shared), shared + spread, now_s + seconds
    total = now_s - maps.times_s
    factor = np.exp(_Z95 * np.sqrt(variance) / total)
    columns = {"travel_time_s": total, "travel_time_s_p05": total / factor, "travel_time_s_p95": total * factor}
    return pa.table({"time_s": maps.times_s, **columns, "complete": now_s <= maps.times_s[-1]})

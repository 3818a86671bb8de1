"""How speeds at two places and times go together: the numbers of the kriging, and of its blend with the filter."""

from typing import NamedTuple


class Shape(NamedTuple):
    """A `_free` and a `_queued` size are the variances of one term in the two regimes, relative to the slow term's
    on a free road. `python -m benchmarks.shape` fits these defaults.
    """

    wave_m_s: float = 4.9  # queues' changes travel upstream at this speed,
    wave_m: float = 2210.0  # fade over this distance,
    wave_s: float = 81.3  # last this long at one place,
    dispersion_s_m: float = 0.0399  # and arrive this much early or late
    wave_free: float = 0.277
    wave_queued: float = 5.84
    flow_m: float = 1880.0  # changes that travel with the vehicles
    flow_s: float = 96.6
    flow_free: float = 2.04
    flow_queued: float = 0.25
    slow_m: float = 3000.0  # changes of the whole road
    slow_s: float = 2820.0
    slow_queued: float = 0.403
    place_m: float = 2530.0  # bottlenecks, grades and the like, which stay put
    place_s: float = 2590.0
    place_free: float = 0.123
    place_queued: float = 0.219
    station_free: float = 0.0658  # a sensor's own lasting error
    station_queued: float = 0.7
    station_m: float = 31.1
    device_free: float = 0.384
    device_queued: float = 0.0287
    sensor_s: float = 5020.0
    outlying: float = 1.38  # how much more that is for a reading far from its neighbours
    loop_free: float = 0.311  # the noise of one reading, of a minute for loops
    loop_queued: float = 0.221
    fix_free: float = 0.101
    fix_queued: float = 0.0313
    blur: float = 2.13  # a mean over a window hides what is faster than this many windows
    queued_below: float = 0.591  # of the free speed: where the regimes meet
    regime_m: float = 1890.0  # and how far the reports that decide it reach
    regime_s: float = 16.6
    lift: float = (
        0.0564  # where neighbours disagree, the median is above the kriged value by this share of their spread
    )
    sharpening: float = 0.455  # and nearer the closer regime
    warp: float = 0.163  # speeds are kriged as log(speed / free speed + warp)
    sd_free: float = 0.77  # from the kriging variance to that of the error
    sd_queued: float = 0.95
    sd_mixed: float = 130.0


class Blend(NamedTuple):
    """The log-odds of the filter's share of the speed are `base` plus each of these times what it names."""

    base: float = 0.379
    faster: float = 1.16  # the filter's speed is the higher: it knows where a queue's head stands
    queued: float = -2.57
    devices: float = -0.66  # there are fixes among the neighbours
    both_kinds: float = 1.0  # and readings of stations too: their counts tell the filter how a queue will grow
    kriging_sd: float = 1.2  # its logarithm, from 2 m/s
    filter_width: float = -1.32  # the logarithm of its quartiles' distance, from 2.5 m/s
    window: float = -1.18  # with no fixes, log(1 + the mean window / 30 s): long windows seldom set the filter right
    hindsight: float = -0.159

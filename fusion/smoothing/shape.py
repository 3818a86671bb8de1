"""How speeds at two places and times go together: the numbers of the kriging, and of its blend with the filter."""

from typing import NamedTuple


class Shape(NamedTuple):
    """A `_free` and a `_queued` size are the variances of one term in the two regimes, relative to the slow term's
    on a free road. `python -m benchmarks.shape` fits these defaults.
    """

    wave_m_s: float = 4.98  # queues' changes travel upstream at this speed,
    wave_m: float = 2760.0  # fade over this distance,
    wave_s: float = 110.0  # last this long at one place,
    dispersion_s_m: float = 0.0468  # and arrive this much early or late
    wave_free: float = 0.274
    wave_queued: float = 5.97
    flow_m: float = 1430.0  # changes that travel with the vehicles
    flow_s: float = 95.7
    flow_free: float = 2.34
    flow_queued: float = 0.213
    slow_m: float = 7430.0  # changes of the whole road
    slow_s: float = 2650.0
    slow_queued: float = 0.336
    place_m: float = 2420.0  # bottlenecks, grades and the like, which stay put
    place_s: float = 2250.0
    place_free: float = 0.101
    place_queued: float = 0.15
    station_free: float = 0.0946  # a sensor's own lasting error
    station_queued: float = 0.87
    station_m: float = 25.5
    device_free: float = 0.5
    device_queued: float = 0.0239
    sensor_s: float = 7910.0
    outlying: float = 0.962  # how much more that is for a reading far from its neighbours
    loop_free: float = 0.328  # the noise of one reading, of a minute for loops
    loop_queued: float = 0.36
    fix_free: float = 0.106
    fix_queued: float = 0.0313
    blur: float = 2.35  # a mean over a window hides what is faster than this many windows
    queued_below: float = 0.594  # of the free speed: where the regimes meet
    regime_m: float = 4150.0  # and how far the reports that decide it reach
    regime_s: float = 27.4
    lift: float = 0.0478  # where neighbours disagree, the median is higher by this share of their spread
    sharpening: float = 0.403  # and nearer the closer regime
    warp: float = 0.0907  # speeds are kriged as log(speed / free speed + warp)
    sd_free: float = 0.77  # from the kriging variance to that of the error
    sd_queued: float = 0.95
    sd_mixed: float = 130.0


class Blend(NamedTuple):
    """The log-odds of the filter's share of the speed are `base` plus each of these times what it names."""

    base: float = -0.514
    faster: float = 0.745  # the filter's speed is the higher: it knows where a queue's head stands
    queued: float = -2.35
    devices: float = -0.0128  # there are fixes among the neighbours
    both_kinds: float = 0.773  # and, in real time, counts too: they tell the filter how a queue will grow
    kriging_sd: float = 1.77  # its logarithm, from 2 m/s
    filter_width: float = -0.783  # the logarithm of its quartiles' distance, from 2.5 m/s
    window: float = -1.22  # with no fixes, log(1 + the mean window / 30 s): long windows seldom set the filter right
    hindsight: float = -0.496

"""How speeds at two places and times go together: the numbers of the kriging, and of its blend with the filter."""

from typing import NamedTuple


class Shape(NamedTuple):
    """A `_free` and a `_queued` size are the variances of one term in the two regimes, relative to the slow term's
    on a free road. `python -m benchmarks.shape` fits these defaults.
    """

    wave_m_s: float = 4.8  # queues' changes travel upstream at this speed,
    wave_m: float = 2500.0  # fade over this distance,
    wave_s: float = 150.0  # last this long at one place,
    dispersion_s_m: float = 0.1  # and arrive this much early or late
    wave_free: float = 0.12
    wave_queued: float = 7.0
    flow_m: float = 5500.0  # changes that travel with the vehicles
    flow_s: float = 220.0
    flow_free: float = 1.3
    flow_queued: float = 0.23
    slow_m: float = 20000.0  # changes of the whole road
    slow_s: float = 1000.0
    slow_queued: float = 0.47
    place_m: float = 1000.0  # bottlenecks, grades and the like, which stay put
    place_s: float = 3000.0
    place_free: float = 0.1
    place_queued: float = 0.5
    station_free: float = 0.16  # a sensor's own lasting error
    station_queued: float = 0.17
    station_m: float = 100.0
    device_free: float = 0.9
    device_queued: float = 0.05
    sensor_s: float = 5000.0
    outlying: float = 1.4  # how much more that is for a reading far from its neighbours
    loop_free: float = 0.45  # the noise of one reading, of a minute for loops
    loop_queued: float = 0.3
    fix_free: float = 0.11
    fix_queued: float = 0.028
    blur: float = 2.6  # a mean over a window hides what is faster than this many windows
    queued_below: float = 0.72  # of the free speed: where the regimes meet
    regime_m: float = 1100.0  # and how far the reports that decide it reach
    regime_s: float = 28.0
    lift: float = 0.05  # where neighbours disagree, the median is above the kriged value by this share of their spread
    sharpening: float = 0.34  # and nearer the closer regime
    warp: float = 0.25  # speeds are kriged as log(speed / free speed + warp)
    sd_free: float = 0.77  # from the kriging variance to that of the error
    sd_queued: float = 0.95
    sd_mixed: float = 130.0


class Blend(NamedTuple):
    """The log-odds of the filter's share of the speed are `base` plus each of these times what it names."""

    base: float = 1.0
    faster: float = 0.4  # the filter's speed is the higher: it knows where a queue's head stands
    queued: float = -2.6
    devices: float = -0.7  # the share of the neighbours that are fixes
    kriging_sd: float = 2.1  # its logarithm, from 2 m/s
    filter_width: float = -1.8  # the logarithm of its quartiles' distance, from 2.5 m/s
    window: float = -2.2  # log(1 + the neighbours' mean window / 30 s): it is seldom set right by long ones
    hindsight: float = -0.25

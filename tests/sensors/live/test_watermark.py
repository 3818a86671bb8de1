"""The feed's clock as real time passes."""

import json

import pytest

from roadfuse.sensors.live.readings import Reading
from roadfuse.sensors.live.watermark import Watermark

START_S = 1.7e9


def fix(name, time_s):
    return Reading("probe", name, START_S + time_s, 0, 25, START_S + time_s)


def loop(name, time_s):
    return Reading("loop_speed", name, START_S + time_s, 0, 25, START_S + time_s - 60)


def lags_s(clock, sent, seconds):
    """How far the clock is behind the true time, every ten seconds of a feed that is never quiet."""
    lags = []
    for now in seconds:
        for reading in sent(now):
            clock.hear(reading, now)
        lags.append(START_S + now - clock.read(now, max((each.time_s for each in sent(now)), default=float("inf"))))
        clock.settled = lags[-1] < float("inf")
    return lags


def traffic(now):
    return [fix(f"d{now // 60 + each}", now) for each in range(3)]


def flood(now):
    return [fix(f"x{now}-{each}", now + 7200) for each in range(40)] if now > 600 else []


def test_it_keeps_time_through_a_flood_when_the_loops_fall_silent_and_come_back():
    def sent(now):
        loops = [loop(f"S{each}", now) for each in range(5)] if now % 60 == 0 and not 1200 < now < 6000 else []
        return loops + traffic(now) + flood(now)

    assert lags_s(Watermark(5, 60, 120), sent, range(0, 7200, 10)) == pytest.approx([0] * 720, abs=1)


def test_a_loop_with_a_wrong_clock_that_outlasts_the_rest_does_not_take_over():
    def sent(now):
        return [loop("wrong", now + 7200), *(loop(f"S{each}", now) for each in range(3) if now < 600)]

    assert lags_s(Watermark(4, 60, 120), sent, range(0, 7200, 60)) == pytest.approx([0] * 120, abs=1)


def test_a_flood_does_not_take_over_in_a_night_with_no_traffic():
    lags = lags_s(Watermark(0, 0, 120), lambda now: traffic(now) if now < 1800 else flood(now), range(0, 7200, 10))
    assert lags[20:] == pytest.approx([0] * 700, abs=1)


def test_devices_that_were_there_carry_a_jump():
    lags = lags_s(
        Watermark(0, 0, 120), lambda now: [fix(name, now + 7200 * (now >= 600)) for name in "abc"], range(0, 900, 10)
    )
    assert (lags[59], lags[60]) == (0, -7200)


@pytest.mark.parametrize("stations", [0, 5])
def test_after_hours_of_being_down_it_catches_up_with_devices_that_are_all_new(stations):
    before, after = Watermark(stations, 60, 120), Watermark(stations, 60, 120)
    lags_s(before, lambda now: traffic(now) + [loop(f"S{each}", now) for each in range(stations)], range(0, 600, 60))
    after.recall(json.loads(json.dumps(before.state())), 10_000)
    after.settled = True
    lags = lags_s(after, traffic, range(10_000, 12_000, 10))
    assert lags[0] > 9000 and lags[-60:] == pytest.approx([0] * 60, abs=60)

"""The rules of the defence, on tracks that can be followed by hand."""

import numpy as np
import pytest

import roadfuse
from roadfuse.fusion.defence import disputes, tracks
from roadfuse.fusion.defence.bracket import Bracket, published_speed

EDGES_M, MIDDLE = np.arange(0, 4001, 200.0), 10


def fleet(speed_at, headway_s, source=None, name="car", count=10_000):
    """Devices that enter in turn for ten minutes, and report every 20 s. The speed is a function of position."""
    rows = []
    for number, entry_s in enumerate(np.arange(0, 600, headway_s)[:count]):
        position_m = 0.0
        for second in range(900):
            if second % 20 == 0 and position_m < EDGES_M[-1]:
                rows.append((f"{name} {number}", position_m, speed_at(position_m), entry_s + second))
            position_m += speed_at(position_m)
    names, position_m, speed, time_s = zip(*rows, strict=True)
    links = np.array(position_m) // 200
    return roadfuse.Reports(list(names), links, speed, time_s, position_m=position_m, source=source)


def found(*fleets):
    fixes, hops = roadfuse.Reports.join(fleets), tracks.NO_HOPS
    for now_s in range(30, 601, 30):
        due = fixes.take(np.flatnonzero((fixes.time_s > now_s - 30) & (fixes.time_s <= now_s)))
        evidence = disputes.observed(disputes.Evidence(hops, EDGES_M, now_s, 2.0), due, 30)
        hops = evidence.hops
    return disputes.bracket_of(evidence, lambda speed: 2 + 0.3 * speed)


def free(position_m):
    return 28


def jam(position_m):
    return 6 if 1500 < position_m < 2500 else 28


@pytest.mark.parametrize("headway_s", [60, 17, 2])
def test_a_ghost_jam_gives_the_same_bracket_whatever_its_numbers(headway_s):
    bracket, _ = found(fleet(free, 31), fleet(jam, headway_s, name="ghost"))
    assert (bracket.low[MIDDLE], bracket.high[MIDDLE]) == pytest.approx((6, 28), abs=0.3)
    assert bracket.contested[MIDDLE] and not bracket.contested[[0, -1]].any()


def test_a_real_queue_is_no_contest_though_speeds_at_its_ends_differ_as_much():
    assert not found(fleet(jam, 31), fleet(jam, 7, name="other"))[0].disputed.any()


def test_one_slow_device_is_no_contest():
    assert not found(fleet(free, 31), fleet(lambda position_m: 6, 60, name="tractor", count=1))[0].contested.any()


def test_ids_that_are_new_at_every_fix_contest_a_place_too():
    ghosts = fleet(jam, 17)
    ghosts = roadfuse.Reports(
        np.arange(len(ghosts)), ghosts.site, ghosts.value, ghosts.time_s, np.nan, ghosts.position_m
    )
    assert found(fleet(free, 31), ghosts)[0].contested[MIDDLE]


@pytest.mark.parametrize(("second", "outvoted"), [("b", True), ("a", False)])
def test_two_sources_outvote_a_third_however_large_and_one_does_not(second, outvoted):
    bracket, odd = found(fleet(free, 31, "a"), fleet(free, 43, second, "van"), fleet(jam, 3, "c"))
    assert np.isfinite(odd[MIDDLE]) == outvoted and bracket.disputed[MIDDLE] != outvoted
    assert bracket.contested[MIDDLE] and (bracket.low[MIDDLE] > 25) == outvoted


@pytest.mark.parametrize("disputed", [True, False])
def test_the_published_speed_keeps_its_bound_whatever_attackers_and_the_filter_say(disputed):
    """The truth is one of the claims, and within the reference's interval."""
    random, count = np.random.default_rng(0), 20_000
    claims = np.sort(random.uniform(0, 35, (4, count)), axis=0)
    truth, fused = claims[random.integers(4, size=count), np.arange(count)], random.uniform(0, 35, count)
    reference = random.uniform(0, 35, count)
    ends = np.minimum(reference, truth) - random.random(count), np.maximum(reference, truth) + random.random(count)
    flags = np.full(count, disputed)
    speed = published_speed(
        fused,
        np.array([ends[0], reference, reference, reference, ends[1]]),
        Bracket(*claims, *claims[[0, 3]], flags, flags),
    )
    bound = np.abs(reference - truth) if disputed else np.maximum(np.abs(reference - truth), claims[3] - claims[0])
    assert (np.abs(speed - truth) <= bound + 1e-9).all() and (np.abs(fused - truth) > bound).any()

"""The rules of the defence, on a straight road whose traffic can be followed by hand."""

import numpy as np
import pytest

import roadfuse
from roadfuse.fusion.defence.bracket import Bracket, bounded
from roadfuse.fusion.defence.claims import Claims
from roadfuse.fusion.defence.disputes import Watch
from roadfuse.fusion.defence.sides import Sides
from roadfuse.fusion.defence.witnesses import rivals
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED

LINKS, MIDDLE, END_S, FREE = 50, 25, 2400, 28.0
ROAD = Corridor(*np.outer([200, FREE, 5.5, 1.6], np.ones(LINKS)), *[np.zeros(1)] * 6)
SURE, UNSURE = np.array([25, 27, FREE, 29, 30]), np.array([3, 18, 25, 28, 32])  # quantiles of a reference


def traffic(speed=FREE, from_m=4000, to_m=6000, start_s=1200):
    """A speed on a stretch from some time on, with a free road around it."""
    return lambda at_m, at_s: np.where((at_m > from_m) & (at_m < to_m) & (at_s > start_s), speed, FREE)


def fleet(speed_at, headway_s, every_s=30, ids=True, source=None, name="car", faults=0.0):
    """Devices that enter at random. A share of their reports are `faults`, which are random speeds."""
    random = np.random.default_rng([int(10 * headway_s), every_s, len(name)])
    entry_s = np.sort(random.uniform(-900, END_S, int((END_S + 900) / headway_s)))
    at_m, phase, rows = np.zeros(len(entry_s)), random.integers(every_s, size=len(entry_s)) // 5, []
    for now_s in range(-900, END_S, 5):
        speed = speed_at(at_m, now_s) * (entry_s < now_s)
        due = np.flatnonzero((speed > 0) & (at_m < 10_000) & ((now_s // 5 + phase) % (every_s // 5) == 0))
        rows.append([due, at_m[due], random.normal(speed[due], 0.05 * speed[due] + 0.3), np.full(len(due), now_s)])
        at_m += 5 * speed
    device, at_m, speed, time_s = np.hstack(rows)
    speed = np.where(random.random(len(speed)) < faults, random.normal(30, 10, len(speed)), speed)
    names = [f"{name} {each}" for each in (device if ids else range(len(device)))]
    return roadfuse.Reports(names, at_m // 200, speed, time_s, position_m=at_m, source=source)


def brackets(*fleets, reference=SURE):
    """For each minute, so each field is `[minutes, links]`."""
    fixes, found = roadfuse.Reports.join(fleets), []
    watch = Watch(ROAD.centres_m, ROAD.free_speed_m_s, 5.0, lambda speeds: 0 * speeds + 2.5)
    sides, levels = Sides(ROAD, watch), np.tile(reference[:, None], LINKS).astype(float)
    for now_s in range(60, END_S + 1, 60):
        due = fixes.take(np.flatnonzero((fixes.time_s > now_s - 60) & (fixes.time_s <= now_s)))
        found.append(sides.bracket(watch.observe(due, now_s, 60), levels, 60))
    return Bracket(*map(np.array, zip(*found, strict=True)))


def published(bracket, reference=SURE):
    return np.clip(reference[2], bracket.low[-1, MIDDLE], bracket.high[-1, MIDDLE])


@pytest.mark.parametrize(("every_s", "ids"), [(15, True), (30, False), (180, True)])
@pytest.mark.parametrize("ratio", [1, 30])
def test_a_ghost_jam_is_contested_whatever_the_fleet_and_the_numbers(every_s, ids, ratio):
    found = brackets(fleet(traffic(), 30, every_s, ids), fleet(traffic(6), 30 / ratio, every_s, ids, name="ghost"))
    assert found.contested[-10:, 21:29].all() and not found.contested[:, :10].any() and not found.contested[:20].any()
    assert (found.slow_top[-1, MIDDLE], found.fast_bottom[-1, MIDDLE]) == pytest.approx((6, FREE), abs=1.5)
    assert published(found) == pytest.approx(FREE, abs=1)


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.parametrize(
    "real",
    [
        traffic(6, start_s=0),
        traffic(6, 4800, 5100),
        lambda at_m, at_s: traffic(6, 6000 - 4 * (at_s - 1200))(at_m, at_s),
        lambda at_m, at_s: traffic(2, 8000 - 5 * (at_s - 1200), 8500 - 5 * (at_s - 1200))(at_m, at_s),
    ],
    ids=["standing", "short", "growing", "a wave"],
)
def test_a_real_queue_is_no_contest_though_speeds_at_its_ends_differ_as_much(real, ids):
    assert not brackets(fleet(real, 20, ids=ids)).contested.any()


def test_one_slow_device_is_no_contest():
    tractor = fleet(lambda at_m, at_s: 0 * at_m + 6, END_S, name="tractor")
    assert len(tractor) > 10 and not brackets(fleet(traffic(), 30), tractor).contested.any()


def test_random_faults_in_a_queue_leave_it_unconfirmed_but_not_contested():
    faulty, healthy = (brackets(fleet(traffic(8, start_s=0), 15, ids=False, faults=share)) for share in (0.3, 0))
    assert faulty.contested[20:].mean() < 0.02 and np.isfinite(faulty.unconfirmed_below[20:, 21:29]).mean() > 0.5
    assert np.isnan(healthy.unconfirmed_below[20:, 22:28]).all()


def test_a_queue_that_is_claimed_at_once_over_two_km_is_held_back_and_one_that_grows_is_not():
    def held(speed_at):
        return np.isfinite(brackets(fleet(speed_at, 20)).low[:, 28]).sum()

    assert 0 < held(traffic(6)) <= 6
    assert not held(lambda at_m, at_s: traffic(6, 6000 - 4 * (at_s - 1200))(at_m, at_s))


@pytest.mark.parametrize(
    ("from_m", "headway_s", "sources", "reference", "stands"),
    [
        (2000, 30, "aaa", UNSURE, True),
        (4000, 3, "aaa", UNSURE, True),
        (4000, 30, "abc", UNSURE, True),
        (4000, 30, "aaa", UNSURE, False),
        (2000, 3, "abc", SURE, False),
    ],
    ids=["queued upstream", "too many devices", "two sources", "nothing bears it out", "a reference that is sure"],
)
def test_a_masked_queue_stands_where_something_bears_it_out(from_m, headway_s, sources, reference, stands):
    queue = traffic(8, from_m, start_s=0)
    honest = [
        fleet(queue, 60, source=source, name=name) for source, name in zip(sources, ("car", "taxi"), strict=False)
    ]

    def mask(at_m, at_s):
        return np.where((at_m > 4000) & (at_s > 1200), FREE, queue(at_m, at_s))

    masks = fleet(mask, headway_s, source=sources[2], name="masks")
    found = brackets(*honest, masks.take(np.flatnonzero(masks.position_m < 6000)), reference=reference)
    assert found.contested[-1, MIDDLE]
    assert published(found, reference) == pytest.approx(8 if stands else reference[2], abs=1.5)


def test_two_false_sources_cannot_make_a_new_queue_even_where_the_reference_is_unsure():
    ghosts = [fleet(traffic(6), 10, source=source, name=source * (5 + at)) for at, source in enumerate("bc")]
    found = brackets(fleet(traffic(), 30, source="a"), *ghosts, reference=UNSURE)
    assert published(found, UNSURE) == UNSURE[2]


def test_the_kernel_finds_the_witnesses_that_its_definition_does():
    random, count = np.random.default_rng(0), 600
    time_s, place_m = random.uniform(0, 600, count), np.sort(random.uniform(0, 3000, count))
    speed = np.where(random.random(count) < place_m / 3000, 6, 28) + random.normal(0, 2, count)
    ones, unknown = np.ones(count), np.full(count, np.nan)
    claims = Claims(np.arange(count), ones, time_s, place_m, speed, ones, unknown, 0 * ones, ones, ones, unknown)
    ahead_m, apart_s = place_m - place_m[:, None], np.abs(time_s - time_s[:, None])
    cone = (np.abs(ahead_m) <= 500) & (
        apart_s <= 45 * (ahead_m * (time_s - time_s[:, None]) >= 0) + np.abs(ahead_m) / 6
    )
    beside = (np.abs(ahead_m) <= 120) & (apart_s <= 60) & ~np.eye(count, dtype=bool)
    sides = np.array([cone & (ahead_m < -120), beside, cone & (ahead_m > 120)])
    gap = speed - speed[:, None]
    every, slower, faster = ((sides & each).sum(axis=2) for each in (True, gap < -9, gap > 9))
    fast = ((slower > 0.3 * every) | ((every == 0) & np.array([[False], [True], [False]]))).all(axis=0)
    slow = ~fast & (faster > 0.5 * every).all(axis=0) & (faster[[0, 2]] >= 3).all(axis=0)
    found = rivals(claims, ones > 0, 9 * ones, 5, 500, 1000)
    assert fast.any() and slow.any() and ((found < speed) == fast).all() and ((found > speed) == slow).all()


def test_in_a_dispute_the_error_is_at_most_the_references_if_the_truth_is_in_the_bracket():
    random, count = np.random.default_rng(0), 200 * LINKS
    low, truth, high = np.sort(random.uniform(0, 35, (3, count)), axis=0)

    def estimate(speed):
        levels = {name: np.tile(speed, (5, 1)) for name in (SPEED, DENSITY)}
        return Estimate(dict.fromkeys((SPEED, DENSITY, FLOW), speed), levels)

    fused, reference = random.uniform(0, 35, (2, count))
    bracket = Bracket(low, low, high, high, low, high, np.nan * low, np.ones(count, bool))
    least, _, speed, _, most = bounded(ROAD, estimate(fused), estimate(reference), bracket).quantiles[SPEED]
    assert (np.abs(speed - truth) <= np.abs(reference - truth) + 1e-9).all()
    assert (np.abs(fused - truth) > np.abs(reference - truth)).any()
    assert ((least <= truth + 1e-9) & (truth <= most + 1e-9)).all()

"""Devices' recent tracks, and where they overtake each other. Nothing here depends on any estimate.

A hop is the part of a track between two fixes. Its speed is its length over its time.
"""

from typing import NamedTuple

import numpy as np

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel
from roadfuse.fusion.numerics.streams import fractions

# Columns of `hops[n, columns]`, which are in order of device and time. A track's first fix is a hop of no length.
# SPEED is NaN for that, and for a hop that its own fixes' speeds contradict. BEFORE is the SPEED of the hop before.
# LEAD is by how much it was faster than a device that it passed, or (below 0) that passed it. The two hops together
# reach from PAIR_FROM_M to PAIR_TO_M.
DEVICE, SOURCE, FROM_S, FROM_M, TO_S, TO_M, VALUE, SPEED, BEFORE, LEAD, PAIR_FROM_M, PAIR_TO_M, CAUGHT = range(13)
COLUMNS = 13
NO_HOPS = np.empty((0, COLUMNS))
_SHORTEST_S, _LONGEST_S = 14.5, 150.0  # of a hop: fixes between are passed over, and a longer gap starts a new track
_FASTEST_M_S, _POSITION_ERROR_M = 60.0, 10.0
_CLEAR_S = 5.0  # the faster must draw ahead for this long: one that is braking for a queue may just get past
_OFF_TRACK_SHARE, _OFF_TRACK_M_S = 0.4, 3.0  # how far a hop's speed may be from those reported at both its ends
_MOST_FIXES = 4000  # of different devices in an update; beyond that they are sampled
_FIXES_A_CLASS, _CLASSES, _CLASS_M_S = 8, 3, 10.0


class Claims(NamedTuple):
    """By link: how many devices claim a speed, and the range of those in its slow half and its fast half."""

    devices: Array
    low: Array
    slow_top: Array
    fast_bottom: Array
    high: Array


def numbers(keys: Array) -> Array:
    """As much of each hash as a float holds."""
    return (keys % np.uint64(2**52)).astype(np.float64)


def extended(hops: Array, fixes: Reports | None, oldest_s: float) -> Array:
    """With the hops that these fixes end, and without those that ended before `oldest_s`."""
    new = NO_HOPS if fixes is None else _rows(fixes)
    return _merged(hops, new, np.empty((len(hops) + len(new), COLUMNS)), oldest_s)


def _rows(fixes: Reports) -> Array:
    """Of those with a position, in order of device and time."""
    keys, rows = fixes.keys(), np.flatnonzero(np.isfinite(fixes.position_m))
    if len(rows) > _MOST_FIXES and len(np.unique(keys[rows[: 10 * _MOST_FIXES]])) > _MOST_FIXES:
        rows = rows[_sampled(fixes, keys)[rows]]
    new = np.full((len(rows), COLUMNS), np.nan)
    new[:, DEVICE], new[:, SOURCE] = numbers(keys[rows]), numbers(fixes.source_keys()[rows])
    new[:, TO_S], new[:, TO_M], new[:, VALUE] = fixes.time_s[rows], fixes.position_m[rows], fixes.value[rows]
    return new[np.lexsort(new[:, [VALUE, TO_M, TO_S, DEVICE]].T)]


def _sampled(fixes: Reports, keys: Array) -> Array:
    """Some devices for each link and class of speed, so that a speed which few claim is not lost among the rest."""
    speed = (fixes.value / _CLASS_M_S).clip(0, _CLASSES - 1).astype(np.int64)
    cell = fixes.site * _CLASSES + speed
    return fractions(0, 0, keys.view(np.int64)) * np.bincount(cell)[cell] < _FIXES_A_CLASS


@kernel
def _merged(hops: Array, fixes: Array, out: Array, oldest_s: float) -> Array:
    old = new = count = 0
    while old < len(hops) or new < len(fixes):
        is_old = new == len(fixes) or (old < len(hops) and hops[old, DEVICE] <= fixes[new, DEVICE])
        for column in range(COLUMNS):
            out[count, column] = hops[old, column] if is_old else fixes[new, column]
        if is_old:
            old, count = old + 1, count + int(hops[old, TO_S] >= oldest_s)
        else:
            new, count = new + 1, count + int(_end_hop(out, count))
    return out[:count]


@helper
def _end_hop(hops: Array, at: int) -> bool:
    """Make a hop of the fix in this row. False if it comes too soon after the last."""
    known = at > 0 and hops[at - 1, DEVICE] == hops[at, DEVICE]
    seconds = hops[at, TO_S] - hops[at - 1, TO_S] if known else np.inf
    last = at - 1 if seconds <= _LONGEST_S else at
    hops[at, FROM_S], hops[at, FROM_M], hops[at, BEFORE] = hops[last, TO_S], hops[last, TO_M], hops[last, SPEED]
    hops[at, LEAD], hops[at, CAUGHT] = 0.0, hops[at - 1, CAUGHT] if known else 0.0
    if last < at and seconds >= _SHORTEST_S:
        speed = (hops[at, TO_M] - hops[at, FROM_M]) / seconds
        room = _OFF_TRACK_SHARE * speed + _OFF_TRACK_M_S
        slowest, fastest = min(hops[last, VALUE], hops[at, VALUE]), max(hops[last, VALUE], hops[at, VALUE])
        if max(slowest - room, -2 * _POSITION_ERROR_M / seconds) <= speed <= min(fastest + room, _FASTEST_M_S):
            hops[at, SPEED] = max(speed, 0.0)
    return seconds >= _SHORTEST_S


@helper
def _whereabouts(hops: Array, at: int, time_s: float) -> tuple[float, float]:
    """The least and the greatest position, at any time, of the device that made this hop.

    Within a hop it is between the straight line and where the speeds of the hops before and after would put it. It
    never drives backwards.
    """
    while time_s < hops[at, FROM_S] and at > 0 and _joined(hops, at):
        at -= 1
    while time_s > hops[at, TO_S] and at + 1 < len(hops) and _joined(hops, at + 1):
        at += 1
    from_m, to_m, driven_s = hops[at, FROM_M], hops[at, TO_M], time_s - hops[at, FROM_S]
    if driven_s < 0:
        return from_m + _FASTEST_M_S * driven_s, from_m
    if time_s >= hops[at, TO_S]:
        return to_m, to_m + _FASTEST_M_S * (time_s - hops[at, TO_S])
    if np.isnan(hops[at, BEFORE]):
        return from_m, to_m
    after = hops[at + 1, SPEED] if at + 1 < len(hops) and _joined(hops, at + 1) else hops[at, BEFORE]
    straight, kept_on = from_m + hops[at, SPEED] * driven_s, from_m + hops[at, BEFORE] * driven_s
    traced_back = to_m - after * (hops[at, TO_S] - time_s)
    if (kept_on - straight) * (traced_back - straight) > 0:  # it braked or sped up once, where these two lines meet
        kept_on = traced_back = kept_on if abs(kept_on - straight) < abs(traced_back - straight) else traced_back
    return max(min(straight, kept_on, traced_back), from_m), min(max(straight, kept_on, traced_back), to_m)


@helper
def _joined(hops: Array, at: int) -> bool:
    """Whether this hop goes on from the one in the row before, and both can be believed."""
    return hops[at, DEVICE] == hops[at - 1, DEVICE] and hops[at, SPEED] >= 0 and hops[at - 1, SPEED] >= 0


@helper
def _lead(hops: Array, one: int, other: int) -> float:
    """If one hop starts behind the other device and ends ahead of it, or the reverse: the least difference in speed."""
    first_least, first_most = _whereabouts(hops, other, hops[one, FROM_S])
    last_least, last_most = _whereabouts(hops, other, hops[one, TO_S])
    behind, ahead = first_least - hops[one, FROM_M], hops[one, TO_M] - last_most
    seconds = hops[one, TO_S] - hops[one, FROM_S]
    slowest = fastest = hops[one, SPEED]
    for speed in (hops[one, BEFORE], hops[other, SPEED], hops[other, BEFORE]):
        slowest, fastest = np.fmin(slowest, speed), np.fmax(fastest, speed)
    clear_m = _POSITION_ERROR_M + _CLEAR_S * (fastest - slowest)
    if behind > _POSITION_ERROR_M and ahead > clear_m:
        return (behind + ahead) / seconds
    ahead, behind = hops[one, FROM_M] - first_most, last_least - hops[one, TO_M]
    return -(ahead + behind) / seconds if ahead > _POSITION_ERROR_M and behind > clear_m else 0.0


def note_overtakings(hops: Array, since_s: float, least_m_s: float) -> None:
    """Set LEAD, in place, for the hops since then that passed or were passed at a difference of over `least_m_s`."""
    rows = np.flatnonzero((hops[:, TO_S] > since_s) & (hops[:, SPEED] >= 0))
    rows = rows[np.argsort(hops[rows, FROM_M], kind="stable")]
    _note_overtakings(hops, rows, np.ascontiguousarray(hops[rows].T), least_m_s)


@kernel
def _note_overtakings(hops: Array, rows: Array, by_place: Array, least_m_s: float) -> None:
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            if by_place[FROM_M, j] > by_place[TO_M, i]:
                break
            if abs(by_place[SPEED, i] - by_place[SPEED, j]) <= least_m_s:
                continue
            if by_place[FROM_S, i] >= by_place[TO_S, j] or by_place[FROM_S, j] >= by_place[TO_S, i]:
                continue
            one, other = rows[i], rows[j]
            lead = _lead(hops, one, other) or -_lead(hops, other, one)
            if abs(lead) > least_m_s and hops[one, DEVICE] != hops[other, DEVICE]:
                for row, its_lead in ((one, lead), (other, -lead)):
                    if abs(lead) > abs(hops[row, LEAD]):
                        hops[row, LEAD], hops[row, PAIR_FROM_M] = its_lead, by_place[FROM_M, i]
                        hops[row, PAIR_TO_M] = max(by_place[TO_M, i], by_place[TO_M, j])


def claims(edges_m: Array, device: Array, from_m: Array, to_m: Array, speed: Array) -> Claims:
    """Of speeds that each hold from one place to another, and are in order of device. NaN where there are none."""
    links = len(edges_m) - 1
    first, last = (edges_m[1:-1].searchsorted(each, "right") for each in (from_m, to_m))
    found = np.full((len(Claims._fields) + 1, links), np.nan)
    found[0] = 0
    _tally(found, *map(np.ascontiguousarray, (device, first, np.maximum(first, last), speed)))
    return Claims(*found[:-1])


@kernel
def _tally(found: Array, device: Array, first: Array, last: Array, speed: Array) -> None:
    devices, low, slow_top, fast_bottom, high, latest = found[0], found[1], found[2], found[3], found[4], found[5]
    for i in range(len(device)):
        for link in range(first[i], last[i] + 1):
            devices[link], latest[link] = devices[link] + (latest[link] != device[i]), device[i]
            low[link], high[link] = np.fmin(low[link], speed[i]), np.fmax(high[link], speed[i])
    for i in range(len(device)):
        for link in range(first[i], last[i] + 1):
            if 2 * speed[i] <= low[link] + high[link]:
                slow_top[link] = np.fmax(slow_top[link], speed[i])
            if 2 * speed[i] >= low[link] + high[link]:
                fast_bottom[link] = np.fmin(fast_bottom[link], speed[i])

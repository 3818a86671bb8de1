"""Witnesses: claims that are far from the claims on every side of them.

The edge of a real queue has none, since each claim there has others like it on one side. A lie cannot be without them,
since honest devices go on reporting in the midst of it.
"""

import numpy as np

from roadfuse.fusion.defence.claims import Claims
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel

_UPSTREAM, _BESIDE, _DOWNSTREAM = range(3)
_BESIDE_M, _BESIDE_S = 120.0, 60.0
_WAVE_M_S, _SLACK_S = 6.0, 45.0  # a claim further off counts if no queue's edge could have come from it in the time
# The least share of rivals on each side. Short queues are common, and short gaps in them are not.
_FAST_SHARE, _SLOW_SHARE = 0.3, 0.5
_CROWD = 3.0  # rivals of a slow witness, each way: if they are fewer, they are witnesses themselves


def compared_s(look_m: float) -> float:
    """The longest time between two claims that are compared."""
    return _SLACK_S + look_m / _WAVE_M_S


def rivals(claims: Claims, judged: Array, gaps: Array, spread_m_s: float, look_m: float, now_s: float) -> Array:
    """For each `judged` claim that is a witness, the mean of the speeds that contradict it. NaN for the others.

    The claims are in order of place. Two steady ones contradict each other if they differ by over `spread_m_s`. A
    report is noisier: `gaps` say how far from each claim's speed one may lie.
    """
    has_track = np.isin(claims.device, claims.device[np.isfinite(claims.hop)])
    able = judged & (claims.weight > 0) & (claims.on_track > 0) & (np.isfinite(claims.hop) | ~has_track)
    columns = claims.device, claims.time_s, claims.place_m, claims.speed, claims.weight, claims.steady, gaps
    found = _rivals(np.array(columns), able, float(spread_m_s), float(look_m))
    # The first claims from a new queue are alone too, until more of its vehicles report.
    return np.where((found > claims.speed) & (claims.time_s > now_s - _BESIDE_S), np.nan, found)


@kernel
def _rivals(columns: Array, able: Array, spread_m_s: float, look_m: float) -> Array:
    device, time_s, place_m, speed, weight, steady, gaps = columns
    found, sums, first = np.full(len(device), np.nan), np.zeros((3, 3)), 0
    every, slower, faster = sums[0], sums[1], sums[2]  # weights, by side
    for i in range(len(device)):
        while place_m[first] < place_m[i] - look_m:
            first += 1
        sums[:], slower_total, faster_total = 0, 0.0, 0.0
        for j in range(first, len(device)):
            ahead_m = place_m[j] - place_m[i]
            if ahead_m > look_m or not able[i]:
                break
            side = _BESIDE if abs(ahead_m) <= _BESIDE_M else _UPSTREAM if ahead_m < 0 else _DOWNSTREAM
            slack_s = 0.0 if ahead_m * (time_s[j] - time_s[i]) < 0 else _SLACK_S  # none the way that waves run
            within_s = _BESIDE_S if side == _BESIDE else slack_s + abs(ahead_m) / _WAVE_M_S
            if device[j] == device[i] or abs(time_s[j] - time_s[i]) > within_s:
                continue
            gap = (gaps[i] + gaps[j]) / 2
            if steady[i] or steady[j]:
                gap = spread_m_s if steady[i] and steady[j] else gaps[i if steady[i] else j]
            every[side] += weight[j]
            if speed[j] < speed[i] - gap:
                slower[side], slower_total = slower[side] + weight[j], slower_total + weight[j] * speed[j]
            elif speed[j] > speed[i] + gap:
                faster[side], faster_total = faster[side] + weight[j], faster_total + weight[j] * speed[j]
        fast = slow = True
        for side in range(3):
            fast &= slower[side] > _FAST_SHARE * every[side] or (side == _BESIDE and every[side] == 0)
            slow &= faster[side] > _SLOW_SHARE * every[side]
        if fast:
            found[i] = slower_total / (slower[0] + slower[1] + slower[2])
        elif slow and min(faster[_UPSTREAM], faster[_DOWNSTREAM]) >= _CROWD:
            found[i] = faster_total / (faster[0] + faster[1] + faster[2])
    return found

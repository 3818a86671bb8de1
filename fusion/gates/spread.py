"""How far a healthy device's speed lies from its link's, learned from devices that pass one place at one time.

A *meeting* is the fixes of different devices within 200 m and 30 s. Each of them is either healthy, and drawn from a
beta distribution whose mean is the speed that they share, or faulty, and drawn from a broad distribution that ignores
the traffic. Online EM fits both, so that faults raise the share of faults and not the spread. No filter plays a part.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import betainc

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.gates.speed_grid import NEARBY, SPEEDS, STEP_M_S, bell, normalised
from roadfuse.fusion.numerics.arrays import Array

_MEETING_M, _MEETING_S = 200.0, 30.0
_MOST_DEVICES = 4  # of a meeting, so that a crowd at one place has no more say than a few
_MOST_FIXES = 2000  # of an update
_SDS_M_S = np.geomspace(0.5, 16.0, 31)
_MOST_SD_M_S, _MOST_OVER_FIRST = 8.0, 1.5  # the spread stays under the greater of these two limits
_FIRST_FIXES, _REMEMBERED_FIXES = 5.0, 1000.0  # at each speed
_MOST_FAULT_RATE = 0.6
_FIRST_CASES = 20.0  # what the first guesses of the faults and of the links' speeds are worth
_DOUBTED = 0.95  # of the faults in each step, so that none are found where a wider spread explains as much
_EM_STEPS = 3
_EDGES = np.append(SPEEDS, SPEEDS[-1] + STEP_M_S) - STEP_M_S / 2
_SQUARED_GAPS = (SPEEDS - SPEEDS[:, None]) ** 2
_BLURRED = normalised(bell(2.0))
_ANY_VALUE = np.vstack([np.eye(len(SPEEDS))[[0, -1]], normalised(bell(10.0))[::8]])  # zero, off the scale, or broad
# `[faults, reported speed, link's speed]`: those, and one that follows the traffic with a large error.
_FAULTS = np.array([*(np.outer(each, np.ones(len(SPEEDS))) for each in _ANY_VALUE), normalised(bell(11.0)).T])
_FIRST_FAULTS = np.full(len(_FAULTS), 0.02 / len(_FAULTS))
_FASTEST_LANE_M_S, _MOST_SDS = 28.0, 5.0  # a healthy report is below that speed, or within so many sds of its link's


class Meetings(NamedTuple):
    """Some of an update's fixes, meeting by meeting. A device that meets no other is a meeting of one."""

    rows: Array  # of the reports
    speed: Array  # each one's place on the grid of speeds
    meeting: Array

    @property
    def firsts(self) -> Array:
        """Where each meeting begins."""
        return np.flatnonzero(np.diff(self.meeting, prepend=-1))


class DriverSpread:
    """`centres_m` are the links' positions, and `first_guess` gives the standard deviation at some speeds."""

    healthy: Array  # [link's speed, reported speed]: the chance of each report from a healthy device
    _either: Array  # [reported speed, link's speed]: the same from any device
    _pairs: Array  # [speeds, speeds]: how often two such fixes have met
    _usual: Array  # how often links have each speed
    _faults: Array  # the share of the fixes that each kind of fault has

    def __init__(self, centres_m: Array, first_guess: Callable[[Array], Array]) -> None:
        self.centres_m, self.first_guess = centres_m, first_guess
        self._first_sd = first_guess(SPEEDS)
        self._most_sd = np.maximum(_MOST_OVER_FIRST * self._first_sd, _MOST_SD_M_S)
        self.recall({})

    def part(self, sites: Array) -> "DriverSpread":
        return DriverSpread(self.centres_m[sites], self.first_guess)

    @property
    def fault_rate(self) -> float:
        return float(self._faults.sum())

    def sd(self, link_speeds: Array) -> Array:
        """The standard deviation of a healthy report on links of these speeds."""
        return np.asarray(np.interp(link_speeds, SPEEDS, self._sd))

    def meetings(self, fixes: Reports) -> Meetings:
        """Each device's last fix of every 30 s, so that one which reports often counts no more than another."""
        rows = np.arange(0, len(fixes), 1 + len(fixes) // _MOST_FIXES)
        keys, time_s = fixes.keys()[rows], fixes.time_s[rows]
        period, place = np.ceil(time_s / _MEETING_S), self.centres_m[fixes.site[rows]] // _MEETING_M
        order = np.lexsort((-time_s, period, keys))
        order = order[_rank(keys[order], period[order]) == 0]
        order = order[np.lexsort((place[order], period[order]))]
        rank = _rank(period[order], place[order])
        rows, meeting = rows[order[rank < _MOST_DEVICES]], (rank[rank < _MOST_DEVICES] == 0).cumsum() - 1
        return Meetings(rows, np.rint(np.clip(fixes.value[rows], 0, SPEEDS[-1]) / STEP_M_S).astype(np.int64), meeting)

    def likelihoods(self, met: Meetings) -> Array:
        """`[meetings, speeds]`: the chance of each meeting's fixes, were that the link's speed."""
        return np.multiply.reduceat(self._either[met.speed], met.firsts)

    def learn_from(self, met: Meetings) -> None:
        """Count the pairs of fixes that met, and take a few more steps of EM on all the pairs so far."""
        by_meeting = np.zeros((len(met.firsts), len(SPEEDS)))
        np.add.at(by_meeting, (met.meeting, met.speed), 1)
        if not len(by_meeting := by_meeting[by_meeting.sum(axis=1) > 1]):
            return
        shares = by_meeting / (by_meeting.sum(axis=1, keepdims=True) - 1)  # a fix counts once, however many it meets
        pairs = shares.T @ by_meeting - np.diag(shares.sum(axis=0))
        kept = np.exp(-(pairs.sum(axis=1) @ NEARBY) / _REMEMBERED_FIXES)
        self._pairs = self._pairs * np.maximum(kept, kept[:, None]) + pairs
        for _ in range(_EM_STEPS):
            self._improve()

    def _improve(self) -> None:
        """`shares[reported speed, link's speed]`, times a chance of that report there, is a number of fixes."""
        either = self._either
        shares = (self._pairs / ((either * self._usual) @ either.T)) @ either * self._usual
        healthy = shares * (1 - self.fault_rate) * self.healthy.T
        fixes = (shares * either).sum(axis=0)
        squares = (healthy * _SQUARED_GAPS).sum(axis=0) @ NEARBY + _FIRST_FIXES * self._first_sd**2
        self._sd = np.minimum(np.sqrt(squares / (healthy.sum(axis=0) @ NEARBY + _FIRST_FIXES)), self._most_sd)
        self._usual = normalised(fixes + _FIRST_CASES / len(SPEEDS)) @ _BLURRED
        faulty = _DOUBTED * self._faults * (_FAULTS * shares).sum(axis=(1, 2)) + _FIRST_CASES * _FIRST_FAULTS
        self._faults = faulty / max(fixes.sum() + _FIRST_CASES, faulty.sum() / _MOST_FAULT_RATE)
        self._tabulate()

    def _tabulate(self) -> None:
        place = np.interp(self._sd, _SDS_M_S, np.arange(len(_SDS_M_S)))
        lower, speeds = np.minimum(place.astype(np.int64), len(_SDS_M_S) - 2), np.arange(len(SPEEDS))
        narrow, wide = _beta_tables()[[lower, lower + 1], speeds]
        self.healthy = narrow + (place - lower)[:, None] * (wide - narrow)
        self._either = (1 - self.fault_rate) * self.healthy.T + np.tensordot(self._faults, _FAULTS, 1)

    def memory(self) -> dict[str, Array]:
        return {"pairs": self._pairs, "sd": self._sd, "usual": self._usual, "faults": self._faults}

    def recall(self, memory: dict[str, Array]) -> None:
        """An empty memory starts afresh."""
        self._sd, self._faults = memory.get("sd", self._first_sd), memory.get("faults", _FIRST_FAULTS)
        self._usual = memory.get("usual", normalised(np.ones(len(SPEEDS))))
        self._pairs = memory.get("pairs", np.zeros((len(SPEEDS), len(SPEEDS))))
        self._tabulate()


def _rank(major: Array, minor: Array) -> Array:
    """Each entry's place in its run of equal pairs."""
    at, begins = np.arange(len(major)), np.ones(len(major), bool)
    begins[1:] = (major[1:] != major[:-1]) | (minor[1:] != minor[:-1])
    return at - np.maximum.accumulate(at * begins)


@functools.cache
def _beta_tables() -> Array:
    """`[sds, link's speed, reported speed]`. A spread that is wide beside its mean is skewed, and piles up at zero."""
    sd = _SDS_M_S[:, None, None]
    span = np.maximum(SPEEDS[:, None] + _MOST_SDS * np.minimum(sd, SPEEDS[:, None] / 4), _FASTEST_LANE_M_S) - _EDGES[0]
    mean = (SPEEDS[:, None] - _EDGES[0]) / span
    size = np.maximum(mean * (1 - mean) / (sd / span) ** 2 - 1, 1)
    return normalised(np.diff(betainc(mean * size, (1 - mean) * size, np.minimum((_EDGES - _EDGES[0]) / span, 1))))

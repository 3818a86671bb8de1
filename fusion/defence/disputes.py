"""Disputes: the links near which enough witnesses have lately been. It takes no estimate to find them.

What is enough follows from how often devices usually pass, never from how many stand on the other side.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadfuse.fusion.defence import witnesses
from roadfuse.fusion.defence.claims import Claims, new_claims
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array

Noise = Callable[[Array], Array]  # the standard deviation of a report, at some speeds
_NOISE_SDS = 2.7
_USUAL_S, _USUAL_M, _USUAL_QUANTILE = 1800.0, 500.0, 0.25  # attackers must fill most of a road to raise the usual rate
_PASSAGES_HELD, _REACH_RANGE_M, _MEMORY_S_M = 20.0, (400.0, 1200.0), 1.5  # seconds of memory for each metre of reach
_LEAST_LOOK_M, _BEYOND_M = 500.0, 300.0
_SLOW_FAULTS, _FAST_FAULTS, _FAULT_SDS = 3.0, 12.0, 3.0  # times the usual: in a queue, faults are dense and stand out
_BETWEEN = 0.25  # of the claims of the smaller side: with fewer between them, two sides stand apart
_LEAST, _SHARE = 3.0, 0.25  # passages of witnesses, where speeds lie between the sides
_STANDING_M_S, _FULL_SPEED = 7.0, 0.92  # a lane passes a standing one at under this share of the free speed


class Dispute(NamedTuple):
    """The speeds of its two sides and halfway between, and whether the sides stand apart."""

    slow: float
    middle: float
    fast: float
    apart: bool


class Watch:
    """The claims on some links, and what is usual there. Honest drivers side by side differ by `spread_m_s`."""

    def __init__(self, centres_m: Array, free_m_s: Array, spread_m_s: float, noise: Noise) -> None:
        self.centres_m, self.free_m_s, self.spread_m_s, self.noise = centres_m, free_m_s, spread_m_s, noise
        self.claims, self.now_s, self._settled_s = Claims.none(), -np.inf, -np.inf
        self._keep_usual(np.zeros((4, len(centres_m))))

    def _keep_usual(self, sums: Array) -> None:
        """`sums` fade with time. By link, they are of passages, seconds, claims with no track, and their witnesses."""
        self._sums, (passages, seconds, alone, strays) = sums, sums
        rates = np.sort(passages[passages > 0] / seconds[passages > 0]) / (2 * _USUAL_M)
        self.rate = float(rates[int(_USUAL_QUANTILE * len(rates))]) if len(rates) else 0.0  # passages a metre-second
        self._faults = np.median(strays[alone > 0] / alone[alone > 0]) if alone.any() else 0.0
        reach_m = np.sqrt(_PASSAGES_HELD / 2 / _MEMORY_S_M / max(self.rate, 1e-12))
        self.reach_m = float(np.clip(reach_m, *_REACH_RANGE_M))
        self.memory_s = _MEMORY_S_M * self.reach_m

    def expected(self, seconds: Array | float) -> Array | float:
        """The passages of honest devices that are due within reach of a link in this time."""
        return self.rate * 2 * self.reach_m * seconds

    def gaps(self, speeds: Array) -> Array:
        """How far from these speeds a report must be to contradict them."""
        return np.maximum(self.spread_m_s, _NOISE_SDS * self.noise(speeds))

    def observe(self, fixes: Reports | None, now_s: float, interval_s: float) -> dict[int, Dispute]:
        """Take in an update's fixes. A claim is judged anew for as long as claims to compare it with may come."""
        look_m, claims, self.now_s = max(self.reach_m, _LEAST_LOOK_M), self.claims, now_s
        if fixes:
            claims = claims.joined(new_claims(claims, fixes, self.centres_m))
        oldest_s = min(now_s - self.memory_s, self._settled_s - witnesses.compared_s(look_m))
        rows = np.flatnonzero(claims.time_s > oldest_s)
        claims = claims.take(rows[np.argsort(claims.place_m[rows], kind="stable")])
        judged, rival = claims.time_s > self._settled_s, claims.rival.copy()
        compared = claims.time_s > self._settled_s - witnesses.compared_s(look_m)
        some = claims.take(compared)
        found = witnesses.rivals(some, judged[compared], self.gaps(some.speed), self.spread_m_s, look_m, now_s)
        rival[judged] = found[judged[compared]]
        self.claims = replace(claims, rival=rival)
        self._settled_s = max(self._settled_s, now_s - witnesses.compared_s(look_m))
        self._learn(self.claims.take(judged & (claims.time_s <= self._settled_s)), interval_s)
        return self._disputes()

    def _learn(self, settled: Claims, interval_s: float) -> None:
        if len(settled) or self._sums.any():
            alone = np.isnan(settled.hop) * settled.weight
            values = np.array([settled.passage, alone, alone * np.isfinite(settled.rival)])
            new = np.insert(settled.sums_near(values, self.centres_m, _USUAL_M), 1, interval_s, axis=0)
            self._keep_usual(self._sums * np.exp(-interval_s / _USUAL_S) + new)

    def _disputes(self) -> dict[int, Dispute]:
        """A dispute reaches a little beyond its witnesses, as far as their rivals are still heard."""
        claims, centres_m, found = self.claims, self.centres_m, dict[int, Dispute]()
        remembered, usual = claims.time_s > self.now_s - self.memory_s, self._faults * self.expected(self.memory_s)
        for sign, faults in ((-1, _SLOW_FAULTS * usual), (1, _FAST_FAULTS * usual)):
            alike = claims.take(remembered & (sign * (claims.speed - claims.rival) > 0))
            values = np.array([np.isfinite(alike.hop), alike.passage])
            tracked, passages = alike.sums_near(values, centres_m, self.reach_m)
            quorums = np.flatnonzero((tracked > 1) | (passages > faults + _FAULT_SDS * np.sqrt(faults)))
            for link, dispute in [(at, each) for at in quorums if (each := self._dispute(int(at), alike))]:
                for near in np.flatnonzero(np.abs(centres_m - centres_m[link]) <= _BEYOND_M):
                    heard = self.lately(centres_m[near], self.reach_m / 2)
                    if (near == link or near not in found) and (sign * (heard - dispute.middle) < 0).any():
                        found[int(near)] = dispute
        return found

    def lately(self, place_m: float, reach_m: float) -> Array:
        """The speeds that were claimed near a place in the last half of the memory."""
        rows = self.claims.near(place_m, reach_m)
        return np.asarray(self.claims.speed[rows][self.claims.time_s[rows] > self.now_s - self.memory_s / 2])

    def _dispute(self, link: int, alike: Claims) -> Dispute | None:
        """It takes a share of all the devices that are due, at speeds that lanes do not explain. Fewer will do if they
        are fast and the sides stand apart, or if they are slow and make up most of their side, as in no real queue.
        """
        alike = alike.take(alike.near(self.centres_m[link], self.reach_m))
        slow, fast = np.sort([alike.speed, alike.rival], axis=0)
        around = self.claims.take(self.claims.near(alike.place_m.mean(), self.reach_m))
        third = (3 * (around.speed - slow.mean()) // (fast - slow).mean()).clip(0, 2).astype(np.int64)
        if min(len(np.unique(alike.device)), len(np.unique(around.device[third == 0]))) < 2:
            return None
        lower, between, upper = np.bincount(third, around.weight, 3)
        found = Dispute(slow.mean(), (slow + fast).mean() / 2, fast.mean(), between < _BETWEEN * min(lower, upper))
        passages = alike.passage * ((slow > _STANDING_M_S) | (fast > _FULL_SPEED * self.free_m_s[link]))
        for seconds in (self.memory_s, self.memory_s / 3):
            if passages[alike.time_s > self.now_s - seconds].sum() >= max(_LEAST, _SHARE * self.expected(seconds)):
                return found
        if alike.speed[0] > alike.rival[0]:
            return found if found.apart and (passages.any() or between < alike.weight.sum()) else None
        since = around.weight[(third == 0) & (around.time_s >= alike.time_s.min())].sum()
        return found if len(alike) > _LEAST and alike.weight.sum() > since / 2 else None

    def memory(self) -> dict[str, Array]:
        return {"claims": self.claims.stacked(), "usual": self._sums, "settled_s": np.array([self._settled_s])}

    def recall(self, memory: dict[str, Array]) -> None:
        self.claims, self._settled_s = Claims(*memory["claims"]), float(memory["settled_s"][0])
        self._keep_usual(memory["usual"])

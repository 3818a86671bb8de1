"""From disputes to brackets: choosing a side by what attackers cannot fake, and doubting queues that are untested."""

from typing import NamedTuple

import numpy as np

from roadfuse.fusion.defence.bracket import Bracket
from roadfuse.fusion.defence.claims import Claims
from roadfuse.fusion.defence.disputes import Dispute, Watch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor

_HERE_M, _FLANK_M = 150.0, 250.0
_AGREED_S, _LONGEST_NEW_S = 900.0, 600.0  # the memory of the speed that devices agreed on; the longest hold
_FADING = 0.25  # of the reach and of the memory: over these, a claim's weight in its side's speed falls by e
_JUMP, _NEARLY_ALL = 2.5, 0.9  # times the usual number of devices; of the claims
_NEW_PASSAGES, _CONFIRMING_PASSAGES, _QUEUED, _SURE = 8.0, 12.0, 0.65, 0.75  # the last two, of the reference's speed
_SUDDEN_M = np.array([700.0, 1500.0])  # a new queue that is seen this far off as well has not grown there


class _Side(NamedTuple):
    speed: float
    spread: float  # nearly all its claims are this near to its speed
    margin: float  # how far that speed may be off


class Sides:
    """`past` is by link: the speed that devices agreed on, and since when all have been under the reference."""

    def __init__(self, road: Corridor, watch: Watch) -> None:
        self.road, self.watch, self.past = road, watch, np.full((2, road.links), np.nan)

    def bracket(self, disputes: dict[int, Dispute], levels: Array, interval_s: float) -> Bracket:
        """`levels` are the reference's quantiles of speed."""
        watch, disputed = self.watch, np.isin(np.arange(self.road.links), list(disputes))
        self._remember(disputed, levels[2], interval_s)
        untested = ~disputed & ~(watch.expected(watch.now_s - self.past[1]) >= _CONFIRMING_PASSAGES)
        speeds = np.full((7, self.road.links), np.nan)
        found = Bracket._make([*speeds, disputed])
        found.unconfirmed_below[untested] = np.minimum(_QUEUED * levels[2], levels[2] - watch.spread_m_s)[untested]
        found.most[untested] = levels[-1, untested]
        sudden = untested & (levels[0] > _SURE * levels[2]) & self._sudden(levels[2])
        found.low[sudden] = found.high[sudden] = levels[2, sudden]
        for link, dispute in sorted(disputes.items()):
            if link - 1 not in disputes:
                upstream_m = self.road.edges_m[link] - _FLANK_M
            speeds[:6, link] = self._speeds(dispute, link, levels[:, link], upstream_m)
        return found

    def _remember(self, disputed: Array, reference: Array, interval_s: float) -> None:
        watch, road, (agreed, slow_since_s) = self.watch, self.road, self.past
        new = watch.claims.take(watch.claims.time_s > watch.now_s - interval_s)
        denying = new.speed > reference[road.link_at(new.place_m)] - watch.spread_m_s / 2
        values = new.weight * np.array([np.ones(len(new)), new.speed, denying])
        weight, total, denied = new.sums_near(values, road.centres_m, np.maximum(_HERE_M, road.length_m / 2))
        speed = np.where((weight > 0) & ~disputed, total / np.maximum(weight, 1), agreed)
        agreed = np.where(np.isnan(agreed), speed, speed + np.exp(-interval_s / _AGREED_S) * (agreed - speed))
        slow_since_s = np.fmin(slow_since_s, np.where(weight > 0, watch.now_s, np.nan))
        self.past = np.array([agreed, np.where(denied > 0, np.nan, slow_since_s)])

    def _sudden(self, reference: Array) -> Array:
        """Where a queue is claimed at once over a long stretch that was free. Its vehicles cannot have come so soon."""
        watch, claims = self.watch, self.watch.claims
        slow = claims.weight * (claims.speed < reference[self.road.link_at(claims.place_m)] / 2)
        age_s = watch.now_s - claims.time_s
        old = (watch.expected(age_s) >= _NEW_PASSAGES) | (age_s > _LONGEST_NEW_S)
        near, wide = (claims.sums_near(np.array([slow, slow * old]), self.road.centres_m, each) for each in _SUDDEN_M)
        return np.asarray((wide[0] > near[0]) & (wide[1] == 0) & old.any())

    def _speeds(self, dispute: Dispute, link: int, levels: Array, upstream_m: float) -> tuple[float, ...]:
        """The first six fields of a `Bracket`."""
        watch, middle = self.watch, dispute.middle
        claims = watch.claims.take(watch.claims.near(watch.centres_m[link], watch.reach_m))
        slow = self._side(claims.take(claims.speed <= middle), link, dispute.slow)
        fast = self._side(claims.take(claims.speed > middle), link, dispute.fast)
        low, high = ends = max(slow.speed - slow.spread, 0), fast.speed + fast.spread
        was_queued = self.past[0, link] < middle and levels[0] <= slow.speed + slow.spread
        stands = was_queued and (levels[2] < middle or self._queue_stands(claims, middle, upstream_m))
        if stands or levels[3] < middle:
            high = max(slow.speed + slow.margin, levels[0])
            low = min(slow.speed - slow.margin, levels[-1]) if dispute.apart else low
        elif dispute.apart and levels[0] > middle:  # loops know a free road's speed well, so its margin is wider
            low, high = np.clip([fast.speed - 2 * fast.margin, fast.speed + 2 * fast.margin], levels[0], levels[-1])
        return low, slow.speed, fast.speed, high, *ends

    def _side(self, claims: Claims, link: int, otherwise: float) -> _Side:
        watch = self.watch
        away = np.abs(claims.place_m - watch.centres_m[link]) / watch.reach_m
        away += (watch.now_s - claims.time_s) / watch.memory_s
        weights = np.append(claims.weight * np.exp(-away / _FADING), 1e-9)
        speeds, shares = np.append(claims.speed, otherwise), weights / weights.sum()
        mean = (shares * speeds).sum(keepdims=True)
        sd = np.sqrt((shares * (speeds - mean) ** 2).sum() + 1)
        return _Side(mean[0], 2 * sd, max(sd, watch.noise(mean)[0]) * np.sqrt((shares**2).sum()))

    def _queue_stands(self, claims: Claims, middle: float, upstream_m: float) -> bool:
        """Whether one of three things bears out a queue that was there before the dispute: devices still agree on it
        just upstream; the fast side has far more devices than usually pass; or more sources are on the slow side.
        """
        watch, is_fast, queued = self.watch, claims.speed > middle, self.watch.lately(upstream_m, _FLANK_M) < middle
        slow, fast = np.bincount(is_fast, claims.passage, 2)
        source = np.unique(claims.source, return_inverse=True)[1]
        votes = np.sign(np.bincount(source, np.where(is_fast, -claims.weight, claims.weight)))
        return bool(
            (len(queued) > 1 and queued.mean() > _NEARLY_ALL)
            or fast > _JUMP * max(slow, watch.expected(watch.memory_s))
            or (len(votes) > 2 and votes.sum() > 0)
        )

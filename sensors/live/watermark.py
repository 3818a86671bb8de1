"""The watermark: how far in time a feed has got. Any one report may have a wrong time, and all may stop."""

import math
import statistics
from collections import deque
from collections.abc import Iterable

_VOTES, _FIRST_VOTES = 32, 3  # the last reports
_LEAP_S = 3600.0  # a step this long needs all of them to agree


class Watermark:
    """The median of the sensors that were heard last. While that stands still, the clock runs on as real time does."""

    def __init__(self, time_s: float = -math.inf, votes: Iterable[tuple[str, float]] = ()) -> None:
        self.time_s, self.votes = time_s, deque(((sensor, at) for sensor, at in votes), _VOTES)
        self._set_at: float | None = None

    def hear(self, sensor: str, time_s: float, now: float, settled: bool) -> None:
        """Until it is `settled`, the clock may also go back or leap."""
        if self.votes and self.votes[-1] == (sensor, time_s):  # one more quantity of the same reading
            return
        self.votes.append((sensor, time_s))
        if (settled and time_s <= self.time_s) or len(self.votes) < _FIRST_VOTES:
            return
        agreed = statistics.median_low(dict(self.votes).values())
        if settled and agreed - self.time_s > _LEAP_S:
            agreed = min(at for _, at in self.votes)
        if agreed > self.time_s or not settled:
            self.time_s, self._set_at = agreed, now

    def excuse(self, seconds: float) -> None:
        """Time that was spent catching up is no silence of the feed's."""
        self._set_at = None if self._set_at is None else self._set_at + seconds

    def read(self, now: float) -> float:
        """`now` is in seconds of real time, on any clock."""
        if self._set_at is None:
            self._set_at = now
        return self.time_s + now - self._set_at

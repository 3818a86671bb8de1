"""The feed's clock: how far in time a feed has got, though any sensor's time may be wrong and all may stop.

Each sensor has one vote: the time of its latest report. The clock is the median of the loops' votes or, while there
are none, of the devices'. A device that is ahead of the clock gets no vote unless it has one already. `now` is always
in seconds of real time, on any clock.
"""

import bisect
import math
import statistics
from collections import OrderedDict
from typing import Any, NamedTuple

from roadfuse.sensors.files.text.times import DAY_S
from roadfuse.sensors.live.readings import Reading
from roadfuse.sensors.source import PROBE

FAR_S = 7 * DAY_S  # from the feed's clock: a reading beyond it is of another time altogether
_VOTING_DEVICES, _REMEMBERED = 32, 4096  # those that were heard last
_QUORUM = 3  # sensors
_LEAST_STEP_S = 30.0
_SILENT_S = 900.0  # beyond two of its intervals, after which a loop loses its vote
_WITHOUT_LOOPS_S = 600.0  # of a recording's fixes, after which its road's loops are not waited for
_SHORT_GAP_S = 3600.0  # at the end of a feed, one sensor's word is enough to cross it


class _Vote(NamedTuple):
    time_s: float
    heard_at: float


class _Heard(NamedTuple):
    """A sensor's latest report. If that was ahead, `ahead_since_s` is where the feed was when it first went ahead."""

    time_s: float
    ahead_since_s: float | None


class Watermark:
    """`stations` is the number of the road's loops, and `interval_s` the longest time that a reading of theirs covers.
    Until it is `settled`, the clock may also go back.
    """

    def __init__(self, stations: int, interval_s: float, late_s: float) -> None:
        self.time_s, self.settled = -math.inf, False
        self._stations, self._device_step_s = stations, max(late_s, _LEAST_STEP_S)
        self._step_s, self.patience_s = self._device_step_s + interval_s, _SILENT_S + 2 * interval_s + late_s
        self._loops, self._devices = OrderedDict[str, _Vote](), OrderedDict[str, _Vote]()
        self._recent = OrderedDict[tuple[bool, str], _Heard]()  # by whether it is a loop, and its name
        self._devices_s = self._devices_began_s = -math.inf  # their median, and where it has run on from
        self._devices_front_s = -math.inf  # the time that a quorum of them has reached
        self._fixes_reach_s = -math.inf  # with no long gap, from the clock
        self._began_at: float | None = None
        self._moved_at = self._in_step_at = self._excused = 0.0

    def state(self) -> list[Any]:
        """As JSON."""
        votes = [[[name, vote.time_s] for name, vote in each.items()] for each in (self._devices, self._loops)]
        return [self.time_s, *votes, [[*key, *heard] for key, heard in self._recent.items()], self._fixes_reach_s]

    def recall(self, state: list[Any], now: float) -> None:
        """The time that has passed since does not count."""
        self.time_s, devices, loops, recent, self._fixes_reach_s = state
        now = self._began_at = self._moved_at = self._in_step_at = now - self._excused
        self._devices = OrderedDict((name, _Vote(time_s, now)) for name, time_s in devices)
        self._loops = OrderedDict((name, _Vote(time_s, now)) for name, time_s in loops)
        self._recent = OrderedDict(((is_loop, name), _Heard(*heard)) for is_loop, name, *heard in recent)
        self._count_devices()
        self._devices_began_s = self._devices_s

    def restart(self, published_s: float, now: float) -> None:
        """Go on from the end of what was published, at the earliest."""
        self.recall(self.state(), now)
        self._skip_to(published_s, now - self._excused)

    def hear(self, reading: Reading, now: float) -> None:
        now, time_s, is_loop = now - self._excused, reading.time_s, reading.group != PROBE
        if self._began_at is None:
            self._began_at = self._moved_at = self._in_step_at = now
        if self.settled and time_s < self.time_s - self.patience_s:
            return
        if is_loop:
            self._cast(self._loops, reading, now)
        else:
            self._hear_device(reading, now)
        if time_s > self._reached_s + self._step_s and (is_loop or not self._loops):
            self._move_to(self._agreed_s(), now)
        before = self._recent.get(key := (is_loop, reading.sensor))
        if before and before.time_s - self.patience_s < time_s <= before.time_s:  # a late report, or a repeat
            return
        ahead_since_s = None
        if time_s <= self._reached_s + self._step_s:
            self._in_step_at = now
        else:
            ahead_since_s = self._reached_s if before is None or before.ahead_since_s is None else before.ahead_since_s
        self._recent[key] = _Heard(time_s, ahead_since_s)
        self._recent.move_to_end(key)
        if len(self._recent) > _REMEMBERED:
            self._recent.popitem(last=False)

    def is_far(self, time_s: float) -> bool:
        return self.settled and time_s - self.time_s > FAR_S and time_s - self.end_s() > FAR_S

    def read(self, now: float, shown_s: float = math.inf) -> float:
        """Each vote runs on as real time does, but not past `shown_s`: the time of the reports in hand, behind which
        more may be waiting. Minus infinity until enough sensors have been heard.
        """
        now -= self._excused
        self._move_to(self._agreed_s(), now)
        running_s = self._agreed_s(now)
        if not self.settled:
            return max(self.time_s, min(running_s, shown_s)) if self._may_start(now, shown_s) else -math.inf
        if running_s == -math.inf:  # no sensor has a vote
            running_s = self.time_s + now - self._moved_at
        self._move_to(min(running_s, shown_s), now)
        self._catch_up(now)
        for name in [name for name, vote in self._loops.items() if vote.time_s < self.time_s - self.patience_s]:
            del self._loops[name]
        return self.time_s

    def excuse(self, seconds: float) -> None:
        """Time that was spent catching up is no silence of the feed's."""
        self._excused += seconds

    def end_s(self) -> float:
        """If the feed ended now, readings after this time would be those of wrong clocks."""
        self._move_to(self._agreed_s(), self._moved_at)
        last = self._last_ahead()
        end_s = max(self._reached_s, self._beyond_gap_s(last))
        for time_s in sorted(last.values()):
            if end_s < time_s <= end_s + _SHORT_GAP_S:
                end_s = time_s
        return end_s + self._step_s

    @property
    def _reached_s(self) -> float:
        """The clock, or the devices' own time if they have carried on further."""
        return max(self.time_s, self._devices_front_s)

    @property
    def _devices_are_steady(self) -> bool:
        return self._devices_s - self._devices_began_s >= self._device_step_s

    def _hear_device(self, fix: Reading, now: float) -> None:
        ahead_s = fix.time_s - self._reached_s
        if fix.time_s <= max(self._fixes_reach_s, self._reached_s) + self.patience_s:
            self._fixes_reach_s = max(self._fixes_reach_s, fix.time_s)
        starting = not self.settled and (not self._devices_are_steady or ahead_s > FAR_S)
        if not (ahead_s <= self._device_step_s or fix.sensor in self._devices or starting):
            return
        self._cast(self._devices, fix, now)
        if len(self._devices) > _VOTING_DEVICES:
            self._devices.popitem(last=False)
        before_s = self._devices_s
        self._count_devices()
        if len(self._devices) < _QUORUM or abs(self._devices_s - before_s) > self.patience_s:
            self._devices_began_s = self._devices_s

    def _count_devices(self) -> None:
        """A few that have jumped far ahead of the rest do not make the front."""
        times_s = sorted(_times(self._devices))
        self._devices_s = _median(times_s)
        near_s = times_s[: bisect.bisect(times_s, max(self.time_s, self._devices_s) + self.patience_s)]
        self._devices_front_s = near_s[-_QUORUM] if len(near_s) >= _QUORUM else self._devices_s

    def _cast(self, votes: OrderedDict[str, _Vote], reading: Reading, now: float) -> None:
        """A vote goes back only if it was ahead: otherwise the report is a late one or a repeat."""
        vote = votes.get(reading.sensor)
        if vote is None or not reading.time_s <= vote.time_s <= self.time_s + self._step_s:
            votes[reading.sensor] = _Vote(reading.time_s, now)
            votes.move_to_end(reading.sensor)

    def _agreed_s(self, now: float = -math.inf) -> float:
        """Given `now`, the votes have run on. The devices settle a dispute of two loops, and check a lone one."""
        loops, devices_s = _times(self._loops, now), _median(_times(self._devices, now))
        if len(loops) == 2 and self._devices:
            return _median([*loops, devices_s])
        if len(loops) == 1 and self._devices and not self.settled:
            return min(loops[0], devices_s)
        if len(loops) == 1 and self.settled and loops[0] > max(self.time_s, devices_s) + self._step_s:
            return devices_s
        return _median(loops) if loops else devices_s

    def _move_to(self, time_s: float, now: float) -> None:
        if time_s > self.time_s or not self.settled:
            self.time_s, self._moved_at = time_s, now

    def _may_start(self, now: float, shown_s: float) -> bool:
        if self._began_at is not None and now - self._began_at >= self._step_s:
            return True
        if len(self._loops) + self._devices_are_steady >= _QUORUM or 0 < self._stations <= len(self._loops):
            return True
        if self._stations:
            return shown_s == math.inf and self._devices_s - self._devices_began_s >= _WITHOUT_LOOPS_S
        return self._devices_are_steady

    def _catch_up(self, now: float) -> None:
        """After a restart or old files, the sensors that had votes may all have gone, and the rest be hours ahead."""
        assert self._began_at is not None
        if self._in_step_at - self._began_at < self.patience_s < now - self._in_step_at:
            beyond_s = self._beyond_gap_s(self._last_ahead())
            if 0 < beyond_s - self.time_s < FAR_S:
                self._skip_to(beyond_s, now)

    def _skip_to(self, time_s: float, now: float) -> None:
        """The devices that it leaves far behind lose their votes."""
        if time_s > self.time_s:
            self._move_to(time_s, now)
            for name in [name for name, vote in self._devices.items() if vote.time_s < time_s - self.patience_s]:
                del self._devices[name]

    def _last_ahead(self) -> dict[tuple[bool, str], float]:
        """The times of the sensors that are ahead, unless the feed has gone on at an earlier time since they were
        heard or while they were. One sensor that stays behind does not count as the feed's going on.
        """
        ahead, earliest_s = {}, [math.inf, math.inf]
        for key, (time_s, since_s) in reversed(self._recent.items()):
            moved_on_s = 0 if since_s is None else self._reached_s - since_s
            outlived = self._step_s < moved_on_s < math.inf and time_s > self._reached_s + self.patience_s
            if self._reached_s + self._step_s < time_s <= earliest_s[1] + self._step_s and not outlived:
                ahead[key] = time_s
            if time_s < earliest_s[1]:
                earliest_s = sorted([earliest_s[0], time_s])
            if earliest_s[1] <= self._reached_s:
                break
        return ahead

    def _beyond_gap_s(self, ahead: dict[tuple[bool, str], float]) -> float:
        """The time that a quorum of them has reached. Devices alone count only if they have outlasted the loops."""
        quorum = min(_QUORUM, len(self._recent))
        if not ahead or len(ahead) < quorum:
            return -math.inf
        outlasted = not self._loops or self._fixes_reach_s > self.time_s + self._step_s
        if not outlasted and sum(is_loop for is_loop, _ in ahead) < min(2, self._stations):
            return -math.inf
        return sorted(ahead.values())[-quorum]


def _times(votes: OrderedDict[str, _Vote], now: float = -math.inf) -> list[float]:
    if now == -math.inf:
        return [vote.time_s for vote in votes.values()]
    return [vote.time_s + now - vote.heard_at for vote in votes.values()]


def _median(times_s: list[float]) -> float:
    return statistics.median_low(times_s) if times_s else -math.inf

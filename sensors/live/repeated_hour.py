"""The hour that local times go through twice when the clocks go back: which of its two passes a reading is of."""

import itertools
import statistics
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable
from typing import NamedTuple

from roadfuse.sensors.live.readings import Parsed, Reading

_NEIGHBOURS, _REMEMBERED = 3, 4096  # of the sensors that were heard last


class _LastReading(NamedTuple):
    end_s: float
    interval_s: float
    at: float  # in real time


class RepeatedHour:
    """A reading is of the pass that is nearer to where the feed has got. That is told by the first of these that is
    near to either: its own sensor's last reading if this one follows on, the last readings of others, this machine's
    clock, and the feed's, which `clock_s` reads. Readings' times run on as real time does.
    """

    def __init__(self, clock_s: Callable[[], float]) -> None:
        self.clock_s = clock_s
        self._last = OrderedDict[tuple[str, str, str], _LastReading]()  # by sensor, group and lane

    def settled(self, parsed: Iterable[Parsed]) -> list[Reading]:
        """In the order of their lines."""
        readings, now = [], time.monotonic()
        for _, reading, repeat_s in sorted(parsed, key=lambda each: each.line):
            key = reading.sensor, reading.group, reading.lane
            if repeat_s and self._reference_s(key, reading, repeat_s, now) - reading.start_s > repeat_s / 2:
                reading = reading._replace(time_s=reading.time_s + repeat_s, start_s=reading.start_s + repeat_s)
            readings.append(reading)
            self._last[key] = _LastReading(reading.time_s, reading.time_s - reading.start_s, now)
            self._last.move_to_end(key)
            if len(self._last) > _REMEMBERED:
                self._last.popitem(last=False)
        return readings

    def _reference_s(self, key: tuple[str, str, str], reading: Reading, repeat_s: float, now: float) -> float:
        """About when the reading would start."""

        def is_near(time_s: float, within_s: float = repeat_s / 2) -> bool:
            return min(abs(time_s - reading.start_s), abs(time_s - reading.start_s - repeat_s)) <= within_s

        if own := self._last.get(key):
            own_s = own.end_s + max(now - own.at - own.interval_s, 0)
            on_last_line = next(reversed(self._last))[0] == reading.sensor
            if is_near(own_s) if on_last_line else own.interval_s and is_near(own_s, own.interval_s):
                return own_s
        brief = (each for each in reversed(self._last.values()) if each.interval_s < repeat_s / 2)
        others_s = (each.end_s + now - each.at for each in brief)
        if near_s := list(itertools.islice(filter(is_near, others_s), _NEIGHBOURS)):
            return statistics.median_low(near_s)
        return time.time() if is_near(time.time()) else self.clock_s()

"""Following a feed: take what arrives, publish each interval that has had its time, and keep enough to resume."""

import contextlib
import itertools
import json
import math
import statistics
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.runner.follower import Follower
from roadfuse.experiments.runner.hosts import Placement, hosting
from roadfuse.experiments.runner.stepping import Runner
from roadfuse.experiments.runner.write_ahead_log import MARK, WriteAheadLog
from roadfuse.experiments.scenario.scenario import Scenario, in_zone
from roadfuse.experiments.storage.folder import claimed
from roadfuse.experiments.storage.old_formats import clock_state
from roadfuse.experiments.units import duration
from roadfuse.fusion.errors import InputError, number, user_path
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.arguments import Columns
from roadfuse.sensors.files.cleaning.geometry import CentreLine
from roadfuse.sensors.files.formats.rows import Hints
from roadfuse.sensors.files.known_stations import KnownStations
from roadfuse.sensors.files.text.times import time_zone
from roadfuse.sensors.files.text.understanding import Understanding
from roadfuse.sensors.live.arrivals import Arrival, Arrivals, StandardInput
from roadfuse.sensors.live.reader import Reader
from roadfuse.sensors.live.readings import Reading
from roadfuse.sensors.live.repeated_hour import RepeatedHour
from roadfuse.sensors.live.stations_heard import StationsHeard
from roadfuse.sensors.live.watched_folder import WatchedFolder
from roadfuse.sensors.live.watermark import FAR_S, Watermark

_CHECKPOINT_UPDATES, _CHECKPOINT_READINGS = 200, 200_000  # in the log, at the most
_MOST_TOLD = 50  # kinds of problem; each is told once
_OF_THE_CLOCK = ("late", "ahead", "far")  # kinds that are told however many others have been


@dataclass(frozen=True)
class Options:
    out: Path
    resume: bool
    overwrite: bool
    watch: Path | None
    late_s: float
    idle_s: float | None
    placement: Placement
    ahead_s: Sequence[float] = ()


def reader_of(scenario: Scenario, timezone: str | None, loop_columns: Columns, probe_columns: Columns) -> Reader:
    """With what `estimate` understood of the recording. The user's flags win over that."""
    keys = scenario.settings.reading.model_dump()
    stored_line, zone = keys.pop("centre_line"), keys.pop("timezone")
    time_zone(timezone or zone or "UTC")
    try:
        line = CentreLine.restored(stored_line) if stored_line else None
    except (KeyError, TypeError, ValueError):
        raise scenario.error(
            "reading.centre_line is not as `estimate` wrote it. Put it back, or take it out."
        ) from None
    network = bool(scenario.road_names)
    hints = Hints(decimal=keys["decimal"], date_order=keys["date_order"], timezone=timezone)

    def joined(name: str, position_m: Array) -> Array:
        return scenario.distance_m(position_m, road) if (road := scenario.road_like(name)) else np.nan * position_m

    return Reader(
        StationsHeard(KnownStations(scenario.settings.stations, scenario.road_like)),
        lambda position_m: (scenario.corridor if network else scenario).link_at(position_m) >= 0,
        Understanding(**keys),
        line,
        hints.for_learned_road(zone) if scenario.history else replace(hints, timezone=timezone or zone),
        *Reader.layouts(loop_columns, probe_columns),
        joined=joined if network else None,
    )


def follow(scenario: Scenario, reader: Reader, options: Options, tell: Callable[[str], None]) -> None:
    """Until standard input ends or the feed has been idle too long. Then all that is held is published."""
    if not scenario.settings.recorded:
        raise scenario.error("it is not of a real road. Give the one that `estimate` derived from some of its data.")
    if options.resume and options.overwrite:
        raise InputError("--resume keeps the folder's work and --overwrite replaces it. Give one of them.")
    late_s, out = number("--late", options.late_s, 0, FAR_S), user_path(options.out)
    idle_s = math.inf if options.idle_s is None else number("--idle", options.idle_s, 0, above=True)
    watch = user_path(options.watch) if options.watch else None
    if watch and (not watch.is_dir() or watch.resolve() == out.resolve()):
        raise InputError(f"--watch {watch}: it must be a folder, and not that of --out.")
    identity, placement = scenario.identity() | {"command": "follow"}, options.placement
    scenario = in_zone(scenario, reader.hints.timezone)
    with (
        hosting(placement, placement.shards or 1, tell, recorded=True) as host,
        contextlib.closing(
            Follower(scenario, lambda setup: Runner(setup, host, placement.shards), options.ahead_s)
        ) as follower,
        claimed(out),
        contextlib.closing(WriteAheadLog(out, identity)) as wal,
    ):
        header = wal.begin(options.resume, options.overwrite) or {}
        following = _Following(follower, wal, late_s, tell)
        following.begin(header)
        source = reader, RepeatedHour(following.clock.end_s), following.learnt
        feed: Arrivals = WatchedFolder(*source, watch) if watch else StandardInput(*source)
        tell(f"Following {options.watch or 'standard input'}. Reports may be up to {late_s:g} s late.")
        heard_at = time.monotonic()
        for arrival in feed.arrivals():
            following.handle(arrival)
            if arrival.readings or arrival.log.broken_count:
                heard_at = time.monotonic()
            elif time.monotonic() - heard_at > idle_s:
                break
        for arrival in feed.remaining():
            following.handle(arrival)
        following.end()


class _Following:
    """Every change to the follower is an event, which is logged, so that it can be played again after a kill."""

    def __init__(self, follower: Follower, wal: WriteAheadLog, late_s: float, tell: Callable[[str], None]) -> None:
        self.follower, self.wal, self.late_s, self._tell = follower, wal, late_s, tell
        self.learnt: dict[str, Any] = {}  # by the source, for a restart
        stations = follower.scenario.settings.stations
        self.clock = Watermark(len(stations), max((each.interval_s for each in stations), default=0), late_s)
        self._told, self._logged = set[str](), 0.0

    def begin(self, header: dict[str, Any]) -> None:
        if header:
            self.follower.recall(header["follower"])
            self.wal.restore(self.follower.runner, header)
            stations = {each.name for each in self.follower.scenario.settings.stations}
            self.clock.recall(clock_state(header["clock"], stations), time.monotonic())
            self.clock.settled, self.learnt = self.follower.start_s is not None, header["learnt"]
            for event in self.wal.events():
                self._play(event)
            published_s = self.follower.next_end_s - self.follower.interval_s if self.clock.settled else -math.inf
            self.clock.restart(published_s, time.monotonic())
            self._tell(f"Going on after {self.follower.done:,} intervals.")
        self._checkpoint()

    def handle(self, arrival: Arrival) -> None:
        for row in arrival.log.broken:
            self._tell_once(
                str(row["problem"]),
                f"{row['file']}, line {row['line']}: {str(row['problem']).rstrip('.')}. Such lines are dropped.",
            )
        for note in arrival.log.notes:
            self._tell_once(note.rpartition(": ")[2], note)
        if arrival.readings or arrival.log.broken_count or arrival.learnt:
            self._happen({"readings": arrival.readings, "broken": arrival.log.broken_count, "learnt": arrival.learnt})
            self._logged += (1 + len(arrival.readings)) / _CHECKPOINT_READINGS
        if self.follower.dropped["late"]:
            self._tell_once("late", f"Reports came over {self.late_s:g} s late, or a second time, and were dropped.")
        began, done, times_s = time.monotonic(), self.follower.done, [each.time_s for each in arrival.readings]
        clock_s = self.clock.read(began, statistics.median_low(times_s) if times_s else math.inf)
        if self.clock.settled and arrival.readings:
            self._tell_if_ahead(max(arrival.readings, key=lambda each: each.time_s), clock_s)
        self._publish_before(min(clock_s - self.late_s, arrival.horizon_s), clock_s)
        if arrival.readings or self.follower.done > done + 1:
            self.clock.excuse(time.monotonic() - began)
        if self._logged >= 1:
            self._checkpoint()

    def end(self) -> None:
        end_s = self.clock.end_s()
        if self.follower.start_s is None:
            self._start(end_s, math.inf)
        self._publish_before(self.follower.last_s(end_s) + self.follower.interval_s / 2, end_s)
        self._checkpoint()
        counts = self.follower.dropped + Counter({"far ahead": self.follower.held})
        dropped = ", ".join(f"{count:,} {why}" for why, count in sorted(counts.items())) or "nothing"
        self._tell(f"The feed has ended, after {self.follower.done:,} intervals. Dropped: {dropped}.")

    def _tell_if_ahead(self, reading: Reading, clock_s: float) -> None:
        if self.clock.patience_s < (ahead_s := reading.time_s - clock_s) <= FAR_S:
            self._tell_once(
                "ahead",
                f"A report of {reading.sensor} is {duration(ahead_s)} ahead of the feed's clock. Such reports are held "
                "until the clock reaches them.",
            )

    def _start(self, clock_s: float, before_s: float) -> None:
        first_s = self.follower.first_s(clock_s)
        if first_s is not None and first_s + self.follower.interval_s < before_s:
            self._happen({"start_s": first_s})

    def _publish_before(self, time_s: float, clock_s: float) -> None:
        if self.follower.start_s is None and math.isfinite(clock_s):
            self._start(clock_s, time_s)
        while self.follower.next_end_s < time_s:
            line = json.dumps(MARK | self.follower.step())
            self.wal.publish(line)
            print(line, flush=True)
            self.wal.note({"step": self.follower.done})  # last: after a kill, a line may come twice but never not
            self._logged += 1 / _CHECKPOINT_UPDATES
            if self._logged >= 1:
                self._checkpoint()

    def _happen(self, event: dict[str, Any]) -> None:
        self.wal.note(event)
        self._play(event)

    def _play(self, event: dict[str, Any]) -> None:
        if "step" in event:
            self.follower.step()
        elif "start_s" in event:
            self.follower.start(event["start_s"])
            self.clock.settled = True
        else:
            near, now = [], time.monotonic()
            for reading in itertools.starmap(Reading, event["readings"]):
                if self.clock.is_far(reading.time_s):
                    self.follower.dropped["far ahead"] += 1
                    self._tell_once(
                        "far", "Reports over a week ahead were dropped. If they are right, add --overwrite."
                    )
                else:
                    self.clock.hear(reading, now)
                    near.append(reading)
            self.follower.take(near)
            self.learnt |= event["learnt"]
            self.follower.dropped += Counter({"unusable": event["broken"]})

    def _checkpoint(self) -> None:
        header = {
            "follower": self.follower.state(),
            "clock": self.clock.state(),
            "learnt": self.learnt,
        }
        self.wal.checkpoint(self.follower.runner, header)
        self._logged = 0.0

    def _tell_once(self, kind: str, message: str) -> None:
        if kind not in self._told and (len(self._told) < _MOST_TOLD or kind in _OF_THE_CLOCK):
            self._told.add(kind)
            self._tell(message)

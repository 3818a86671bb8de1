"""A filter that holds readings until their interval has had its time, and then runs it."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import numpy as np

from roadfuse.experiments.results.ahead import Forecaster
from roadfuse.experiments.results.run_tables import doubts_of, estimate_columns
from roadfuse.experiments.runner.live_forecasts import PUBLISHED, LiveForecasts
from roadfuse.experiments.runner.stepping import Runner
from roadfuse.experiments.scenario.filters import live_setup
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import StationKeys
from roadfuse.experiments.units import Clock
from roadfuse.fusion.filter.intake import CONTESTED
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.traffic.diagrams import within_jam
from roadfuse.sensors.files.recorded import update_of
from roadfuse.sensors.files.text.times import DAY_S
from roadfuse.sensors.live.readings import Reading, of_whole_stations
from roadfuse.sensors.live.watermark import FAR_S
from roadfuse.sensors.source import LOOP_DENSITY, PROBE

_SHORT_GAP_S, _QUORUM = 3600.0, 3  # a longer gap at the start is crossed only for that many sensors


class Follower:
    """It has no `start_s` until the feed has shown when it starts. `start` makes a runner, wherever that is to run."""

    def __init__(self, scenario: Scenario, start: Callable[[Setup], Runner], ahead_s: Sequence[float] = ()) -> None:
        self.scenario, self._setup = scenario, live_setup(scenario, None)
        self._forecasts = LiveForecasts(each) if (each := Forecaster.of(scenario, ahead_s)) else None
        self._start, self.runner, self.interval_s = start, start(self._setup), self._setup.interval_s
        self.start_s: float | None = None
        self.done, self.dropped = 0, Counter[str]()
        self._waiting: dict[int, dict[Reading, None]] = defaultdict(dict)  # by update, in the order of arrival

    def close(self) -> None:
        self.runner.close()

    def state(self) -> dict[str, Any]:
        """All but the runner's, as JSON."""
        waiting = [reading for each in self._waiting.values() for reading in each]
        state = {"start_s": self.start_s, "done": self.done, "dropped": self.dropped, "waiting": waiting}
        return state | ({"recent": self._forecasts.recent} if self._forecasts else {})

    def recall(self, state: dict[str, Any]) -> None:
        if state["start_s"] is not None:
            self.start(state["start_s"])
        self.done, self.dropped = state["done"], Counter(state["dropped"])
        self.take([Reading(*each) for each in state["waiting"]])
        if self._forecasts:
            self._forecasts.recent = state["recent"]

    @property
    def next_end_s(self) -> float:
        return math.inf if self.start_s is None else self.start_s + (self.done + 1) * self.interval_s

    def first_s(self, clock_s: float) -> float | None:
        """Where `estimate` would start with what is held; or the scenario's own start, if that is as good as there."""
        held = (each for readings in self._waiting.values() for each in readings if each.time_s - clock_s < DAY_S)
        if (earliest_s := _earliest_s(held, clock_s)) is None:
            return None
        first_s, own_s = math.floor(earliest_s / self.interval_s) * self.interval_s, self._setup.start_s
        reach_s = max(group.window_s for group in self._setup.groups.values())
        return own_s if 0 <= first_s - own_s <= reach_s and not own_s % self.interval_s else first_s

    def start(self, start_s: float) -> None:
        settings = self.scenario.settings
        midnight_s = Clock(bool(settings.time.midnight_s), settings.reading.timezone).day_start_s(start_s)
        self.runner.close()
        started = self.scenario.changed({"time.start_s": start_s, "time.midnight_s": midnight_s})
        self.runner = self._start(live_setup(started, None))
        self.start_s, held, self._waiting = start_s, self._waiting, defaultdict(dict)
        self.take([reading for each in held.values() for reading in each])

    def take(self, readings: list[Reading]) -> None:
        """One that is held already is not held twice."""
        times_s = np.array([reading.time_s for reading in readings])
        updates: Iterable[int] = [0] * len(readings)
        if self.start_s is not None:
            ahead = np.minimum(times_s, self.start_s + 2**30 * self.interval_s)
            updates = np.where(times_s < self.start_s, -1, update_of(ahead, self.start_s, self.interval_s)).tolist()
        for reading, update in zip(readings, updates, strict=True):
            if update < self.done:
                self.dropped["late"] += 1
            else:
                self._waiting[update][reading] = None

    def last_s(self, until_s: float) -> float:
        """The end of the last interval that holds a reading from before that time."""
        last = self.done - 1
        for update, held in sorted(self._waiting.items()):
            if (update - last) * self.interval_s > FAR_S or min(each.time_s for each in held) > until_s:
                break
            last = update
        return (self.start_s or 0) + (last + 1) * self.interval_s

    @property
    def held(self) -> int:
        return sum(map(len, self._waiting.values()))

    @cached_property
    def _stations(self) -> dict[str, StationKeys]:
        return {each.name: each for each in self.scenario.settings.stations}

    def step(self) -> dict[str, Any]:
        """Run the next interval. Returns what is published of it."""
        (update,) = self.runner.step(
            [batch := batch_of(self._waiting.pop(self.done, ()), self.scenario, self._stations)]
        )
        self.done += 1
        accepted = np.concatenate([np.empty(0, bool), *(verdict.accepted for verdict in update.verdicts.values())])
        set_aside = sum(np.sum(np.take(each.causes, each.cause) == CONTESTED) for each in update.verdicts.values())
        counts = {
            "reports": len(accepted),
            "rejected": int((~accepted).sum() - set_aside),
            "dropped": dict(self.dropped),
        }
        columns = estimate_columns(Estimate(update.mean, update.quantiles))
        places = {"position_m": self.scenario.position_m(self.scenario.corridor.centres_m).tolist()}
        places |= {"road": list(self.scenario.road.links["road"])} if self.scenario.road_names else {}
        published = {name: columns[name].tolist() for name in PUBLISHED}
        published |= {name: flags.tolist() for name, flags in doubts_of(update).items()}
        ahead = self._forecasts.after(update, batch, self.interval_s) if self._forecasts else {}
        return {"time_s": update.time_s} | counts | places | published | ahead


def _earliest_s(readings: Iterable[Reading], clock_s: float) -> float | None:
    """The start of the run of readings that leads up to the clock, without wrong clocks long before it.

    The readings are in the order of their arrival. A fix from before a long gap is of a wrong clock if it arrived once
    a quorum of sensors had been heard from after the gap.
    """
    earliest_s, reached_s, beyond_gap = None, clock_s, set[str]()
    latest_first = sorted(enumerate(readings), key=lambda each: -each[1].time_s)
    quorum = min(_QUORUM, len({each.sensor for _, each in latest_first}))
    first_heard: dict[str, int] = {}  # the turn of each sensor's first reading in the run
    quorum_turn = math.inf
    for turn, each in latest_first:
        if reached_s - each.time_s > DAY_S:
            break
        if beyond_gap or reached_s - each.time_s > _SHORT_GAP_S:
            if each.group == PROBE and turn > quorum_turn:
                continue
            beyond_gap.add(each.sensor)
        reached_s = min(reached_s, each.start_s)
        if not 0 < len(beyond_gap) < quorum:
            earliest_s = reached_s
            beyond_gap.clear()
            if turn < min(quorum_turn, first_heard.get(each.sensor, math.inf)):
                first_heard = dict(sorted((first_heard | {each.sensor: turn}).items(), key=itemgetter(1))[:_QUORUM])
                quorum_turn = max(first_heard.values()) if len(first_heard) == _QUORUM else math.inf
    return earliest_s


def batch_of(readings: Iterable[Reading], scenario: Scenario, stations: dict[str, StationKeys]) -> dict[str, Reports]:
    """An interval's readings, as `estimate` would feed them."""
    batch = {}
    for group, alike in itertools.groupby(
        sorted(of_whole_stations(readings, stations), key=lambda each: (each.group, each.source, each)),
        key=lambda reading: reading.group,
    ):
        _, sensor, time_s, position_m, value, start_s, source, _ = zip(*alike, strict=True)
        distance_m = np.array(position_m) if scenario.road_names else scenario.distance_m(np.array(position_m))
        links = scenario.corridor.link_at(distance_m)
        values = within_jam(np.array(value), scenario.corridor, links) if group == LOOP_DENSITY else value
        starts, named = np.nan if group == PROBE else start_s, list(source) if any(source) else None
        batch[group] = Reports(list(sensor), links, values, time_s, starts, distance_m, named)
    return batch

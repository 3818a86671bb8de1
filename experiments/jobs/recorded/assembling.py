"""From readings that are placed on a scenario's links to a job: its updates, sensor groups and feed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from roadfuse.experiments.jobs.recorded.resuming import Earlier, storable
from roadfuse.experiments.runner.job import Job, Recording
from roadfuse.experiments.scenario.filters import MEASURES, RECORDED_INTERVAL_S, make_setup, ramp_group, recorded_group
from roadfuse.experiments.scenario.keys import merge
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import StationKeys
from roadfuse.experiments.units import Clock
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.sensors.files.recorded import Recorded, RecordedSource, update_of
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.times import DAY_S
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, PROBE, RAMP, Feed

if TYPE_CHECKING:
    from roadfuse.experiments.jobs.recorded.recorded_job import Request

MOST_ROWS = 50_000_000  # of the estimate: updates times links


class Placed(NamedTuple):
    """The readings on the scenario's links, by sensor group: those that are fed, and those that are held out."""

    groups: dict[str, Recorded]
    held: dict[str, Recorded]
    stations: list[StationKeys]
    span_s: tuple[float, float]
    sourced: bool


def assembled(
    request: "Request",
    scenario: Scenario,
    placed: Placed,
    clock: Clock,
    about: dict[str, Any],
    log: ReadLog,
    earlier: Earlier | None,
) -> Job:
    timing, groups = Timing.of(scenario, placed.span_s, request.forecast_s), placed.groups
    sensors = _sensor_groups(scenario, groups, placed.stations) | (
        {RAMP: ramp_group(scenario)} if RAMP in groups else {}
    )
    midnight_s = clock.midnight_s(timing.start_s) if clock.dated else 0
    about |= {"dated": clock.dated, "timezone": clock.zone, "notes": log.messages(), "broken_lines": log.broken}
    about |= {"broken_line_count": log.broken_count, "forecast_from_s": timing.end_s if timing.ahead else None}
    kept_out = {("probe" if name == PROBE else "loop", MEASURES[name]): each for name, each in placed.held.items()}
    if earlier:
        earlier.require_same_readings(groups)
    updates, only = timing.updates + timing.ahead, scenario.settings.filter.feed
    source = RecordedSource(groups, scenario.corridor, timing.start_s, timing.interval_s, updates)
    stored = {} if request.scenario else storable(scenario, about.get("left_out_check"))
    return Job(
        scenario,
        make_setup(scenario, sensors, timing.start_s, timing.interval_s, True, midnight_s, PROBE in groups),
        Feed(source, updates, only, timing.ahead, placed.sourced),
        merge(request.identity(), {"inputs.updates": timing.updates, "inputs.forecast": timing.ahead}),
        [*scenario.files, *request.inputs.files()],
        bool(groups.keys() & {LOOP_FLOW, LOOP_DENSITY}) and only in ("all", "loops"),
        about,
        Recording(clock, kept_out, log.suspects, stored, request.ahead_s),
    )


@dataclass(frozen=True)
class Timing:
    """The updates that hold the data, and those `ahead` of them."""

    start_s: float
    interval_s: float
    updates: int
    ahead: int

    @staticmethod
    def of(scenario: Scenario, span_s: tuple[float, float], forecast_s: float) -> "Timing":
        if scenario.settings.filter.feed == "clean":
            raise scenario.error("filter.feed is clean, which needs a simulation's labels. Set it to all.")
        if (interval_s := scenario.settings.time.interval_s or RECORDED_INTERVAL_S) > DAY_S:
            raise scenario.error(f"time.interval_s is {interval_s:g}. Give at most a day, {DAY_S}.")
        start_s = float(np.floor(span_s[0] / interval_s) * interval_s)
        if (rows := (span_s[1] - start_s + forecast_s) / interval_s * scenario.corridor.links) > MOST_ROWS:
            raise InputError(
                f"The estimate would have {rows:,.0f} rows, and the limit is {MOST_ROWS:,}. Raise --interval, or "
                "choose a part with --since and --until."
            )
        updates = int(update_of(np.array(span_s[1:]), start_s, interval_s)[0]) + 1
        return Timing(start_s, interval_s, updates, int(np.ceil(forecast_s / interval_s)))

    @property
    def end_s(self) -> float:
        return self.start_s + self.updates * self.interval_s


def _sensor_groups(scenario: Scenario, groups: dict[str, Recorded], read: list[StationKeys]) -> dict[str, SensorGroup]:
    """A scenario of a real road has all of them, as its live filter does. Any other has those that report."""
    if scenario.settings.recorded:
        known = scenario.settings.stations
        listed = {(each.road, each.position_m, each.interval_s) for each in known}
        stations = [*known, *(each for each in read if (each.road, each.position_m, each.interval_s) not in listed)]
        return {name: recorded_group(scenario, name, stations) for name in MEASURES}
    reporting = {
        name: set(each.names.take(np.unique(each.sensor)).to_pylist()) for name, each in groups.items() if name != PROBE
    }
    return {
        name: recorded_group(scenario, name, [each for each in read if each.name in reporting.get(name, ())])
        for name in groups
        if name != RAMP
    }

"""From the readings of a road or a network to a job: its scenario, its filter, its feed and its outputs."""

from dataclasses import replace
from typing import Any

import numpy as np

from roadfuse.experiments.job import Job, Output
from roadfuse.experiments.jobs.recorded import holdout
from roadfuse.experiments.jobs.recorded.derived_scenario import derived_scenario, note_faulty_stations
from roadfuse.experiments.jobs.recorded.feeds import groups_on, matched, note_gaps, stations_of
from roadfuse.experiments.jobs.recorded.on_learned_road import forecast_outputs, note_lacks, with_learned_names
from roadfuse.experiments.jobs.recorded.request import Request, Roads, time_span_s
from roadfuse.experiments.jobs.recorded.resuming import Earlier, storable
from roadfuse.experiments.jobs.recorded.timing import Timing
from roadfuse.experiments.jobs.road_job import road_job
from roadfuse.experiments.results.hindsight_table import HINDSIGHT
from roadfuse.experiments.results.measures import measures_output
from roadfuse.experiments.scenario.filters import (
    MEASURES,
    gate_names,
    ramp_group,
    recorded_gate_name,
    recorded_group,
    recorded_setup,
)
from roadfuse.experiments.scenario.keys import merge
from roadfuse.experiments.scenario.parts import separated
from roadfuse.experiments.scenario.scenario import Scenario, in_zone
from roadfuse.experiments.scenario.settings import StationKeys
from roadfuse.experiments.units import SYSTEMS, Clock, system_of
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.sensors.files.cleaning.screening import clocks_may_differ
from roadfuse.sensors.files.recorded import Recorded, RecordedSource
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, PROBE, RAMP, Feed


def recorded_job(request: Request, roads: Roads, log: ReadLog, earlier: Earlier | None = None) -> Job[Scenario]:
    """`earlier` is the work that is being resumed."""
    clock, (fed, held) = Clock.of_data(next(iter(roads.values()))), holdout.split(roads, request.held_out)
    span_s = time_span_s((roads if earlier and earlier.rules.spans_all_readings else fed).values())
    scenario, about = _scenario(request, roads, fed, clock, log, earlier)
    scenario = in_zone(scenario, clock.zone)
    placed = matched(scenario, fed, log)
    if scenario.history:
        note_lacks(scenario, clock, log)
        about["clocks_may_differ"] = clocks_may_differ(log)
        placed = with_learned_names(scenario, placed, log)
    if not (groups := groups_on(scenario, placed, log)):
        (low, high), place = scenario.ends_m(placed[0][0]), placed[0][0] or "the corridor"
        raise scenario.error(f"no reading is on {place}, from {low:.0f} to {high:.0f} m. Check its origin_m.")
    forecasts = forecast_outputs(scenario, placed, request.ahead_s, log)
    note_gaps(fed, clock.text, log)
    if earlier:
        earlier.require_same_readings(groups)
    if None in roads and (line := roads[None].line):
        about["outline"] = line.outline(*scenario.ends_m()).round(1).tolist()

    timing = Timing.of(scenario, span_s, request.forecast_s)
    stations = [station for road, each in placed for station in stations_of(each.loops, (), road)]
    sensors = _sensor_groups(scenario, groups, stations)
    setup = recorded_setup(scenario, sensors, timing.start_s, clock.day_start_s(timing.start_s), PROBE in groups)
    updates, sourced = timing.updates + timing.ahead, any(each.fixes.sources is not None for each in fed.values())
    source = RecordedSource(groups, scenario.corridor, timing.start_s, timing.interval_s, updates)
    held = {name: each.within(*span_s) for name, each in held.items()}
    kept_out = groups_on(scenario, matched(scenario, held, ReadLog()), ReadLog())
    about |= {"dated": clock.dated, "timezone": clock.zone, "notes": log.messages(), "broken_lines": log.broken}
    about |= {"broken_line_count": log.broken_count, "forecast_from_s": timing.end_s if timing.ahead else None}
    job = Job(
        "recorded",
        scenario,
        setup,
        Feed(source, updates, scenario.settings.filter.feed, timing.ahead, sourced),
        _outputs(scenario, groups, kept_out, forecasts),
        merge(request.identity(), {"inputs.updates": timing.updates, "inputs.forecast": timing.ahead}),
        request.files(),
        about | {"gates": gate_names(scenario, sensors, recorded_gate_name)},
        clock,
        {} if request.scenario else storable(scenario, about.get("left_out_check")),
    )
    return road_job(job, log.suspects, [(road, series) for road, each in placed for series in each.loops])


def _scenario(
    request: Request, roads: Roads, fed: Roads, clock: Clock, log: ReadLog, earlier: Earlier | None
) -> tuple[Scenario, dict[str, Any]]:
    """The request's; or else that of the earlier work; or else a derived one. And keys for the summary."""
    about: dict[str, Any] = {"units": request.units or system_of(log.files)}
    if request.scenario:
        return request.scenario, about
    if earlier and (scenario := earlier.scenario(roads, fed)):
        for each in fed.values():
            note_faulty_stations(each, log)
        about |= {key: earlier.stored[key] for key in earlier.stored.keys() & {"left_out_check"}}
        return replace(scenario, parts=separated(request.changes)[1]), about
    scenario, check = derived_scenario(request, roads, fed, clock, SYSTEMS[about["units"]], log)
    return scenario, about | {"left_out_check": check}


def _outputs(
    scenario: Scenario, groups: dict[str, Recorded], kept_out: dict[str, Recorded], forecasts: list[Output[Scenario]]
) -> list[Output[Scenario]]:
    counted = bool(groups.keys() & {LOOP_FLOW, LOOP_DENSITY}) and scenario.settings.filter.feed in ("all", "loops")
    outputs = [HINDSIGHT, measures_output("hindsight", counted, on_record=True), *forecasts]
    if kept_out:
        outputs.append(holdout.holdout_output(kept_out))
    return outputs


def _sensor_groups(scenario: Scenario, groups: dict[str, Recorded], read: list[StationKeys]) -> dict[str, SensorGroup]:
    """A scenario of a real road has all of them, as its live filter does. Any other has those that report."""
    ramps = {RAMP: ramp_group(scenario)} if RAMP in groups else {}
    if scenario.settings.recorded:
        known = scenario.settings.stations
        listed = {(each.road, each.position_m, each.interval_s) for each in known}
        stations = [*known, *(each for each in read if (each.road, each.position_m, each.interval_s) not in listed)]
        return {name: recorded_group(scenario, name, stations) for name in MEASURES} | ramps
    reporting = {
        name: set(each.names.take(np.unique(each.sensor)).to_pylist()) for name, each in groups.items() if name != PROBE
    }
    return {
        name: recorded_group(scenario, name, [each for each in read if each.name in reporting.get(name, ())])
        for name in groups
        if name != RAMP
    } | ramps

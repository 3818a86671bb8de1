"""From the readings of many roads to one job, in which they are filtered together."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.jobs.recorded import holdout
from roadfuse.experiments.jobs.recorded.assembling import Placed, assembled
from roadfuse.experiments.jobs.recorded.derive import for_recorded_data
from roadfuse.experiments.jobs.recorded.derive_network import STATIONS, Surveyed, derive_network, span_of
from roadfuse.experiments.jobs.recorded.feeds import on_corridor, reading_keys, stations_of
from roadfuse.experiments.jobs.recorded.fit_network import fitted_to_loops
from roadfuse.experiments.jobs.recorded.network_reading import Roads
from roadfuse.experiments.jobs.recorded.recorded_job import (
    Request,
    extent_of,
    note_faulty_stations,
    on_clock,
    sound_part,
    with_calibration,
)
from roadfuse.experiments.jobs.recorded.resuming import Earlier
from roadfuse.experiments.runner.job import Job
from roadfuse.experiments.scenario.network_import import import_network
from roadfuse.experiments.scenario.parts import separated
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import Clock, system_of
from roadfuse.fusion.errors import InputError, user_path
from roadfuse.sensors.files.recorded import Recorded
from roadfuse.sensors.files.text.log import ReadLog


def network_job(request: Request, roads: Roads, log: ReadLog, earlier: Earlier | None = None) -> Job:
    """With no scenario in the request, that of the `earlier` work is taken, and failing that one is derived."""
    clock, scenario = Clock.of_data(next(iter(roads.values()))), request.scenario
    about: dict[str, Any] = {"units": request.units or system_of(log.files)}
    fed, held = _held_out(roads, request.held_out)
    span_s = span_of(list(fed.values()))
    if not scenario and earlier and (scenario := earlier.scenario()):
        scenario, about["left_out_check"] = (
            replace(scenario, parts=separated(request.changes)[1]),
            earlier.stored["left_out_check"],
        )
        for each in fed.values():
            note_faulty_stations(each, log)
    elif not scenario:
        scenario, sound = _derived(request, roads, fed, log)
        groups = groups_on(sound, _matched(scenario, fed, ReadLog()), scenario, ReadLog())
        scenario, about["left_out_check"] = with_calibration(scenario, groups, span_s, clock, request.changes)
    scenario, names = on_clock(scenario, clock, log), _matched(scenario, fed, log)
    if not (groups := groups_on(fed, names, scenario, log)):
        raise scenario.error(
            "no reading is on its roads. Check that positions are measured along each road, as in [[roads]]."
        )
    stations = [station for name in names for station in stations_of(fed[name].loops, (), names[name])]
    kept_out = groups_on({name: each.within(*span_s) for name, each in held.items()}, names, scenario, ReadLog())
    placed = Placed(groups, kept_out, stations, span_s, any(each.fixes.sources is not None for each in fed.values()))
    return assembled(request, scenario, placed, clock, about, log, earlier)


def _derived(request: Request, roads: Roads, fed: Roads, log: ReadLog) -> tuple[Scenario, Roads]:
    """The scenario, and the readings that it can be fitted to. Where a sensor is held out is known too."""
    sound, faulty, spreads = (
        dict(zip(fed, each, strict=True))
        for each in zip(*(sound_part(each, log) for each in fed.values()), strict=True)
    )
    if request.network == STATIONS:
        surveyed = {
            name: Surveyed(sound[name], each.loops, extent_of([s.station.position_m for s in each.loops], each))
            for name, each in roads.items()
        }
        road, keys = derive_network(surveyed, request.inputs, log)
    else:
        road, keys = _imported(Path(str(request.network)), request.changes, sound, log), {}
    scenario = for_recorded_data(road, keys | request.changes)
    names = _matched(scenario, fed, ReadLog())
    keys = reading_keys(None, request.inputs.hints.timezone, log)
    keys["stations"] = [
        each.model_dump() for name in names for each in stations_of(fed[name].loops, faulty[name], names[name])
    ]
    keys |= max(spreads.values(), key=lambda each: each.get("probes.spread_m_s", 0))
    return scenario.changed(keys | request.changes), sound


def _imported(path: Path, changes: dict[str, Any], sound: Roads, log: ReadLog) -> Road:
    scenario = for_recorded_data(import_network(user_path(path), log).road, changes)
    names = _matched(scenario, sound, ReadLog())
    if not (loops := [(each, road) for name, road in names.items() for each in sound[name].loops]):
        return scenario.road
    log.note("Where the loops show them, free speeds, demands and splits are fitted to the loops instead.")
    at_m = np.concatenate([scenario.distance_m(np.array([each.station.position_m]), road) for each, road in loops])
    return fitted_to_loops(scenario.road, [each for each, _ in loops], scenario.corridor.link_at(at_m))


def _held_out(roads: Roads, choices: Sequence[str]) -> tuple[Roads, Roads]:
    """A share holds for each road that has enough sensors, and a name for the road that has it."""
    fed, held, unknown = {}, {}, {name for choice in choices for name in _named(choice)}
    for road, each in roads.items():
        own, names = [], {series.name for series in each.loops} | set(each.fixes.names.to_pylist())
        for choice in choices:
            mine = [name for name in _named(choice) if name in names]
            own += [f"{choice.partition('=')[0]}={','.join(mine)}"] if mine else [choice] * (not _named(choice))
        unknown -= names
        try:
            fed[road], held[road] = holdout.split(replace(each, fixes=replace(each.fixes)), own)
        except InputError:
            fed[road], held[road] = holdout.split(each, [])
    if unknown or (choices and not any(each.loops or len(each.fixes) for each in held.values())):
        problem = f"{min(unknown)!r} is on no road" if unknown else "it picks no sensor"
        raise InputError(f"--holdout {choices[0]}: {problem}. Write it like 0.2, devices=0.2 or stations=A,B.")
    return fed, held


def _named(choice: str) -> list[str]:
    what = choice.partition("=")[2]
    return [] if re.fullmatch(r"(0?\.\d+)?", what) else [name.strip() for name in what.split(",")]


def _matched(scenario: Scenario, roads: Iterable[str], log: ReadLog) -> dict[str, str]:
    """The scenario's name of each road of the files that it has."""
    found = {name: road for name in roads if (road := scenario.road_like(name))}
    if lacking := [name for name in roads if name not in found]:
        problem = (
            f"the network has no road {', '.join(lacking[:8])}. Its roads are {', '.join(scenario.road_names[:12])}"
        )
        if not found:
            raise scenario.error(f"{problem}. Name them alike, in the files or in links.csv.")
        log.note(f"Some readings were left out: {problem}.")
    return found


def groups_on(roads: Roads, names: dict[str, str], scenario: Scenario, log: ReadLog) -> dict[str, Recorded]:
    """`names` are the scenario's, of the roads that it has."""
    parts = defaultdict(list)
    for name, road in names.items():
        for group, each in on_corridor(roads[name], scenario, log, road).items():
            parts[group].append(each)
    return {group: Recorded.join(each) for group, each in parts.items()}

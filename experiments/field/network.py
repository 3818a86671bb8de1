"""From the readings of many roads to one job, in which they are filtered together."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.field import holdout, interchanges
from roadfuse.experiments.field.assembling import Placed, assembled
from roadfuse.experiments.field.derive import derive_road, for_recorded_data
from roadfuse.experiments.field.feeds import on_corridor, stations_of
from roadfuse.experiments.field.network_reading import Roads
from roadfuse.experiments.field.recorded import Request, extent_of, sound_part, with_calibration
from roadfuse.experiments.field.resuming import Earlier
from roadfuse.experiments.running.job import Job
from roadfuse.experiments.scenario.network_import import import_network
from roadfuse.experiments.scenario.parts import separated
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import SYSTEMS, Clock, system_of
from roadfuse.fusion.errors import InputError, user_path
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning.geometry import on_plane
from roadfuse.sensors.recorded.connectors import NamedConnector, read_connectors
from roadfuse.sensors.recorded.source import Recorded
from roadfuse.sensors.recorded.text.log import ReadLog

STATIONS = "stations"
_LEAST_LINK_M = 150.0  # the shortest link sets the step of them all


def network_job(request: Request, roads: Roads, log: ReadLog, earlier: Earlier | None = None) -> Job:
    clock, scenario = Clock.of_data(next(iter(roads.values()))), request.scenario
    about: dict[str, Any] = {"units": request.units or system_of(log.files)}
    extents = {name: extent_of([s.station.position_m for s in each.loops], each) for name, each in roads.items()}
    points = _places(roads)
    fed, held = _held_out(roads, request.held_out)
    span_s = min(each.span_s()[0] for each in fed.values()), max(each.span_s()[1] for each in fed.values())
    if not scenario and earlier and (scenario := earlier.scenario()):
        scenario, about["left_out_check"] = (
            replace(scenario, parts=separated(request.changes)[1]),
            earlier.stored["left_out_check"],
        )
        log.suspects |= {name: fault for each in fed.values() for name, fault in sound_part(each, log)[1].items()}
    elif not scenario:
        parts = {name: sound_part(each, log) for name, each in fed.items()}
        sound = {name: each[0] for name, each in parts.items()}
        if request.network == STATIONS:
            road, keys = _derived(sound, extents, points, read_connectors(request.inputs, roads, span_s), log)
        else:
            road, keys = import_network(user_path(Path(str(request.network))), log).road, {}
        scenario = for_recorded_data(road, keys | request.changes)
        names = _matched(scenario, fed, ReadLog())
        keys = {
            f"reading.{name}": value
            for name, value in vars(log.understanding).items()
            if name not in ("freeway", "heading")
        }
        keys["reading.timezone"] = request.inputs.hints.timezone
        keys |= {"stations": [s.model_dump() for n in names for s in stations_of(fed[n].loops, parts[n][1], names[n])]}
        spreads = [each[2] for each in parts.values() if each[2]]
        scenario = scenario.changed(
            keys | max(spreads, key=lambda each: each["probes.spread_m_s"], default={}) | request.changes
        )
        scenario, about["left_out_check"] = with_calibration(
            scenario, _groups(sound, names, scenario, ReadLog()), span_s, clock, request.changes
        )
    names = _matched(scenario, fed, log)
    if not (groups := _groups(fed, names, scenario, log)):
        raise scenario.error(
            "no reading is on its roads. Check that positions are measured along each road, as in [[roads]]."
        )
    stations = [station for name in names for station in stations_of(fed[name].loops, (), names[name])]
    kept_out = _groups({name: each.within(*span_s) for name, each in held.items()}, names, scenario, ReadLog())
    placed = Placed(groups, kept_out, stations, span_s, any(each.fixes.sources is not None for each in fed.values()))
    return assembled(request, scenario, placed, clock, about, log, earlier)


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


def _places(roads: Roads) -> dict[str, Array]:
    """For each road, its stations' positions and their x and y on one plane, as `[stations, 3]`."""
    rows = {
        name: np.array([(s.station.position_m, s.station.x, s.station.y) for s in each.loops]).reshape(-1, 3)
        for name, each in roads.items()
    }
    rows = {name: each[np.isfinite(each).all(axis=1)] for name, each in rows.items()}
    if len(every := np.vstack(list(rows.values()))):
        every[:, 1:] = on_plane(every[:, 1], every[:, 2])
        every[:, 1:] -= every[:, 1:].min(axis=0)
    parts = np.split(every, np.cumsum([len(each) for each in rows.values()])[:-1])
    return {name: each[np.unique(each[:, 0], return_index=True)[1]] for name, each in zip(rows, parts, strict=True)}


def _derived(
    sound: Roads,
    extents: dict[str, tuple[float, float]],
    places: dict[str, Array],
    named: list[NamedConnector],
    log: ReadLog,
) -> tuple[Road, dict[str, Any]]:
    pieces, axes = [], []
    for name, each in sound.items():
        road, origin_m = derive_road(each, extents[name], SYSTEMS["metric"], ReadLog(), least_link_m=_LEAST_LINK_M)
        nodes_m = origin_m + each.direction * road.corridor.edges_m
        pieces.append(interchanges.Piece(name, road, _points(places[name], nodes_m)))
        axes.append(
            {"name": name, "origin_m": origin_m, "direction": "increasing" if each.direction > 0 else "decreasing"}
        )
    near = [
        (each, _points(places[each.station.road], np.array([each.station.position_m]))[0])
        for each in named
        if each.station.road in places
    ]
    found = interchanges.with_named(pieces, list(interchanges.connectors(pieces)), near)
    known, counted = sum(each.named for each in found), sum(each.flow_veh_h > 0 for each in found)
    log.note(
        f"Derived {len(pieces)} road(s) and {len(found)} connector(s). "
        + f"The station table names {known}, and {counted} of those are counted. " * bool(known)
        + f"{len(found) - known} are inferred from where the stations' coordinates cross. One that is not counted is "
        "assumed to take a tenth of the traffic. The report lists them under Junctions: check them."
    )
    if unplaced := [each.name for each in pieces if np.isnan(each.points).any()]:
        log.note(f"These have under two stations with coordinates, so nothing joins them: {', '.join(unplaced)}.")
    return interchanges.joined(pieces, found), {"roads": axes}


def _points(stations: Array, positions_m: Array) -> Array:
    """On the line through the stations, which goes straight on past its ends."""
    if len(stations) < 2:
        return np.full((len(positions_m), 2), np.nan)
    after = np.clip(stations[:, 0].searchsorted(positions_m), 1, len(stations) - 1)
    one, step = stations[after - 1], stations[after] - stations[after - 1]
    return np.asarray(one[:, 1:] + step[:, 1:] * ((positions_m - one[:, 0]) / step[:, 0])[:, None])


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


def _groups(roads: Roads, names: dict[str, str], scenario: Scenario, log: ReadLog) -> dict[str, Recorded]:
    parts = defaultdict(list)
    for name, road in names.items():
        for group, each in on_corridor(roads[name], scenario, log, road).items():
            parts[group].append(each)
    return {group: Recorded.join(each) for group, each in parts.items()}

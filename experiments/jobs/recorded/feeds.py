"""What was read, as the reports of each sensor group on a scenario's roads."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import StationKeys
from roadfuse.experiments.units import duration
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.diagrams import within_jam
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.recorded import LOOP_GROUPS, Recorded
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.source import LOOP_DENSITY, PROBE, RAMP

_Read = TypeVar("_Read")
_LONG_GAP_S, _GAP_WINDOWS, _MOST_GAPS = 1200.0, 3, 5


def matched(scenario: Scenario, roads: Mapping[str | None, _Read], log: ReadLog) -> list[tuple[str | None, _Read]]:
    """What was read of each road that the scenario has, under the scenario's name for that road."""
    names = {name: scenario.road_like(name) for name in roads if name}
    if lacking := [name for name, road in names.items() if not road]:
        problem = (
            f"the network has no road {', '.join(lacking[:8])}. Its roads are {', '.join(scenario.road_names[:12])}"
        )
        if len(lacking) == len(roads):
            raise scenario.error(f"{problem}. Name them alike, in the files or in links.csv.")
        log.note(f"Some readings were left out: {problem}.")
    return [(name and names[name], each) for name, each in roads.items() if name not in lacking]


def groups_on(scenario: Scenario, roads: Iterable[tuple[str | None, Observed]], log: ReadLog) -> dict[str, Recorded]:
    """The readings of the `matched` roads, by sensor group."""
    parts = defaultdict(list)
    for road, observed in roads:
        for group, each in (_on_road(observed, scenario, log, road) | _of_ramps(observed, scenario, log)).items():
            parts[group].append(each)
    return {group: each[0] if len(each) == 1 else Recorded.join(each) for group, each in parts.items()}


def _on_road(observed: Observed, scenario: Scenario, log: ReadLog, road: str | None) -> dict[str, Recorded]:
    fixes, groups = observed.fixes, {}
    on = scenario.link_at(fixes.position_m, road) >= 0
    loops = [s for s in observed.loops if scenario.link_at(s.station.position_m, road) >= 0]
    if not on.all() or len(loops) < len(observed.loops):
        log.note(
            f"Left out {(~on).sum():,} fixes and {len(observed.loops) - len(loops)} stations beyond the corridor's "
            "ends."
        )
    fixes.keep(on)
    if len(fixes):
        groups[PROBE] = Recorded(
            fixes.names,
            fixes.device,
            fixes.time_s,
            scenario.distance_m(fixes.position_m, road),
            fixes.speed_m_s,
            sources=fixes.sources,
        )
    names, places = pa.array([s.name for s in loops], pa.string()), np.array([s.station.position_m for s in loops])
    for group, reading in LOOP_GROUPS.items():
        parts = [(i, s.only(np.isfinite(s.readings[reading]))) for i, s in enumerate(loops) if reading in s.readings]
        if any(len(series.end_s) for _, series in parts):
            sensor, end_s, value, start_s = _columns(parts, reading)
            if group == LOOP_DENSITY:
                value = within_jam(value, scenario.corridor, scenario.link_at(places[sensor], road))
            groups[group] = Recorded(names, sensor, end_s, scenario.distance_m(places[sensor], road), value, start_s)
    return groups


def _columns(numbered: Iterable[tuple[int, Series]], reading: str) -> list[Array]:
    """Each reading's sensor number, end, value and start."""
    columns = [(np.full(len(s.end_s), i), s.end_s, s.readings[reading], s.start_s) for i, s in numbered]
    return [np.concatenate(each) for each in zip(*columns, strict=True)]


def stations_of(loops: Sequence[Series], faulty: Collection[str] = (), road: str | None = None) -> list[StationKeys]:
    return [
        StationKeys(
            name=s.name,
            road=road,
            position_m=s.station.position_m,
            interval_s=(s.end_s - s.start_s).max(),
            occupied_veh_km=np.nan_to_num(s.station.occupied_veh_km),
            faulty=s.name in faulty,
            lanes=np.nan_to_num(s.station.lanes).clip(0),
            lane_names=list(s.lane_names),
            dead_lanes=list(s.dead_lanes),
        )
        for s in loops
    ]


def _of_ramps(observed: Observed, scenario: Scenario, log: ReadLog) -> dict[str, Recorded]:
    """Of the ramps that the scenario lists."""
    links, read = (
        {ramp.name: ramp.link for ramp in scenario.settings.ramps},
        [*itertools.chain(*observed.ramps.values())],
    )
    if unlisted := [series.name for series in read if series.name not in links]:
        log.note(f"Left out {len(unlisted)} ramp(s) that the scenario does not list: {', '.join(unlisted[:8])}.")
    ramps = [series.only(np.isfinite(series.readings["flow"])) for series in read if series.name in links]
    if not any(len(series.end_s) for series in ramps):
        return {}
    sensor, end_s, value, start_s = _columns(enumerate(ramps), "flow")
    names, places = pa.array([s.name for s in ramps]), scenario.corridor.centres_m[[links[s.name] for s in ramps]]
    return {RAMP: Recorded(names, sensor, end_s, places[sensor], value, start_s)}


def reading_keys(observed: Observed | None, timezone: str | None, log: ReadLog) -> dict[str, Any]:
    """What was understood of the files, for a live feed of the same kind. A network's has no one road."""
    line = {"centre_line": observed.line.stored() if observed and observed.line else {}, "timezone": timezone}
    any_road = {} if observed else {"freeway": None, "heading": None}
    return {f"reading.{name}": value for name, value in (vars(log.understanding) | line | any_road).items()}


def note_gaps(roads: Mapping[str | None, Observed], clock: Callable[[float], str], log: ReadLog) -> None:
    """Name the longest spells in which no sensor of a road reported."""
    silent = defaultdict(list)
    for road, observed in roads.items():
        for gap in _gaps(observed):
            silent[gap].append(str(road))
    for from_s, to_s in sorted(sorted(silent, key=lambda gap: gap[0] - gap[1])[:_MOST_GAPS]):
        names = silent[from_s, to_s]
        whose = "" if len(names) == len(roads) else f" of {', '.join(names[:8])}"
        log.note(
            f"There is a gap of {duration(to_s - from_s)} in the data{whose}, from {clock(from_s)} to {clock(to_s)}. "
            "In it the estimate stays with the last reports, and its intervals widen."
        )
    if len(silent) > _MOST_GAPS:
        log.note(f"There are {len(silent) - _MOST_GAPS} shorter gaps too.")


def _gaps(observed: Observed) -> list[tuple[float, float]]:
    if not (observed.loops or len(observed.fixes)):
        return []
    fixes_s = np.unique(observed.fixes.time_s // 60) * 60
    starts = np.concatenate([fixes_s, *(series.start_s for series in observed.loops)])
    ends = np.concatenate([fixes_s + 60, *(series.end_s for series in observed.loops)])
    order, shortest_s = np.argsort(starts), max(_LONG_GAP_S, _GAP_WINDOWS * np.median(ends - starts))
    covered, following = np.maximum.accumulate(ends[order])[:-1], starts[order][1:]
    return [(covered[at], following[at]) for at in np.flatnonzero(following - covered >= shortest_s)]

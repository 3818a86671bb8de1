"""What was read, as the reports of each sensor group on a corridor."""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import StationKeys
from roadfuse.experiments.units import duration
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.recorded import Recorded
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, PROBE, RAMP

LOOP_GROUPS = {LOOP_FLOW: "flow", LOOP_SPEED: "speed", LOOP_DENSITY: "density"}
_FULL_OCCUPANCY_OVER_JAM = 3.0
_LONG_GAP_S, _GAP_WINDOWS, _MOST_GAPS = 1200.0, 3, 5


def on_corridor(observed: Observed, scenario: Scenario, log: ReadLog, road: str | None = None) -> dict[str, Recorded]:
    """On a network, the positions are along that `road`."""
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
                value = within_jam(value, scenario, scenario.link_at(places[sensor], road))
            groups[group] = Recorded(names, sensor, end_s, scenario.distance_m(places[sensor], road), value, start_s)
    return groups


def _columns(numbered: Iterable[tuple[int, Series]], reading: str) -> list[Array]:
    """Each reading's sensor number, end, value and start."""
    columns = [(np.full(len(s.end_s), i), s.end_s, s.readings[reading], s.start_s) for i, s in numbered]
    return [np.concatenate(each) for each in zip(*columns, strict=True)]


def within_jam(density: Array, scenario: Scenario, links: Array) -> Array:
    """A loop under a standing vehicle is occupied throughout, which reads as denser than any queue is."""
    jam = 1000 * scenario.corridor.jam_density_veh_m[links]
    return np.where(density < _FULL_OCCUPANCY_OVER_JAM * jam, np.minimum(density, jam), density)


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


def ramp_reports(observed: Observed, scenario: Scenario, log: ReadLog) -> dict[str, Recorded]:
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


def note_gaps(observed: Observed, clock: Callable[[float], str], log: ReadLog) -> None:
    """Name the long spells in which no sensor reported."""
    fixes_s = np.unique(observed.fixes.time_s // 60) * 60
    starts = np.concatenate([fixes_s, *(series.start_s for series in observed.loops)])
    ends = np.concatenate([fixes_s + 60, *(series.end_s for series in observed.loops)])
    order, shortest_s = np.argsort(starts), max(_LONG_GAP_S, _GAP_WINDOWS * np.median(ends - starts))
    covered, following = np.maximum.accumulate(ends[order])[:-1], starts[order][1:]
    gaps = np.flatnonzero(following - covered >= shortest_s)
    for at in sorted(gaps[np.argsort(covered[gaps] - following[gaps], kind="stable")[:_MOST_GAPS]]):
        length = duration(following[at] - covered[at])
        log.note(
            f"There is a gap of {length} in the data, from {clock(covered[at])} to {clock(following[at])}. In it the "
            "estimate stays with the last reports, and its intervals widen."
        )
    if len(gaps) > _MOST_GAPS:
        log.note(f"There are {len(gaps) - _MOST_GAPS} shorter gaps too.")

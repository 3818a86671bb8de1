"""The readings of a live feed, one by one."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from roadfuse.sensors.files.cleaning import lanes
from roadfuse.sensors.files.cleaning.joining import LaneReadings, tabulated
from roadfuse.sensors.files.cleaning.missing import drop_untimed_speeds
from roadfuse.sensors.files.cleaning.occupancy import measured
from roadfuse.sensors.files.known_stations import KnownStation
from roadfuse.sensors.files.recorded import LOOP_GROUPS
from roadfuse.sensors.source import PROBE

GROUPS = {role: group for group, role in LOOP_GROUPS.items()} | {"occupancy": "loop_occupancy"}  # by a file's role


class Reading(NamedTuple):
    """They sort as `estimate` feeds them. A fix starts when it ends. A loop's may be of one `lane`."""

    group: str
    sensor: str
    time_s: float
    position_m: float
    value: float
    start_s: float
    source: str = ""
    lane: str = ""


class Parsed(NamedTuple):
    """A reading as its line gives it. If its local time comes twice, it has the first, and the second is `repeat_s`
    later.
    """

    line: int
    reading: Reading
    repeat_s: float


def of_whole_stations(readings: Iterable[Reading], stations: Mapping[str, KnownStation]) -> Iterator[Reading]:
    """One update's readings, with the lanes added up and occupancy as density. Fixes pass as they are."""
    pieces, roles = (
        defaultdict[tuple[str, bool], list[LaneReadings]](list),
        {group: role for role, group in GROUPS.items()},
    )
    places_m = {}
    for each in readings:
        if each.group == PROBE:
            yield each
        else:
            piece = {"start": each.start_s, "end": each.time_s, roles[each.group]: each.value}
            places_m[each.sensor] = each.position_m
            by_lane = each.lane in stations[each.sensor].lane_names
            pieces[each.sensor, by_lane].append((each.lane * by_lane, {k: np.array([v]) for k, v in piece.items()}))
    for (name, by_lane), own in pieces.items():
        station = stations[name]
        windows, table, _ = tabulated(own, station.lane_names if by_lane else [""])
        whole = {role: values[:, 0] for role, values in table.items()}
        if by_lane:
            silent = ~(table["flow"] > 0) if "flow" in table else np.zeros(len(station.lane_names), bool)
            whole = lanes.added(table, silent & np.isin(station.lane_names, station.dead_lanes), station.lanes)
        drop_untimed_speeds(whole)
        for role, values in measured(whole, station.occupied_veh_km or np.nan).items():
            for window, value in zip(windows.tolist(), values.tolist(), strict=True):
                if not math.isnan(value):
                    yield Reading(GROUPS[role], name, window.real, places_m[name], value, window.imag)

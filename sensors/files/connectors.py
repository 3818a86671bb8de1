"""The connectors between freeways that a station table names, as PeMS's does in its FF rows."""

import contextlib
import itertools
import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.cleaning.series import Station
from roadfuse.sensors.files.formats.unread import CONNECTOR
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.loops import read_loops
from roadfuse.sensors.files.stations import read_stations
from roadfuse.sensors.files.text.log import ReadLog

_HEADINGS = r"[NSEW](?:/?B)?(?:/[NSEW]B)?"
_END = rf"(?:RTE )?(?:(?P<before>{_HEADINGS}) ?)?(?P<number>\d+)(?: ?(?P<after>{_HEADINGS}))?\b"


class NamedConnector(NamedTuple):
    """A connector between two roads, near `station`. Lanes and mean flow are NaN if the station covers several."""

    leaves: str
    joins: str
    station: Station
    lanes: float
    flow_veh_h: float


def read_connectors(inputs: Inputs, roads: Collection[str], span_s: tuple[float, float]) -> list[NamedConnector]:
    """The connectors between the `roads`: none unless the table has a column of types and one called Name."""
    hints, given, log = replace(inputs.hints, part=CONNECTOR), inputs.columns.get("station", {}), ReadLog()
    try:
        labelled = read_stations(inputs.stations, {**given, "site": "Name"}, hints, log).stations
    except InputError:
        return []
    if not any("type" in each.columns for each in log.files):
        return []
    flows, found = dict[str, float](), []
    with contextlib.suppress(InputError):  # the loop files may have the main line alone
        listed, columns = read_stations(inputs.stations, given, hints, log), inputs.columns.get("loop", {})
        for series in (
            read_loops(inputs.loops, columns, listed, Selection(found=set()), hints, log)[0] if inputs.loops else ()
        ):
            if ((flow := series.within(*span_s).values("flow")) > 0).any():
                flows[series.name] = float(np.nanmean(flow))
    for name, station in labelled.items():
        pairs = list(roads_joined(station.site or "", station.road, roads))
        facts = (station.lanes, flows.get(name, np.nan)) if len(pairs) == 1 else (np.nan, np.nan)
        found += [NamedConnector(*pair, station, *facts) for pair in pairs]
    return found


def roads_joined(label: str, own: str, roads: Collection[str]) -> Iterator[tuple[str, str]]:
    """From a label such as `NB 605 TO WB 10`, `90 E - 405 S` or `FROM 710`, on a station of the road `own`."""
    label = " ".join(label.upper().removeprefix("CONNECTOR").split())
    if both := re.fullmatch(r"(?:FM |FROM )?(.*?) ?(?:\bTO|-) (.*)", label):
        ends = both[1], both[2]
    elif both := re.fullmatch(r"(.*?) ?\b(?:FM|FROM) (.*)", label):
        ends = both[2], both[1]
    else:
        return
    for leaves, joins in itertools.product(*(_meant(end, own, roads) for end in ends)):
        if leaves.split()[0] != joins.split()[0]:
            yield leaves, joins


def _meant(end: str, own: str, roads: Collection[str]) -> list[str]:
    """A freeway with no heading is the station's own road, or else both of its directions."""
    if not (found := re.match(_END, end)):
        return [own] if not end and own in roads else []
    headings, number = re.findall("[NSEW]", found["before"] or found["after"] or ""), found["number"]
    if not headings and own.split()[:1] == [number]:
        return [own] if own in roads else []
    return [road for heading in headings or "NSEW" if (road := f"{number} {heading}") in roads]

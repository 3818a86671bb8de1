"""Where the loop stations stand: from a station table, such as PeMS metadata, or from the loop file itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.mixtures import look_at_unread
from roadfuse.sensors.files.cleaning.roads import Selection, road_of
from roadfuse.sensors.files.cleaning.screening import keep_part, screen_names, screen_places
from roadfuse.sensors.files.cleaning.series import Station
from roadfuse.sensors.files.formats import datex
from roadfuse.sensors.files.formats.columns import IGNORE, Layout
from roadfuse.sensors.files.formats.opening import open_recorded
from roadfuse.sensors.files.formats.parsing import read_rows
from roadfuse.sensors.files.formats.rows import Hints, Rows
from roadfuse.sensors.files.formats.xml import first_elements, is_xml
from roadfuse.sensors.files.networks.sumo_network import SumoNetwork
from roadfuse.sensors.files.text.log import ReadLog

PLACE_ROLES = ("position", "latitude", "longitude", "x", "y")
ROAD_ROLES = ("freeway", "heading")
_ROLES = (
    "station",
    *PLACE_ROLES,
    *ROAD_ROLES,
    "lanes",
    "lane",
    "type",
    "site",
    "order",
    "length",
    "end_latitude",
    "end_longitude",
    "north_south",
    "east_west",
    "position_unit",
    IGNORE,
)
MOVED_M = 50.0  # further apart than this, two positions are not those of one station


def roads_in(rows: Rows) -> tuple[list[tuple[str, str]], Array]:
    """The freeways and headings that the rows name, and each row's."""
    codes = [rows[role].astype(np.int64) if role in rows else 0 for role in ROAD_ROLES]
    _, first, road = np.unique(
        np.broadcast_to(codes[0] * 2**31 + codes[1], len(rows)), return_index=True, return_inverse=True
    )
    names = [
        rows.names[role].take(rows[role][first]).to_pylist() if role in rows else [""] * len(first)
        for role in ROAD_ROLES
    ]
    return list(map(road_of, *names)), road


def keep_one_road(rows: Rows, select: Selection) -> int:
    """If the file names roads, keep only the chosen one's rows. Returns the number of rows that are left."""
    if rows.columns.keys() & set(ROAD_ROLES) and len(rows):
        roads, road = roads_in(rows)
        rows.keep(np.array([select.takes(*each) for each in roads])[road])
        select.require_one(rows.path, [each for each in roads if select.takes(*each)])
    return len(rows)


def stations_in(rows: Rows) -> dict[str, Station]:
    """The stations that the rows describe, by name. One that is listed at two places is an error."""
    roles = ("position", "x", "y", "lanes", "order", "length")
    position, x, y, lanes, order, length = (
        rows[role] if role in rows else np.full(len(rows), np.nan) for role in roles
    )
    if "end_longitude" in rows and "end_latitude" in rows:  # a segment's speed stands for its middle
        x, y = (
            np.where(np.isnan(rows[end]), at, (at + rows[end]) / 2)
            for at, end in ((x, "end_longitude"), (y, "end_latitude"))
        )
    names, (roads, road) = rows.names["station"].to_pylist(), roads_in(rows)
    _, first, owner = np.unique(rows["station"], return_index=True, return_inverse=True)
    if (moved := np.abs(position - position[first[owner]]) > MOVED_M).any():
        row = int(moved.argmax())
        raise InputError(
            f"{rows.path}, line {rows.lines[row]}: station {names[rows['station'][row]]} has another position on line "
            f"{rows.lines[first[owner[row]]]}. Give each station one position."
        )
    one_lane = "lane" in rows and (rows["lane"] == rows["lane"][first[owner]]).all()
    sites = rows.texts("site") if one_lane or "site" in rows else np.full(len(rows), None)
    lane = rows.texts("lane") if one_lane else np.full(len(rows), "")
    found = {}
    for row in first:
        name, (freeway, heading) = names[rows["station"][row]], roads[road[row]]
        place = position[row], x[row], y[row]
        found[name] = Station(*place, lanes[row], freeway, heading, sites[row], order[row], length[row], lane=lane[row])
    return found


@dataclass(frozen=True)
class Listed:
    """What the station tables hold. `ramps` are the names of those that are not of the part that is read."""

    stations: dict[str, Station]
    ramps: set[str]
    network: SumoNetwork | None
    channels: datex.Channels


def read_stations(paths: Sequence[Path], given: Mapping[str, str], hints: Hints, log: ReadLog) -> Listed:
    layout, tables, sumo, channels = Layout(_ROLES, "--station-columns", given), [], [], datex.Channels()
    for path in paths:
        if not is_xml(path):
            tables.append(open_recorded(path, layout, hints, log))
        elif datex.is_datex(first_elements(path)):
            table, more = datex.read_sites(path)
            tables, channels = [*tables, (table, layout)], channels | more
        else:
            sumo.append(path)
    listed = Listed({}, set(), SumoNetwork.read(sumo) if sumo else None, channels)
    for table, its_layout in tables + ([(listed.network.table(), layout)] if listed.network else []):
        rows = read_rows(table, its_layout, replace(hints, most_rows=None), log)
        rows.require("station", "the station")
        listed.ramps.update(keep_part(rows, hints.part, log))
        screen_names(rows, "station", log)
        screen_places(rows, log, strays_too=False)
        if "x" not in rows or "y" not in rows:
            rows.require("position", "the station's position, or its latitude and longitude")
        rows.require_any(log)
        look_at_unread(table, rows, log.files[-1], log)
        listed.stations.update(stations_in(rows))
    return listed

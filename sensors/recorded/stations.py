"""Where the loop stations stand: from a station table, such as PeMS metadata, or from the loop file itself."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning.roads import road_of
from roadfuse.sensors.recorded.cleaning.screening import require_rows, screen_names, screen_places
from roadfuse.sensors.recorded.cleaning.series import Station
from roadfuse.sensors.recorded.formats.columns import Layout
from roadfuse.sensors.recorded.formats.opening import open_recorded
from roadfuse.sensors.recorded.formats.rows import Hints, Rows, read_rows
from roadfuse.sensors.recorded.formats.sumo_network import Network
from roadfuse.sensors.recorded.formats.xml import is_xml
from roadfuse.sensors.recorded.text.log import ReadLog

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
)
_MOVED_M = 50.0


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


def stations_in(rows: Rows) -> dict[str, Station]:
    """A station that is listed at two places is an error."""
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
    if (moved := np.abs(position - position[first[owner]]) > _MOVED_M).any():
        row = int(moved.argmax())
        raise InputError(
            f"{rows.path}, line {rows.lines[row]}: station {names[rows['station'][row]]} has another position on line "
            f"{rows.lines[first[owner[row]]]}. Give each station one position."
        )
    one_lane = "lane" in rows and (rows["lane"] == rows["lane"][first[owner]]).all()
    sites = rows.texts("site") if one_lane or "site" in rows else np.full(len(rows), None)
    return {
        names[rows["station"][row]]: Station(
            position[row], x[row], y[row], lanes[row], freeway, heading, sites[row], order[row], length[row]
        )
        for row, (freeway, heading) in zip(first, (roads[each] for each in road[first]), strict=True)
    }


def read_stations(
    paths: Sequence[Path], given: Mapping[str, str], hints: Hints, log: ReadLog
) -> tuple[dict[str, Station], Network | None]:
    """Of PeMS metadata, the mainline stations. With SUMO's files, their network too."""
    layout, stations = Layout(_ROLES, "--station-columns", given), dict[str, Station]()
    xml = [path for path in paths if is_xml(path)]
    tables, network = (
        [open_recorded(path, layout, hints, log) for path in paths if path not in xml],
        Network.read(xml) if xml else None,
    )
    for table, its_layout in tables + ([(network.table(), layout)] if network else []):
        rows = read_rows(table, its_layout, replace(hints, most_rows=None), log)
        rows.require("station", "the station")
        if "type" in rows and "ML" in (types := rows.names["type"].to_pylist()):
            rows.keep(rows["type"] == types.index("ML"))
        screen_names(rows, "station", log)
        screen_places(rows, log, strays_too=False)
        if "x" not in rows or "y" not in rows:
            rows.require("position", "the station's position, or its latitude and longitude")
        require_rows(rows, log)
        stations |= stations_in(rows)
    return stations, network

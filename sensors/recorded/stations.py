"""Where the loop stations stand: from a station table, such as PeMS metadata, or from the loop file itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.recorded.cleaning.screening import require_rows, screen_places
from roadfuse.sensors.recorded.cleaning.series import Station
from roadfuse.sensors.recorded.formats import sumo
from roadfuse.sensors.recorded.formats.columns import MILE_M, Layout
from roadfuse.sensors.recorded.formats.rows import Hints, Rows, read_rows
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.tables import open_table

PLACE_ROLES = ("position", "latitude", "longitude", "x", "y")
_ROLES = ("station", *PLACE_ROLES, "lanes", "freeway", "heading", "type")


@dataclass(frozen=True)
class Selection:
    freeway: str | None = None
    heading: str | None = None  # N, S, E or W
    postmiles: tuple[float, float] | None = None

    def holds(self, station: Station) -> bool:
        freeway, _, heading = station.road.partition(" ")
        low, high = sorted(self.postmiles or (-np.inf, np.inf))
        right_road = self.freeway in (None, freeway or self.freeway) and self.heading in (None, heading or self.heading)
        return right_road and not (station.position_m < low * MILE_M or station.position_m > high * MILE_M)


def stations_in(rows: Rows) -> dict[str, Station]:
    """A station that is listed at two places is an error."""
    numbers = np.column_stack(
        [rows[r] if r in rows else np.full(len(rows), np.nan) for r in ("position", "x", "y", "lanes")]
    )
    names = rows.names["station"].to_pylist()
    texts = {r: np.array(rows.names[r].to_pylist())[rows[r]] for r in ("freeway", "heading") if r in rows}
    _, first, owner = np.unique(rows["station"], return_index=True, return_inverse=True)
    if (moved := np.abs(numbers[:, 0] - numbers[first[owner], 0]) > 50).any():
        row = int(moved.argmax())
        raise InputError(
            f"{rows.path}, line {rows.lines[row]}: station {names[rows['station'][row]]} has another position on line "
            f"{rows.lines[first[owner[row]]]}. Give each station one position."
        )
    roads = [
        " ".join(texts[r][row].upper()[:most] if r in texts else "" for r, most in (("freeway", 20), ("heading", 1)))
        for row in first
    ]
    return {
        names[rows["station"][row]]: replace(Station(*numbers[row].tolist()), road=road)
        for row, road in zip(first, roads, strict=True)
    }


def read_stations(paths: Sequence[Path], given: Mapping[str, str], hints: Hints, log: ReadLog) -> dict[str, Station]:
    """Of PeMS metadata, the mainline stations."""
    layout = Layout(_ROLES, "--station-columns", given)
    stations: dict[str, Station] = {}
    xml = [path for path in paths if sumo.is_xml(path)]
    tables = [open_table(path, layout.knows, log, hints.encoding) for path in paths if path not in xml]
    for table in tables + ([sumo.open_detectors(xml)] if xml else []):
        rows = read_rows(table, layout, hints, log)
        rows.require("station", "the station")
        if "type" in rows and "ML" in (types := rows.names["type"].to_pylist()):
            rows.keep(rows["type"] == types.index("ML"))
        screen_places(rows, log, strays_too=False)
        if "x" not in rows or "y" not in rows:
            rows.require("position", "the station's position, or its latitude and longitude")
        require_rows(rows, log)
        stations |= stations_in(rows)
    return stations

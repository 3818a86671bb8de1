"""DATEX II, versions 2 and 3: measured data, and the site table that says what each of a site's indices measures."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.formats.xml import Element, Row, elements, table_of, text_of
from roadfuse.sensors.files.text.tables import Table

Channels = dict[tuple[str, str], tuple[str, str]]  # by site and index: the lane, and the period in seconds
_READINGS = {"vehicleFlowRate": "flow_veh_h", "speed": "speed_kmh", "percentage": "occupancy_pct"}
_HOLDERS = {"vehicleFlow", "averageVehicleSpeed", "occupancy"}
_WHOLE_ROAD = re.compile("allLanes.*|")
_SITE_CELLS = {"latitude": "lat", "longitude": "lon", "carriageway": "type", "measurementSide": "direction"}


def is_datex(head: Sequence[Element]) -> bool:
    return any(tag.lower() == "d2logicalmodel" or "datex2" in "".join(each.values()) for _, tag, each in head)


def read_sites(path: Path) -> tuple[Table, Channels]:
    """Where a lane has a figure for all vehicles, those for classes of vehicles are left out. Otherwise the classes
    are added up, as lanes are.
    """
    sites, described = list[tuple[int, dict[str, str]]](), dict[tuple[str, str], dict[str, str]]()
    own: dict[str, str] = {}
    for line, tag, attributes in elements(path, with_text=True):
        if tag in ("measurementSiteRecord", "measurementSite") and "id" in attributes:
            sites.append((line, {"station": attributes["id"]}))
        elif tag == "measurementSpecificCharacteristics" and "index" in attributes and sites:
            own = described[sites[-1][1]["station"], attributes["index"]] = {}
        elif tag in _SITE_CELLS and sites:
            sites[-1][1].setdefault(_SITE_CELLS[tag], text_of(attributes))
        elif text := text_of(attributes):
            key = {"laneNumber": "specificLane", "vehicleLength": "class", "vehicleType": "class"}.get(tag, tag)
            own[key] = own.get(key, "") + text
    if not sites:
        raise InputError(f"{path}: this DATEX II file has no measurement sites. Give the site table as --stations.")
    for _, site in sites:
        site["direction"] = site.get("direction", "") * bool(
            re.fullmatch("(nor|sou)thBound|(ea|we)stBound", site.get("direction", ""))
        )
    header = ["station", "lat", "lon", *(name for name in ("type", "direction") if any(s.get(name) for _, s in sites))]
    return table_of(path, header, lambda: sites, "a DATEX II site table"), _channels(described)


def _channels(described: Mapping[tuple[str, str], Mapping[str, str]]) -> Channels:
    alike = defaultdict[tuple[str, str], list[tuple[str, str, str]]](list)
    for (site, index), own in described.items():
        lane, vehicles = own.get("specificLane", ""), own.get("class", "").replace("anyVehicle", "")
        alike[site, own.get("specificMeasurementValueType", "")].append((index, _WHOLE_ROAD.sub("", lane), vehicles))
    channels = {}
    for (site, _), each in alike.items():
        each = [one for one in each if one[1]] or each
        for index, lane, vehicles in each:
            if not vehicles or (lane, "") not in [one[1:] for one in each]:
                channels[site, index] = f"{lane} {vehicles}".strip() or "1", described[site, index].get("period", "")
    return channels


def open_measurements(path: Path, channels: Mapping[tuple[str, str], tuple[str, str]]) -> Table:
    if not channels:
        raise InputError(f"{path}: DATEX II measured data needs its site table. Add that with --stations FILE.")

    def rows() -> Iterator[Row]:
        site, held, holder = dict[str, str](), list[tuple[int, dict[str, str]]](), ""
        for line, tag, attributes in elements(path, with_text=True):
            if tag == "siteMeasurements":
                yield from _of_site(site, held, channels)
                site, held = {}, []
            elif tag == "measurementSiteReference":
                site["station"] = attributes.get("id", "")
            elif "index" in attributes:
                held.append((line, {"index": attributes["index"]}))
            elif tag == "measurementTimeDefault" or (tag == "timeValue" and site.get("time") == ""):
                site["time"] = text_of(attributes)
            elif held and tag == "dataError" and text_of(attributes) == "true":
                held[-1][1]["index"] = ""
            elif held and tag in _READINGS and holder in _HOLDERS:
                held[-1][1][_READINGS[tag]] = text_of(attributes)
            holder = holder if tag == "dataError" else tag
        yield from _of_site(site, held, channels)

    header = ["station", "lane", "time", "interval_s", *_READINGS.values()]
    return table_of(path, header, rows, "DATEX II measured data")


def _of_site(
    site: dict[str, str], held: Sequence[Row], channels: Mapping[tuple[str, str], tuple[str, str]]
) -> Iterator[Row]:
    for line, cells in held:
        if channel := channels.get((site.get("station", ""), cells["index"])):
            yield line, {**site, **cells, "lane": channel[0], "interval_s": channel[1]}

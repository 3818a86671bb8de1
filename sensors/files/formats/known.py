"""Other programs' layouts, as data: the headings that mark each, its columns and units, and its habits."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from roadfuse.sensors.files.text.tables import plain


@dataclass(frozen=True)
class Format:
    """`columns` are as on the command line, with `|` between headings of which the first that is there counts. An empty
    one rules the role out. All headings are compared as `plain` words.
    """

    name: str
    marks: tuple[str, ...]
    columns: Mapping[str, str]
    detector_per_lane: bool = False  # those at one place are one station
    counts_every_lane: bool = False  # though each of them reports the whole road
    harmless: str = "(?!)"  # a pattern for those of its other headings that change nothing
    sample_s: float = 0  # its readings are sums of samples this long, and counts unless shown to be rates
    last_minute: bool = False  # an interval's end is given as the last minute within it


_SUMO_LOOP = {
    "station": "interval_id|id",
    "start": "interval_begin:s|begin:s",
    "end": "interval_end:s|end:s",
    "flow": "interval_flow:veh/h|flow:veh/h",
    "occupancy": "interval_occupancy:pct|occupancy:pct",
    "speed": "interval_harmonicMeanSpeed:m/s|harmonicMeanSpeed:m/s|interval_speed:m/s|speed:m/s",
    "density": "",
}
# SUMO's `pos` starts again on every lane, so it is no position on the corridor.
_SUMO_VEHICLE = {
    "device": "vehicle_id|id",
    "time": "timestep_time:s|time:s",
    "speed": "vehicle_speed:m/s|speed:m/s",
    "position": "",
}
_SEGMENT_SPEEDS = {
    "station": "tmc_code|xd_id",
    "start": "measurement_tstamp",
    "speed": "speed:mph",
    "travel_time": "travel_time_seconds:s|travel_time_minutes:min",
}
_SEGMENTS = {
    "station": "tmc|tmc_code|xd|xd_id|Segment ID",
    "latitude": "start_latitude",
    "longitude": "start_longitude",
    "end_latitude": "end_latitude",
    "end_longitude": "end_longitude",
    "freeway": "road|road-name",
    "heading": "direction|bearing",
    "length": "miles:mi|Segment Length(Miles):mi",
    "order": "road_order",
    "type": "",
}
_PORTAL = {
    "station": "detectorid|detector_id",
    "start": "starttime",
    "speed": "speed:mph",
    "occupancy": "occupancy:pct",
}
_PORTAL_SUMS = {
    "interval": "resolution",
    "samples": "countreadings",
    "distance_driven": "vmt",
    "travel_time": "traveltime:min",
}
_SEGMENT_EXTRAS = "(average|reference|historical average) speed.*|data density|confidence score|cvalue|travel time.*"

# By the flag of their kind of file. The first that fits is taken.
FORMATS = {
    "--loop-columns": (
        Format(
            "PeMS web export",
            ("VDS", "Postmile (Abs)"),
            {
                "position": "Postmile (Abs):mi",
                "speed": "AggSpeed:mph",
                "flow": "AggFlow:count",
                "occupancy": "AggOccupancy|AggOcc",
            },
            harmless="postmile ca|lane points",
        ),
        Format(
            "PeMS station time series",
            ("# Lane Points", "% Observed"),
            {"start": "5 Minutes|Hour"},
            harmless="lane points",
        ),
        Format("NPMRDS segment speeds", ("tmc_code", "measurement_tstamp"), _SEGMENT_SPEEDS, harmless=_SEGMENT_EXTRAS),
        Format("INRIX segment speeds", ("xd_id", "measurement_tstamp"), _SEGMENT_SPEEDS, harmless=_SEGMENT_EXTRAS),
        Format(
            "INRIX segment speeds",
            ("Segment ID", "UTC Date Time"),
            {"start": "UTC Date Time", "speed": "Speed(miles/hour):mph|Speed(km/hour):km/h"},
        ),
        Format(
            "PORTAL aggregates",
            ("starttime", "resolution", "detector_id"),
            _PORTAL | _PORTAL_SUMS,
            harmless="delay|vht",
            sample_s=20,
        ),
        Format("PORTAL loop data", ("detectorid", "starttime", "volume"), _PORTAL | {"flow": "volume:count"}),
        Format(
            "WebTRIS report",
            ("Report Date", "Time Period Ending"),
            {
                "station": "SiteId|Site Name",
                "date": "Report Date",
                "end": "Time Period Ending",
                "speed": "Avg mph:mph",
                "flow": "Total Volume:count",
            },
            harmless=r"time interval|[\d ]+(cm|mph)",
            last_minute=True,
        ),
        Format(
            "WebTRIS site download",
            ("Local Date", "Local Time", "Total Carriageway Flow"),
            {
                "date": "Local Date",
                "end": "Local Time",
                "speed": "Speed Value:km/h",
                "flow": "Total Carriageway Flow:count",
            },
            harmless="day type id|total flow vehicles.*|network link id|ntis model version",
            last_minute=True,
        ),
        *(
            Format("SUMO mesoscopic loops", (f"{tag}begin", f"{tag}sampledSeconds"), _SUMO_LOOP, True, True, ".*")
            for tag in ("interval_", "")
        ),
        Format("SUMO induction loops", ("interval_begin", "interval_id"), _SUMO_LOOP, True, harmless=".*"),
        Format("SUMO induction loops", ("begin", "id", "nVehContrib"), _SUMO_LOOP, True, harmless=".*"),
    ),
    "--probe-columns": (
        Format(
            "NGSIM trajectories",
            ("Vehicle_ID", "Global_Time", "Local_Y", "v_Vel"),
            {
                "device": "Vehicle_ID",
                "time": "Global_Time:ms",
                "position": "Local_Y:ft",
                "speed": "v_Vel:ft/s",
                "freeway": "Location",
            },
            harmless=".*",
        ),
        Format(
            "pNEUMA trajectories",
            ("track_id", "lon_acc", "lat_acc"),
            {"speed": "speed:km/h", "time": "time:s"},
            harmless=".*",
        ),
        Format("SUMO floating cars", ("timestep_time", "vehicle_id"), _SUMO_VEHICLE, harmless=".*"),
        Format("SUMO floating cars", ("time", "id", "x", "y", "angle", "speed", "slope"), _SUMO_VEHICLE, harmless=".*"),
    ),
    "--station-columns": (
        Format("NPMRDS or INRIX segments", ("start_latitude", "start_longitude"), _SEGMENTS, harmless=".*"),
        Format(
            "PORTAL detectors", ("detectorid", "stationid", "milepost"), {"station": "detectorid", "site": "stationid"}
        ),
        Format("PORTAL stations", ("stationid", "highwayid", "numberlanes"), {"lanes": "numberlanes"}),
        Format("PeMS station metadata", ("ID", "Fwy", "Dir", "Abs_PM"), {}, harmless=".*"),
    ),
}
KNOWN_HEADINGS = {plain(mark) for formats in FORMATS.values() for each in formats for mark in each.marks}


def format_of(flag: str, header: Sequence[str]) -> tuple[Format | None, dict[str, str]]:
    """The format that the header is of, and its columns as this header spells them."""
    spelt = {plain(cell): cell for cell in header}
    found = next((each for each in FORMATS[flag] if all(plain(mark) in spelt for mark in each.marks)), None)
    columns = {}
    for role, choices in found.columns.items() if found else ():
        there = [
            (spelt[plain(name)], colon + unit)
            for name, colon, unit in (each.partition(":") for each in choices.split("|"))
            if plain(name) in spelt
        ]
        if not choices or there:
            columns[role] = "".join(there[0]) if choices else ""
    return found, columns

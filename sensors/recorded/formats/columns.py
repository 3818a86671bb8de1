"""What a table's columns mean and their units: from the usual names, or from the user's own mapping."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.recorded.text.tables import Table, plain
from roadfuse.sensors.recorded.text.times import DAY_S

MILE_M = 1609.344
COUNT = -1.0  # the "unit" of vehicles in the row's own interval
_TIME = {
    "s|sec|secs|seconds": 1.0,
    "ms|millis|milliseconds": 1e-3,
    "min|mins|minutes": 60.0,
    "h|hours": 3600.0,
    "days": DAY_S,
}
# For each role, its units: how each is spelt, and its size in s, m, m/s, veh/h, veh/km or shares.
UNITS: dict[str, dict[str, float]] = {
    "time": _TIME,
    "start": _TIME,
    "end": _TIME,
    "position": {
        "m|metres|meters": 1.0,
        "km|kilometres|kilometers": 1000.0,
        "mi|mile|miles": MILE_M,
        "ft|feet": 0.3048,
    },
    "speed": {
        "m s|mps|ms|m per s": 1.0,
        "km h|kmh|kph|kmph|km hr": 1 / 3.6,
        "mph|mi h": 0.44704,
        "knots|kn|kt": 1852 / 3600,
        "ft s|fps": 0.3048,
    },
    "flow": {
        "veh h|vph|veh hr|vehh|veh per hour|per hour|vehicles per hour": 1.0,
        "count|veh|vehicles": COUNT,
        "veh min": 60.0,
        "veh 5 min": 12.0,
        "veh s": 3600.0,
    },
    "density": {"veh km|vpk|vpkm": 1.0, "veh mi|veh mile|vpm": 1000 / MILE_M, "veh m": 1000.0},
    "occupancy": {"share|fraction|frac": 1.0, "pct|percent": 0.01},
}
_MEAN = "(?:(?:avg|average|mean|total|gps|gnss|vehicle) )?"
_NAMES = {
    "device": r"(?:device|veh|vehicle|probe|trip|car|trace|track|journey|phone|unit|user)(?: ?id| no| name)?|id|sensor",
    "station": r"(?:station|detector|loop|sensor|site|vds|det|(?:fk )?pems)(?: ?id| no)?|id",
    "time": r"(?:(?:unix|epoch|utc|local|gps|timestep|sample) ?)?(?:time ?stamp|date ?time|time|t|ts)(?: utc| local)?"
    r"|unix|epoch",
    "date": r"date|day",
    "start": r"(?:(?:t|time|interval|period) )?(?:start|begin|from)(?: ?time)?",
    "end": r"(?:(?:t|time|interval|period) )?(?:end|stop|to)(?: ?time)?",
    "position": r"position|pos|location|distance|dist|chainage|offset",
    "latitude": r"(?:gps )?(?:lat|latitude)(?: deg)?",
    "longitude": r"(?:gps )?(?:lon|lng|long|longitude)(?: deg)?",
    "x": r"(?:vehicle )?x(?: m)?|easting",
    "y": r"(?:vehicle )?y(?: m)?|northing",
    "speed": _MEAN + r"(?:speeds?|velocity|spd|v)",
    "flow": _MEAN + r"(?:flows?|flow rate|volumes?|vol|q)",
    "density": _MEAN + r"density",
    "occupancy": _MEAN + r"(?:occupancy|occs?)",
    "lane": r"lane(?: id| no| number| index)?",
    "lanes": r"(?:(?:num|n|number of) )?lanes|lane count",
    "freeway": r"fwy|freeway",
    "heading": r"dir|direction",
    "type": r"(?:lane )?type",
}
_WITH_OWN_UNIT = (
    ("position", r"(?:abs )?(?:post ?mile|pm|mile ?post|mile marker|mp)(?: abs)?", MILE_M),
    ("position", r"km|km post|kilomet(?:re|er)", 1000.0),
    ("flow", r"(?:(?:veh|vehicle|total) )?counts?|vehicles|n veh", COUNT),
    ("speed", r"mph", 0.44704),
    ("speed", r"kmh|kph|km h", 1 / 3.6),
)
_CONTRACT = {
    "device",
    "station",
    "time s",
    "start s",
    "end s",
    "position m",
    "speed m s",
    "flow veh h",
    "density veh km",
    "occupancy",
}
BY_LANE = ("flow", "speed", "density", "occupancy")


@dataclass(frozen=True)
class Column:
    """`unit` is None where the name does not give it. `forced` says that the user gave it as a number."""

    at: int
    name: str
    unit: float | None = None
    lane: int | None = None
    forced: bool = False


@dataclass(frozen=True)
class Layout:
    """The roles that one kind of file can have, the flag that maps them, and what the user gave with it."""

    roles: Sequence[str]
    flag: str
    given: Mapping[str, str]

    def knows(self, cell: str) -> bool:
        mapped = {plain(_split(role, text)[0]) for role, text in self.given.items()}
        return plain(cell) in mapped or recognise(cell, self.roles) is not None

    def advice(self, role: str, name: str, unit: str = "") -> str:
        value = f"{role}={name}" + f":{unit}" * bool(unit)
        return f"{self.flag} " + (
            value if re.fullmatch(r"[\w=:/.-]+", value) else "'" + value.replace("'", "'\\''") + "'"
        )


def unit_names(role: str) -> dict[str, float]:
    return {spellings.split("|")[0].replace(" ", "/"): size for spellings, size in UNITS.get(role, {}).items()}


def _unit(role: str, words: str) -> float | None:
    return next((size for spellings, size in UNITS.get(role, {}).items() if words in spellings.split("|")), None)


def recognise(cell: str, roles: Sequence[str]) -> tuple[str, float | None, int | None] | None:
    """The role, unit and lane that a heading names."""
    words = plain(cell)
    options: list[tuple[str, int | None]] = [(words, None)]
    if "lane" in roles and (number := re.search(r"\b(?:(?:lane|ln|l) )?(\d\d?)\b", words)):
        options.append((" ".join((words[: number.start()] + words[number.end() :]).split()), int(number[1])))
    for words, lane in options:
        patterns = [(role, _NAMES[role], None) for role in roles] + [
            each for each in _WITH_OWN_UNIT if each[0] in roles
        ]
        for role, pattern, own_unit in patterns:
            for cut in (len(words), *(space.start() for space in re.finditer(" ", words))):
                unit, named = _unit(role, words[cut + 1 :].removeprefix("in ")), cut < len(words)
                if re.fullmatch(pattern, words[:cut]) and (unit or not named) and (lane is None or role in BY_LANE):
                    return role, unit or own_unit, lane
    return None


def _split(role: str, text: str) -> tuple[str, str]:
    name, _, unit = text.rpartition(":")
    return (name, unit) if name and role in UNITS else (text, "")


def _mapped(table: Table, layout: Layout, role: str, found: list[Column]) -> list[Column]:
    """`NAME`, `NAME:UNIT`, a `*` in the name for the lane's number, or nothing to leave the role out."""
    name, unit_text = _split(role, layout.given[role])
    forced = bool(re.fullmatch(r"\d*\.?\d+", unit_text))
    unit = float(unit_text) if forced else _unit(role, plain(unit_text))
    if unit_text and not unit:
        raise InputError(
            f"{layout.flag}: {unit_text!r} is not a unit of {role}. Use one of: {', '.join(unit_names(role))}."
        )
    pattern = r"(\d+)".join(re.escape(part.lower()) for part in name.split("*"))
    columns = []
    for at, cell in enumerate(table.header if name else ()):
        if match := re.fullmatch(pattern, cell.lower()):
            own = next((column.unit for column in found if column.at == at), None)
            columns.append(Column(at, cell, unit or own, int(match[1]) if "*" in name else None, forced))
    if name and not columns:
        raise InputError(
            f"{table.path}: there is no column {name!r}. "
            f"Correct {layout.flag}; the header has {', '.join(table.header)}."
        )
    return columns


def resolve(table: Table, layout: Layout) -> dict[str, list[Column]]:
    """Each role's column, or its columns by lane. A name of roadfuse's own wins; any other tie is the user's to
    settle.
    """
    if unknown := layout.given.keys() - set(layout.roles):
        raise InputError(f"{layout.flag}: {min(unknown)!r} is not a role. Use: {', '.join(layout.roles)}.")
    found: dict[str, list[Column]] = defaultdict(list)
    for at, cell in enumerate(table.header):
        if meaning := recognise(cell, layout.roles):
            found[meaning[0]].append(Column(at, cell, *meaning[1:]))
    mapped = {role: _mapped(table, layout, role, found[role]) for role in layout.given}
    taken = {column.at for columns in mapped.values() for column in columns}
    chosen = {
        role: [column for column in columns if column.at not in taken] for role, columns in found.items()
    } | mapped
    if chosen.get("start") or mapped.get("end"):
        chosen["time"] = mapped.get("time", [])
    doubts = []
    for role, columns in chosen.items():
        columns = (
            [c for c in columns if plain(c.name) in _CONTRACT] or [c for c in columns if c.lane is None] or columns
        )
        chosen[role] = columns = [column for column in columns if plain(column.name) != "id"] or columns
        if len({column.lane for column in columns}) < len(columns):
            needs_unit = role in ("position", "density")
            options = (layout.advice(role, c.name, "UNIT" * (needs_unit and not c.unit)) for c in columns)
            units = f" (UNIT is {', '.join(unit_names(role))})" * (needs_unit and not all(c.unit for c in columns))
            doubts.append(f"  {role}: add {' or '.join(options)}{units}")
    if doubts:
        raise InputError("\n".join([f"{table.path}: more than one column could be meant.", *doubts]))
    return {role: columns for role, columns in chosen.items() if columns}

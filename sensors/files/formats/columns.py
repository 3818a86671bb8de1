"""What a table's columns mean and their units: from the usual names, or from the user's own mapping."""

import functools
import re
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.formats.known import KNOWN_HEADINGS, Format
from roadfuse.sensors.files.text.compact_times import HHMM, HHMMSS
from roadfuse.sensors.files.text.log import Answer, QuestionError
from roadfuse.sensors.files.text.tables import Table, plain
from roadfuse.sensors.files.text.times import DAY_S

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
    **dict.fromkeys(("time", "start", "end"), _TIME | {"hhmm": HHMM, "hhmmss": HHMMSS}),
    "interval": _TIME,
    "position": {
        "m|metres|meters": 1.0,
        "km|kilometres|kilometers": 1000.0,
        "mi|mile|miles": MILE_M,
        "ft|feet": 0.3048,
    },
    "speed": {
        "m s|mps|ms|m per s": 1.0,
        "km h|kmh|kph|kmph|km hr|km hour|km per hour": 1 / 3.6,
        "mph|mi h|mi hr|miles hour|miles per hour": 0.44704,
        "knots|kn|kt": 1852 / 3600,
        "ft s|fps": 0.3048,
    },
    "flow": {
        "veh h|vph|veh hr|veh hour|vehh|veh per hour|per hour|vehicles per hour": 1.0,
        "count|veh|vehicles": COUNT,
        "veh min": 60.0,
        "veh 5 min|veh 5 minutes": 12.0,
        "veh 15 min|veh 15 minutes": 4.0,
        "veh s": 3600.0,
    },
    "density": {"veh km|vpk|vpkm": 1.0, "veh mi|veh mile|vpm": 1000 / MILE_M, "veh m": 1000.0},
    "length": {"m|metres|meters": 1.0, "km": 1000.0, "mi|mile|miles": MILE_M, "ft|feet": 0.3048},
    "travel_time": _TIME,
    "occupancy": {"share|fraction|frac": 1.0, "pct|percent": 0.01},
}
IGNORE = "ignore"  # the role of columns that the user says are harmless, with | between them
RESTATING = ("valid", "invalid", "zone", "north_south", "east_west", "speed_unit", "position_unit")
_PER_LANE = r"(?: (?:per |a )?(?:lane|ln)|(?<=vph)pl|(?<=vpk)pl|(?<=vpm)pl)$"
_NOT_THE_FIX = r"server|receiv|upload|insert|creat|ingest|sent|updat|modif|export|publish"
_MEAN = "(?:(?:avg|average|mean|total|gps|gnss|vehicle) )?"
_NAMES = {
    "device": r"(?:device|veh|vehicle|probe|trip|car|trace|track|journey|phone|unit|user)(?: ?id| no| name)?|id|sensor",
    "source": r"(?:data )?(?:source|provider|vendor|supplier)(?: ?id| name)?",
    "station": r"(?:station|detector|loop|sensor|site|segment|vds|det|(?:fk )?pems)(?: ?id| no| name)?|id",
    "time": r"(?:(?:unix|epoch|utc|local|gps|timestep|sample) ?)?(?:time ?stamp|date ?time|time|t|ts)"
    r"(?: (?:utc|gmt)(?: \d+){0,2}| local)?"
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
    "lane": r"lane(?: ?id| no| ?number| index)?",
    "lanes": r"(?:(?:num|n|number of) )?lanes|lane count",
    "freeway": r"fwy|freeway|(?:highway|road|route)(?: ?id| name| number)?",
    "heading": r"dir|direction|carriageway|bound",
    "type": r"(?:lane )?type",
    "observed": r"(?:(?:pct|percent) )?observed|observed pct",
    # The rest come from a known format or from a flag alone.
    **dict.fromkeys(("site", "order", "length", "travel_time", "end_latitude", "end_longitude"), r"(?!)"),
    **dict.fromkeys(("samples", "distance_driven", IGNORE), r"(?!)"),
    # These are told by their values too, in `unread.py`.
    **dict.fromkeys((*RESTATING, "interval"), r"(?!)"),
}
_WITH_OWN_UNIT = (
    ("position", r"(?:abs )?(?:post ?mile|pm|mile ?post|mile marker|mp)(?: abs)?", MILE_M),
    ("position", r"km|km post|kilomet(?:re|er)", 1000.0),
    ("flow", r"(?:(?:veh|vehicle|total) )?counts?|vehicles|n veh", COUNT),
    ("speed", r"mph", 0.44704),
    ("speed", r"kmh|kph|km h", 1 / 3.6),
)
# Words that suggest a role in a heading that is not one of its usual names. They are offered, never assumed.
_CLUES = {
    "time": "time|date|stamp|zeit|heure|hora",
    "start": "time|date|stamp|zeit|heure|hora",
    "station": "station|detector|loop|sensor|site|\\bid\\b",
    "position": "pos|mile|dist|chain|\\bkm\\b",
    "speed": "speed|veloc|vitesse|geschwindigkeit",
    "flow": "flow|count|volume|intensi",
}
_CONTRACT = {
    "device",
    "source",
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
TIMES = ("time", "start", "end")
BY_LANE = ("flow", "speed", "density", "occupancy")


@dataclass(frozen=True)
class Column:
    """`unit` is None where the name does not give it. `forced` says that the user gave it as a number. With
    `per_lane`, its values are a lane's mean and not the road's total.
    """

    at: int
    name: str
    unit: float | None = None
    lane: int | None = None
    forced: bool = False
    per_lane: bool = False
    marks: str = ""  # of a valid row, with | between them, if the user named them


@dataclass(frozen=True)
class Layout:
    """The roles that one kind of file can have, the flag that maps them, and what the user gave with it. A known
    `format` gives the rest, as `usual`. The columns given for the roles in `elsewhere` may be in another file.
    `channels` are those of a DATEX II site table: each site and index's lane and period.
    """

    roles: Sequence[str]
    flag: str
    given: Mapping[str, str]
    usual: Mapping[str, str] = field(default_factory=dict)
    format: Format | None = None
    elsewhere: Sequence[str] = ()
    channels: Mapping[tuple[str, str], tuple[str, str]] = field(default_factory=dict)

    def require_known_roles(self) -> None:
        if unknown := self.given.keys() - set(self.roles):
            raise InputError(f"{self.flag}: {min(unknown)!r} is not a role. Use: {', '.join(self.roles)}.")

    def knows(self, cell: str) -> bool:
        mapped = {plain(name) for text in self.given.values() for name in (text, text.rpartition(":")[0]) if name}
        return plain(cell) in mapped or plain(cell) in KNOWN_HEADINGS or recognise(cell, tuple(self.roles)) is not None

    def answer(self, role: str, name: str, unit: str = "") -> Answer:
        return self.flag, f"{role}={name}" + f":{unit}" * bool(unit)

    def advice(self, role: str, name: str, unit: str = "") -> str:
        return shlex.join(self.answer(role, name, unit))


def unit_names(role: str) -> dict[str, float]:
    return {spellings.split("|")[0].replace(" ", "/"): size for spellings, size in UNITS.get(role, {}).items()}


def unit_of(role: str, words: str) -> float | None:
    return next((size for spellings, size in UNITS.get(role, {}).items() if words in spellings.split("|")), None)


@functools.lru_cache(maxsize=2**14)
def recognise(cell: str, roles: tuple[str, ...]) -> tuple[str, float | None, int | None] | None:
    """The role, unit and lane that a heading names."""
    words = _without_per_lane(cell) if "lanes" in roles and "flow" in roles else plain(cell)
    options: list[tuple[str, int | None]] = [(words, None)]
    if "lane" in roles and (number := re.search(r"\b(?:(?:lane|ln|l) )?(\d\d?)\b", words)):
        options.append((" ".join((words[: number.start()] + words[number.end() :]).split()), int(number[1])))
    for words, lane in options:
        patterns = [(role, _NAMES[role], None) for role in roles] + [
            each for each in _WITH_OWN_UNIT if each[0] in roles
        ]
        for role, pattern, own_unit in patterns:
            for cut in (len(words), *(space.start() for space in re.finditer(" ", words))):
                unit, named = unit_of(role, words[cut + 1 :].removeprefix("in ")), cut < len(words)
                if re.fullmatch(pattern, words[:cut]) and (unit or not named) and (lane is None or role in BY_LANE):
                    return role, unit or own_unit, lane
    return None


def _without_per_lane(text: str) -> str:
    words = plain(text)
    return re.sub(_PER_LANE, "", words) if re.search("flow|vol|count|dens|veh|vp[hkm]", words) else words


def is_per_lane(text: str) -> bool:
    return _without_per_lane(text) != plain(text)


def stated_unit(role: str, heading: str) -> float | None:
    """The unit that a heading has anywhere among its words."""
    words = f" {_without_per_lane(heading)} "
    spellings = [(each, size) for names, size in UNITS.get(role, {}).items() for each in names.split("|")]
    found = [(len(each), size) for each, size in spellings if f" {each} " in words]
    own = [size for its, pattern, size in _WITH_OWN_UNIT if its == role and re.search(f" (?:{pattern}) ", words)]
    return max(found)[1] if found else own[0] if own else None


def likely(role: str, headings: Sequence[str]) -> list[str]:
    """The time at which a server got a report is not that of the report, and a receiver's beats a device's."""
    found = [name for name in headings if role in _CLUES and re.search(_CLUES[role], plain(name))]
    if role in TIMES:
        found = [name for name in found if not re.search(_NOT_THE_FIX, plain(name))]
        found = [name for name in found if re.search("fix|gps|gnss", plain(name))] or found
    return found[:4]


def _split(role: str, text: str, header: Sequence[str]) -> tuple[str, str]:
    """A name may hold a colon of its own."""
    name, _, unit = text.rpartition(":")
    return (
        (name, unit)
        if name and role in (*UNITS, "valid") and text.lower() not in map(str.lower, header)
        else (text, "")
    )


def _heading_pattern(name: str) -> str:
    return r"(\d+)".join(re.escape(part.lower()) for part in name.split("*"))


def names_a_heading(text: str, header: Sequence[str]) -> bool:
    """Whether `NAME` or `NAME:UNIT` is one of these."""
    patterns = [_heading_pattern(name) for name in (text, text.rpartition(":")[0]) if name]
    return any(re.fullmatch(pattern, cell.lower()) for pattern in patterns for cell in header)


def _mapped(table: Table, layout: Layout, role: str, found: list[Column]) -> list[Column]:
    """`NAME`, `NAME:UNIT`, a `*` in the name for the lane's number, or nothing to leave the role out."""
    name, unit_text = _split(role, {**layout.usual, **layout.given}[role], table.header)
    usual_name, usual_unit = _split(role, layout.usual.get(role, ""), table.header)
    unit_text = unit_text or usual_unit * (usual_name.lower() == name.lower())
    forced = role != "valid" and bool(re.fullmatch(r"\d*\.?\d+", unit_text))
    unit = float(unit_text) if forced else unit_of(role, _without_per_lane(unit_text))
    marks = unit_text * (role == "valid")
    if unit_text and not unit and not marks:
        raise InputError(
            f"{layout.flag}: {unit_text!r} is not a unit of {role}. Use one of: {', '.join(unit_names(role))}."
        )
    pattern = "|".join(map(_heading_pattern, name.split("|") if role == IGNORE else [name]))
    columns = []
    for at, cell in enumerate(table.header if name else ()):
        if match := re.fullmatch(pattern, cell.lower()):
            stated = unit_of(role, _without_per_lane("".join(re.findall(r"[(\[](.*)[)\]]$", cell))))
            own = next((column.unit for column in found if column.at == at), stated)
            own = own or (stated_unit(role, cell) if role in BY_LANE else None)
            lane, per_lane = int(match[1]) if "*" in name else None, is_per_lane(cell) or is_per_lane(unit_text)
            columns.append(Column(at, cell, unit or own, lane, forced, per_lane, marks))
    if name and not columns and role not in (*layout.elsewhere, IGNORE):
        raise InputError(
            f"{table.path}: there is no column {name!r}. "
            f"Correct {layout.flag}; the header has {', '.join(table.header)[:300]}."
        )
    return columns


def resolve(table: Table, layout: Layout) -> dict[str, list[Column]]:
    """Each role's column, or its columns by lane. A name of roadfuse's own wins; any other tie is the user's to
    settle.
    """
    layout.require_known_roles()
    found: dict[str, list[Column]] = defaultdict(list)
    for at, cell in enumerate(table.header):
        if meaning := recognise(cell, tuple(layout.roles)):
            found[meaning[0]].append(Column(at, cell, *meaning[1:], per_lane=is_per_lane(cell)))
    mapped = {role: _mapped(table, layout, role, found[role]) for role in layout.given}
    theirs = {column.at for role, columns in mapped.items() for column in columns if role != "lane"}
    settled = {*mapped, *(TIMES if mapped.keys() & set(TIMES) else ())}
    for role in (role for role in layout.usual if role not in settled):
        mapped[role] = [column for column in _mapped(table, layout, role, found[role]) if column.at not in theirs]
    taken = {column.at for role, columns in mapped.items() for column in columns if role != "lane"}
    lanes = {column.at for column in mapped.get("lane", ())}  # that of the stations too, if each is a lane
    found = {role: [c for c in columns if c.at not in lanes or role == "station"] for role, columns in found.items()}
    chosen = {
        role: [column for column in columns if column.at not in taken] for role, columns in found.items()
    } | mapped
    if chosen.get("start") or mapped.get("end"):
        chosen["time"] = mapped.get("time", [])
    for role, columns in (each for each in chosen.items() if each[0] != IGNORE):
        columns = (
            [c for c in columns if plain(c.name) in _CONTRACT] or [c for c in columns if c.lane is None] or columns
        )
        chosen[role] = columns = [column for column in columns if plain(column.name) != "id"] or columns
        if len({column.lane for column in columns}) < len(columns):
            answers = [layout.answer(role, column.name) for column in sorted(columns, key=lambda c: c.unit is None)]
            raise QuestionError(
                f"{table.path}: more than one column could be the {role}. Add {' or '.join(map(shlex.join, answers))}.",
                answers,
            )
    return {role: columns for role, columns in chosen.items() if columns}

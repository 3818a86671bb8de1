"""Accounting for every column: each is used, known to be harmless, or named to the user as unread.

Some have headings of any kind, and are told by their values: a direction, a flag of validity, a zone or a unit.
"""

import re
from collections.abc import Collection

import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.sensors.files.formats.columns import IGNORE, Column, Layout, stated_unit, unit_of
from roadfuse.sensors.files.text import times
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import Table, plain

COMPASS = r"(?i)(n|s|e|w)(?:orth|outh|ast|est)?[ -]?(?:b|bound)?"
MAIN_LINE = r"(?i)ml|gp|main[ _-]?(line|lanes?|carriageway)?|through|freeway|highway|motorway|general purpose"
OFF_THE_MAIN_LINE = (
    r"(?i)or|fr|ff|hv|cd|ch|.*(ramp|entrance|entry|exit|slip|connector|hov|carpool|collector|frontage).*"
)
RAMPS = {
    "OR": r"(?i)or|on|(on|entrance|entry)[ _-]?(ramp|slip)|entrance|entry",
    "FR": r"(?i)fr|off|(off|exit)[ _-]?(ramp|slip)|exit",
}
YES = {"true", "t", "yes", "y", "1", "ok", "good", "valid", "a", "pass", "online", "measured", "observed", "normal"}
NO = {"false", "f", "no", "n", "0", "none"}
FAULTY = {"bad", "invalid", "v", "error", "err", "fail", "failed", "fault", "faulty", "offline", "imputed", "suspect"}
_FLAGS = (YES - {"ok", "good", "valid", "a", "pass", "online", "measured", "observed", "normal"}) | NO
_PLAINLY_OF_DATA = {"valid", "invalid", "error", "fault", "faulty", "offline", "imputed"}
_VALID = r"(\w+ )?(is ?)?(valid|validity|ok|usable|good)( flag| data| fix)?"
_INVALID = r"(\w+ )?(is ?|has ?)?(invalid|error|fault|faulty|failed|imputed|bad|suspect|missing)( flag| data)?"
CONNECTOR = "FF"
PARTS = RAMPS | {CONNECTOR: "(?i)FF"}
_OF_DATA, _OF_TRAFFIC = "status|quality|flag|health|valid|state", "traffic|weather|road|congest|surface"
_INTERVAL = (
    r"((sampl|aggregat|count|measur|collect|time|bin)\w* )?(interval|period|duration|resolution|aggregation)"
    r"( length| size)?( in)?( (s|sec|secs|seconds|ms|min|mins|minutes|h|hours))?"
)
_HARMLESS = (
    r"|id|(row|record|point|frame)( ?(id|no|number))?|index|unnamed \d+|(\w+ )?(name|description|comments?|notes?)"
    r"|ele|elevation|alt|altitude|height|(\w+ )?accuracy|[hvp]dop|sat(ellite)?s|bearing|course|battery|acceleration"
    r"|county|city|district|headings"
)
_MOST_LOOKED_AT, _MOST_VALUES, _MOST_INTERVALS = 60, 12, 3


def account(table: Table, layout: Layout, columns: dict[str, list[Column]], log: ReadLog) -> dict[int, str]:
    """Add to `columns` those that their values show a role for. Returns the unread headings, by their places."""
    used = {column.at for each in columns.values() for column in each}
    columns.pop(IGNORE, None)
    harmless = f"(?:{_HARMLESS})(?: m| deg)?|{layout.format.harmless if layout.format else '(?!)'}"
    left = {
        at: name for at, name in enumerate(table.header) if at not in used and not re.fullmatch(harmless, plain(name))
    }
    for at, values in few_values(table, list(left)[:_MOST_LOOKED_AT], log).items():
        role = _role(plain(left[at]), values, at, columns)
        if role and role in layout.roles and role not in {*columns, *layout.given, *layout.usual}:
            columns[role] = [Column(at, left[at], stated_unit(role, left.pop(at)))]
    return left


def few_values(table: Table, places: list[int], log: ReadLog) -> dict[int, set[str]]:
    """Those of these columns that begin with only a few different values, and the values."""
    with log.second_pass():
        chunk = next(table.chunks(places), None) if places else None
    found = {at: pc.unique(chunk.columns[at].cast(pa.string()).fill_null("")) for at in places if chunk}
    return {
        at: {value.strip() for value in each.to_pylist()} for at, each in found.items() if len(each) <= _MOST_VALUES
    }


def _role(heading: str, values: set[str], at: int, columns: dict[str, list[Column]]) -> str | None:
    words = {value.lower() for value in values} - {""}

    def beside(role: str) -> bool:
        return any(abs(column.at - at) == 1 for column in columns.get(role, ()))

    def all_match(pattern: str) -> bool:
        return all(re.fullmatch(pattern, word) for word in words)

    if validity := _validity(heading, words):
        return validity
    if not words:
        return None
    for role, coordinate, letters in (("north_south", "latitude", "ns"), ("east_west", "longitude", "ew")):
        named = re.fullmatch(f"{' ?'.join(letters)}|{coordinate[:3]}\\w* (hem|ref|dir|ind)\\w*", heading)
        if words <= set(letters) and coordinate in columns and (named or (beside(coordinate) and "dir" not in heading)):
            return role
    if all_match(COMPASS) and (words != {"n"} or "dir" in heading) and "wind" not in heading:
        return "heading"
    if all_match(f"(?i){MAIN_LINE[4:]}|{OFF_THE_MAIN_LINE[4:]}") and any(
        re.fullmatch(MAIN_LINE, each) for each in words
    ):
        return "type"
    if all_match("|".join(each[4:] for each in RAMPS.values())) and (not words <= {"on", "off"} or "ramp" in heading):
        return "type"
    if re.fullmatch(_INTERVAL, heading) and len(words) <= _MOST_INTERVALS and all_match(r"[\d.,:]*[1-9][\d.,:]*"):
        return "interval"
    return _restating(heading, values - {""})


def _validity(heading: str, words: Collection[str]) -> str | None:
    if re.search(_OF_TRAFFIC, heading):
        return None
    if re.fullmatch(_INVALID, heading) and set(words) <= _FLAGS | FAULTY | {"ok"}:
        return "invalid"
    if words and set(words) <= YES | NO | FAULTY:
        worded = not set(words) & _FLAGS and (re.search(_OF_DATA, heading) or set(words) & _PLAINLY_OF_DATA)
        return "valid" if worded or re.fullmatch(_VALID, heading) else None
    return None


def _restating(heading: str, values: set[str]) -> str | None:
    for role in ("speed", "position"):
        if all(unit_of(role, plain(value)) for value in values) and (role == "speed" or "unit" in heading):
            return f"{role}_unit"
    of_zone = re.search(r"time ?zone|\btz\b|\bzone$|utc|gmt", heading)
    if all(times.is_zone(value) and (of_zone or re.search("[:/]|UTC|GMT", value)) for value in values):
        return "zone"
    return "zone" if re.search("(utc|gmt|tz|zone) offset", heading) and all(map(_is_number, values)) else None


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d+(\.\d+)?", text))

"""Times as people write them, as seconds: on the file's own clock, or since 1970."""

import datetime
import functools
import zoneinfo
from dataclasses import dataclass
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.text.numbers import usual_digits

DAY_S = 86400
_SPREADSHEET_1970 = 25569  # spreadsheets count days from 1900
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MOMENT = (
    r"^'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
    r"(?:(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?\.?,?[-/. ] ?"
    r"(?P<c>\d{4}|\d{1,2})\.?,?(?:[t_ ] *|$))?"
    r"(?:(?:(?P<days>\d{1,3})d )?(?P<hour>\d{1,3})[:.h](?P<minute>\d\d)"
    r"(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]\.?m\.?)?)?"
    r" ?(?P<zone>z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?)?$"
)

_SPELLINGS = (
    (r"\s+", " "),
    (r" ?\[[\w/+-]+\]$| [a-z]+/[\w/+-]+$| \([a-z ]+\)$", ""),  # a zone by name
    (r"([+-]\d\d:?\d\d) [a-z]{3,4}$", r"\1"),  # or beside its offset
    (r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d):?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5:\6"),
    (r"^(\d{4})(\d\d)(\d\d)[t _]?(\d\d):?(\d\d)", r"\1-\2-\3 \4:\5"),
    (r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3"),
    (r"^(\d{4})[年년] ?(\d\d?)[月월] ?(\d\d?)[日일] ?", r"\1-\2-\3 "),
    (r"^(\d{1,3})(?::| days?,? )(\d\d?:\d\d:\d\d)", r"\1d \2"),  # a duration past a day
    (
        r"^(?:[a-z]{3} )?([a-z]{3}) (\d\d?) (\d\d:\d\d:\d\d)( [a-z]{3,4})? (\d{4})$",
        r"\1 \2 \5 \3\4",
    ),  # as `date` writes
    (r" at (\d)", r" \1"),
)
# The empty ones mean different zones in different countries, so their times stay local.
_ZONES = {
    "pst": "-08", "pdt": "-07", "mst": "-07", "mdt": "-06", "cdt": "-05", "est": "-05", "edt": "-04", "hst": "-10",
    "akst": "-09", "akdt": "-08", "wet": "+00", "west": "+01", "cet": "+01", "cest": "+02", "eet": "+02", "eest": "+03",
    "msk": "+03", "jst": "+09", "kst": "+09", "aest": "+10", "aedt": "+11", "nzst": "+12", "nzdt": "+13",
    "cst": "", "bst": "", "ist": "", "ast": "",
}  # fmt: skip


class TimeKind(Enum):
    OWN = "seconds on a clock of its own"
    LOCAL = "dates with no time zone"
    ABSOLUTE = "Unix times or dates with a time zone"


@dataclass(frozen=True)
class Moments:
    """NaN where the text is no time. `month_first` is there only if dates like 02/08/2008 can be read two ways."""

    seconds: Array
    clock: TimeKind
    month_first: Array | None = None
    of_day: bool = False  # times of day with no date


def time_zone(name: str) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--timezone {name}: there is no such zone. Give one like America/Los_Angeles or UTC."
        ) from None


def is_zone(name: str) -> bool:
    return is_named_zone(name) or bool(np.isfinite(fixed_offset_s(name)))


def is_named_zone(name: str) -> bool:
    return name[:1].isalpha() and name != "UTC" and name in _zone_names()


@functools.cache
def _zone_names() -> set[str]:
    return zoneinfo.available_timezones()


def fixed_offset_s(name: str) -> float:
    """Of a zone such as UTC, -07:00 or CEST. NaN for any other text."""
    moment = from_text(pa.array([f"1970-01-01 00:00 {name}"]))
    return -float(moment.seconds[0]) if moment.clock is TimeKind.ABSOLUTE and "/" not in name else np.nan


def from_typed(column: pa.Array) -> Moments:
    """From a column that Parquet stores as timestamps, dates, times of day or durations."""
    if pa.types.is_date(column.type):
        column = column.cast(pa.timestamp("s"))
    elif pa.types.is_time(column.type):
        column = column.cast(pa.time64("us"), safe=False)
    per_second = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}[column.type.unit]
    whole, part = np.divmod(column.cast(pa.int64()).fill_null(0).to_numpy(), per_second)
    seconds = np.where(column.is_null().to_numpy(zero_copy_only=False), np.nan, whole + part / per_second)
    if not pa.types.is_timestamp(column.type):
        return Moments(seconds, TimeKind.OWN)
    return Moments(seconds, TimeKind.ABSOLUTE if column.type.tz else TimeKind.LOCAL)


def from_text(column: pa.Array) -> Moments:
    """A time of day with no date counts from midnight. Rows of another kind than most are not read."""
    encoded = pc.dictionary_encode(column.fill_null(""))
    texts, zone = _one_spelling(encoded.dictionary)
    found = pc.extract_regex(pc.utf8_trim_whitespace(texts), _MOMENT)
    fields = {field.name: part.fill_null("") for field, part in zip(found.type, found.flatten(), strict=True)}
    hour, minute, second, half = (
        *(_number(fields[n]) for n in ("hour", "minute", "second")),
        _starts(fields["half"], "a|p"),
    )
    dated, zoned, timed = _starts(fields["a"], "."), _starts(fields["zone"], "."), np.isfinite(hour)
    sound = (timed | dated) & ~(minute > 59) & ~(second > 60) & ~(dated & (hour > 24)) & ~(half & (hour > 12))
    hour = np.where(half, hour % 12 + 12 * _starts(fields["half"], "p"), hour)
    hour += 24 * np.nan_to_num(_number(fields["days"]))
    of_day = np.nan_to_num(3600 * hour + 60 * minute) + np.nan_to_num(second) - _offset_s(fields["zone"])
    kinds, rows = np.where(sound, dated * (1 + zoned), 3), encoded.indices.to_numpy()
    kind = int(np.bincount(kinds[rows], minlength=3)[:3].argmax())
    of_day = np.where(kinds == kind, of_day, np.nan)
    if kind == 0:
        return Moments(of_day[rows], TimeKind.OWN, of_day=True)
    day_first, month_first = ((_days(fields, order) * DAY_S + of_day)[rows] for order in (True, False))
    other = None if np.array_equal(day_first, month_first, equal_nan=True) else month_first
    if zone and kind == 1 and other is None:
        return Moments(to_absolute(day_first, np.zeros(len(rows), np.int32), zone), TimeKind.ABSOLUTE)
    return Moments(day_first, TimeKind.LOCAL if kind == 1 else TimeKind.ABSOLUTE, other)


def _one_spelling(texts: pa.Array) -> tuple[pa.Array, str | None]:
    """In lower case, as `_MOMENT` knows them; and the zone that they name in place of an offset, if they do."""
    texts = pc.utf8_trim_whitespace(usual_digits(texts))
    named = pc.unique(
        pc.extract_regex(texts[:1000], r"[\[ ](?P<zone>[A-Z][a-z]+/[\w/+-]+)\]?$").flatten()[0].drop_null()
    )
    texts = pc.utf8_lower(texts)
    for pattern, usual in _SPELLINGS:
        texts = pc.replace_substring_regex(texts, pattern, usual)
    for name in pc.unique(pc.extract_regex(texts, r"[\d ](?P<name>[a-z]{3,4})$").flatten()[0].drop_null()).to_pylist():
        if name in _ZONES:
            texts = pc.replace_substring_regex(texts, f" ?{name}$", _ZONES[name])
    return texts, named[0].as_py() if len(named) == 1 else None


def _starts(texts: pa.Array, pattern: str) -> Array:
    return np.asarray(pc.match_substring_regex(texts, f"^(?:{pattern})"))


def _number(texts: pa.Array) -> Array:
    return np.asarray(
        pc.if_else(_starts(texts, r"\d"), pc.replace_substring(texts, ",", "."), "nan").cast(pa.float64())
    )


def _offset_s(zones: pa.Array) -> Array:
    found = pc.extract_regex(zones, r"(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?$")
    sign, hours, minutes = (part.fill_null("") for part in found.flatten())
    return np.where(_starts(sign, "-"), -1, 1) * (
        3600 * np.nan_to_num(_number(hours)) + 60 * np.nan_to_num(_number(minutes))
    )


def _days(fields: dict[str, pa.Array], day_first: bool) -> Array:
    """Since 1970. A year first or a month by name settles the order, as do the dots of 08.02.2008."""
    a, b, c = (_number(fields[name]) for name in "abc")
    named_a, named_b = (
        np.asarray(pc.index_in(pc.utf8_slice_codeunits(fields[name], 0, 3), pa.array(_MONTHS)).fill_null(-1)) + 1
        for name in "ab"
    )
    year_first = _starts(fields["a"], r"\d{4}")
    month_second = year_first | (named_b > 0) | ((named_a == 0) & (day_first | _starts(fields["mark"], r"\.")))
    a, b = np.where(named_a > 0, named_a, a), np.where(named_b > 0, named_b, b)
    year = np.where(year_first, a, np.where(c < 69, c + 2000, np.where(c < 100, c + 1900, c)))
    month, day = np.where(month_second, b, a), np.where(year_first, c, np.where(month_second, a, b))
    sound = np.isfinite(year) & (month >= 1) & (month <= 12) & (day >= 1)
    months = np.where(sound, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    first, following = ((months + n).astype("M8[M]").astype("M8[D]").astype(np.int64) for n in (0, 1))
    return np.where(sound & (day <= following - first), first + day - 1, np.nan)


def are_compact_dates(values: Array) -> bool:
    """Whether numbers are dates like 202403041500 or 20240304150000. As Unix times they would be centuries off."""
    known = values[np.isfinite(values)]
    digits = np.median(known) / np.array([1e8, 1e10]) if len(known) else np.zeros(1)
    return bool(((digits > 1990) & (digits < 2100)).any())


def may_be_days(values: Array) -> bool:
    """Whether numbers look like a spreadsheet's dates: days since 1900, close together, with long fractions."""
    known = values[np.isfinite(values)]
    return bool(len(known) and known.min() > 35_000 and np.ptp(known) < 32 and (known.round(3) != known).any())


def from_numbers(values: Array, unit_s: float | None, typical: float) -> Moments:
    """With no unit, the size of a `typical` value tells seconds from the usual fractions of Unix time."""
    if unit_s == DAY_S and typical > _SPREADSHEET_1970:
        return Moments(np.round((values - _SPREADSHEET_1970) * DAY_S, 1), TimeKind.LOCAL)
    divisor = 1 / unit_s if unit_s else next((10.0**n for n in (9, 6, 3) if typical > 10.0 ** (n + 8)), 1.0)
    seconds = values / divisor if divisor >= 1 else values * (unit_s or 1)
    return Moments(seconds, TimeKind.ABSOLUTE if typical / divisor > 3e8 else TimeKind.OWN)


def utc_offsets_s(local_s: Array, zone: str) -> tuple[Array, Array]:
    """Of local times: the offset before any change of the clocks that they are in, and that after it. The first is the
    greater where a time comes twice, and the less where it is skipped.
    """
    minutes, row = np.unique(np.floor(np.nan_to_num(local_s) / 60).astype(np.int64), return_inverse=True)
    walls, found = (
        [datetime.datetime(1970, 1, 1) + datetime.timedelta(minutes=m) for m in minutes.tolist()],
        time_zone(zone),
    )
    early, late = (
        np.array(
            [
                (wall.replace(tzinfo=found, fold=fold).utcoffset() or datetime.timedelta()).total_seconds()
                for wall in walls
            ]
        )[row]
        for fold in (0, 1)
    )
    return early, late


def to_absolute(local_s: Array, sensor: Array, zone: str) -> Array:
    """NaN for a time that the clocks skipped, or that came twice where the order of the rows does not tell which."""
    early, late = utc_offsets_s(local_s, zone)
    absolute, twice = np.where(early == late, local_s - early, np.nan), np.flatnonzero(early > late)
    by_sensor = twice[np.argsort(sensor[twice], kind="stable")]
    for rows in [twice, *np.split(by_sensor, np.flatnonzero(np.diff(sensor[by_sensor])) + 1)]:
        back = np.flatnonzero(np.diff(local_s[rows]) < 0)
        if len(back) == 1 and (
            rows is not twice or np.ptp(local_s[rows]) == local_s[rows[back[0]]] - local_s[rows[back[0] + 1]]
        ):
            absolute[rows] = local_s[rows] - np.where(np.arange(len(rows)) <= back[0], early[rows], late[rows])
    return absolute

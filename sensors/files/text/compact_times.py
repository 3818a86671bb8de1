"""Times and dates written as digits with no marks between them, such as 0730 and 240313."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.text import times

HHMM, HHMMSS = -1.0, -2.0  # they stand where a unit's seconds would
_DATE_PARTS = {"ymd": r"20\1-\2-\3", "dmy": r"20\3-\2-\1", "mdy": r"20\3-\1-\2"}
_LEAST_ENDINGS = 10
_CLOSER = 10  # the dates of a file lie close together: an order that spreads them this much further is not theirs


def clock_seconds(values: Array, form: float) -> Array:
    """NaN for what no clock shows."""
    hours, rest = np.divmod(values * (100 if form == HHMM else 1), 10_000)
    minutes, seconds = np.divmod(rest, 100)
    return np.where((hours <= 24) & (minutes < 60) & (seconds < 60), 3600 * hours + 60 * minutes + seconds, np.nan)


def clock_form(values: Array, cells: pa.Array, heading: str, dated: bool) -> float | None:
    """HHMM or HHMMSS, if the heading says so, or the numbers have leading zeros or jump as those of a clock do."""
    known = np.unique(values[np.isfinite(values)])
    if not len(known) or known[0] < 0:
        return None
    padded = pc.any(pc.match_substring_regex(cells[:1000].cast(pa.string()), r"^0\d{3}(\d\d)?$")).as_py()
    for form, name in ((HHMMSS, "hh ?mm ?ss"), (HHMM, "hh ?mm")):
        if re.search(name, heading):
            return form
        if np.isnan(seconds := clock_seconds(known, form)).any() or (known[-1] > 2400) != (form == HHMMSS):
            continue
        steps, read = np.diff(known), np.diff(seconds)
        hourly = dated and form == HHMM and len(steps) > 0 and np.median(steps) == 100
        # Seconds would not all have their last two digits under 60, nor become more even when read as a clock's.
        crosses, endings = known[-1] // 100 > known[0] // 100, len(np.unique(known % 100))
        evener = crosses and len(steps) > 1 and np.ptp(read) == 0 < np.ptp(steps)
        if padded or hourly or evener or (crosses and endings >= _LEAST_ENDINGS and (dated or known[0] >= 10_000)):
            return form
    return None


def are_six_digits(cells: pa.Array) -> bool:
    return bool(np.mean(pc.match_substring_regex(cells.cast(pa.string()).fill_null(""), r"^\d{6}$")) > 0.5)


def as_dates(cells: pa.Array, order: str) -> pa.Array:
    return pc.replace_substring_regex(cells.cast(pa.string()), r"^(\d\d)(\d\d)(\d\d)$", _DATE_PARTS[order])


def date_orders(cells: pa.Array) -> list[str]:
    """Those in which six-digit dates can be meant."""
    spans = {order: times.from_text(as_dates(pc.unique(cells), order)).seconds for order in _DATE_PARTS}
    most = max(np.isfinite(each).sum() for each in spans.values())
    days = {
        order: np.ptp(each[np.isfinite(each)]) for order, each in spans.items() if 0 < np.isfinite(each).sum() == most
    }
    return [order for order, span in days.items() if span <= _CLOSER * min(days.values())]

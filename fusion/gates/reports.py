"""The columnar batch of reports that every sensor, simulated or recorded, hands to the filter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel

_NUMBERS = ("site", "value", "time_s", "start_s", "position_m")
_NO_NAME, _ODD = np.uint64(0xCBF29CE484222325), np.uint64(0x9E3779B97F4A7C15)  # the hash of "", and a mixer


class Reports:
    """One group's reports for one update. A scalar stands for a whole column.

    `site` is the link. A report is compared with the state at `time_s` (by default the update's end), or with the
    mean state from `start_s` to `time_s`. `position_m`, along the direction of travel, lets `Trust` check a speed.
    `source` names the provider. Two providers' devices are different ones, even if they share a name.
    """

    def __init__(
        self,
        sensor: Any,
        site: ArrayLike,
        value: ArrayLike,
        time_s: ArrayLike = np.nan,
        start_s: ArrayLike = np.nan,
        position_m: ArrayLike = np.nan,
        source: Any = None,
    ) -> None:
        self.value = np.atleast_1d(_numbers("value", value))
        if self.value.ndim > 1:
            raise InputError(f"Reports: value has the shape {self.value.shape}. Give one number, or a flat list.")
        count = len(self.value)
        self.site = _sites(_column("site", site, count))
        self.time_s = _column("time_s", time_s, count)
        self.start_s = _column("start_s", start_s, count)
        self.position_m = _column("position_m", position_m, count)
        self.sensor = _names("sensor", sensor, count)
        self.source = None if source is None else _names("source", source, count)

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Array) -> "Reports":
        """The reports at these indices."""
        source = None if self.source is None else self.source.take(rows)
        return Reports(self.sensor.take(rows), **{name: vars(self)[name][rows] for name in _NUMBERS}, source=source)

    @staticmethod
    def join(parts: Sequence["Reports"]) -> "Reports":
        numbers = {name: np.concatenate([vars(part)[name] for part in parts]) for name in _NUMBERS}
        named = any(part.source is not None for part in parts)
        source = pa.concat_arrays([part.sources() for part in parts]) if named else None
        return Reports(pa.concat_arrays([part.sensor for part in parts]), **numbers, source=source)

    def sources(self) -> pa.Array:
        """Empty names where none were given."""
        return pa.repeat("", len(self)) if self.source is None else self.source

    def keys(self) -> Array:
        """A 64-bit hash of each sensor's name and source."""
        return sensor_keys(self.sensor, self.source)

    def source_keys(self) -> Array:
        return np.full(len(self), _NO_NAME) if self.source is None else name_keys(self.source)


Batch = Mapping[str, Reports]  # by the name of the group


def sensor_keys(names: pa.Array, sources: pa.Array | None) -> Array:
    """With an empty source, a sensor's key is that of its name."""
    return name_keys(names) if sources is None else name_keys(names) + (name_keys(sources) - _NO_NAME) * _ODD


def name_keys(names: pa.Array) -> Array:
    _, offsets, text = names.buffers()
    bounds = np.frombuffer(offsets, np.int32, len(names) + 1, 4 * names.offset).copy()
    return _hash(bounds, np.frombuffer(text or b"", np.uint8).copy())


def _numbers(name: str, values: ArrayLike) -> Array:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"Reports: {name} is {values!r:.80}. Give one number, or a flat list of them.") from None


def _column(name: str, values: ArrayLike, count: int) -> Array:
    column = _numbers(name, values)
    if column.ndim == 0:
        return np.full(count, column)
    if column.shape != (count,):
        raise InputError(f"Reports: {name} has the shape {column.shape} for {count} values. Give one, or one for each.")
    return column


def _sites(column: Array) -> Array:
    if not (whole := (np.abs(column) < 2**53) & (column == np.floor(column))).all():
        raise InputError(f"Reports: site is {column[~whole][0]}. Give the number of a link, a whole number.")
    return column.astype(np.int64)


def _names(what: str, given: Any, count: int) -> pa.Array:
    try:
        names = given if isinstance(given, pa.Array) else pa.array([given] * count if np.isscalar(given) else given)
        names = names.combine_chunks() if isinstance(names, pa.ChunkedArray) else names
        names = names if names.type == pa.string() else names.cast(pa.string())
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        raise InputError(f"Reports: {what} is {given!r:.80}. Give one name, or a list of names of one kind.") from None
    if len(names) != count or names.null_count:
        raise InputError(f"Reports: give one {what} name, or one for each of the {count} values.")
    return names


@kernel
def _hash(bounds: Array, text: Array) -> Array:
    """FNV-1a."""
    keys = np.empty(len(bounds) - 1, np.uint64)
    for i in range(len(keys)):
        key = _NO_NAME
        for at in range(bounds[i], bounds[i + 1]):
            key = (key ^ np.uint64(text[at])) * np.uint64(0x100000001B3)
        keys[i] = key
    return keys

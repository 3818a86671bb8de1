"""The columnar batch of reports that every sensor, simulated or recorded, hands to the filter."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import kernel


class Reports:
    """One group's reports for one update. A scalar stands for a whole column.

    `site` is the link. A report is compared with the state at `time_s` (by default the update's end), or with the
    mean state from `start_s` to `time_s`. `position_m`, along the direction of travel, lets `Trust` check a speed.
    """

    def __init__(
        self,
        sensor: Any,
        site: ArrayLike,
        value: ArrayLike,
        time_s: ArrayLike = np.nan,
        start_s: ArrayLike = np.nan,
        position_m: ArrayLike = np.nan,
    ) -> None:
        self.value = np.atleast_1d(_numbers("value", value))
        if self.value.ndim > 1:
            raise InputError(f"Reports: value has the shape {self.value.shape}. Give one number, or a flat list.")
        count = len(self.value)
        self.site = _sites(_column("site", site, count))
        self.time_s = _column("time_s", time_s, count)
        self.start_s = _column("start_s", start_s, count)
        self.position_m = _column("position_m", position_m, count)
        self.sensor = _names(sensor, count)
        if len(self.sensor) != count or self.sensor.null_count:
            raise InputError(f"Reports: give one sensor name, or one for each of the {count} values.")

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Array) -> "Reports":
        """The reports at these indices."""
        numbers = (column[rows] for column in self._columns())
        return Reports(self.sensor.take(rows), *numbers)

    @staticmethod
    def join(parts: Sequence["Reports"]) -> "Reports":
        numbers = (np.concatenate(columns) for columns in zip(*(part._columns() for part in parts), strict=True))
        return Reports(pa.concat_arrays([part.sensor for part in parts]), *numbers)

    def keys(self) -> Array:
        """A 64-bit hash of each sensor's name."""
        return name_keys(self.sensor)

    def _columns(self) -> tuple[Array, ...]:
        return self.site, self.value, self.time_s, self.start_s, self.position_m


Batch = Mapping[str, Reports]  # by the name of the group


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


def _names(sensor: Any, count: int) -> pa.Array:
    try:
        if not isinstance(sensor, pa.Array):
            sensor = pa.array([sensor] * count if np.isscalar(sensor) else sensor)
        sensor = sensor.combine_chunks() if isinstance(sensor, pa.ChunkedArray) else sensor
        return sensor if sensor.type == pa.string() else sensor.cast(pa.string())
    except (TypeError, ValueError, OverflowError, pa.ArrowException):
        raise InputError(f"Reports: sensor is {sensor!r:.80}. Give one name, or a list of names of one kind.") from None


@kernel
def _hash(bounds: Array, text: Array) -> Array:
    """FNV-1a."""
    keys = np.empty(len(bounds) - 1, np.uint64)
    for i in range(len(keys)):
        key = np.uint64(0xCBF29CE484222325)
        for at in range(bounds[i], bounds[i + 1]):
            key = (key ^ np.uint64(text[at])) * np.uint64(0x100000001B3)
        keys[i] = key
    return keys

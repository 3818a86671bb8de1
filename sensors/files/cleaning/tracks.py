"""Devices' fixes, and what their successive positions show: which way each drives, and how fast."""

import itertools
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel

_TRIP_GAP_S = 300.0
_FASTEST_M_S, _NEW_TRIP_M, _SPEED_OVER_S = 70.0, 300.0, 2.0
_COUNTED_ROWS, _SORTED_ROWS = 2**22, 2**14
_MOVED_M = 60.0  # further than position errors go


@dataclass
class Fixes:
    names: pa.Array
    device: Array  # indexes `names`
    time_s: Array
    position_m: Array
    speed_m_s: Array
    sources: pa.Array | None = None  # of each of the `names`, if the files say

    def __len__(self) -> int:
        return len(self.device)

    def keep(self, rows: Array) -> None:
        """In place and a column at a time, to spare memory."""
        if rows.dtype != bool or not rows.all():
            for name in ("device", "time_s", "position_m", "speed_m_s"):
                setattr(self, name, getattr(self, name)[rows])

    def sort(self) -> None:
        order, bounds = group_rows(self.device, len(self.names))
        self.keep(order)
        self.keep(sort_tracks(bounds, self.time_s, self.position_m, self.speed_m_s))


def group_rows(group: Array, groups: int) -> tuple[Array, Array]:
    """A counting sort: the rows in order of their group, and where each group's begin."""
    bounds, order = np.zeros(groups + 1, np.int64), np.empty(len(group), np.int32)
    for first in range(0, len(group), _COUNTED_ROWS):
        bounds[1:] += np.bincount(group[first : first + _COUNTED_ROWS], minlength=groups)
    bounds = bounds.cumsum()
    _file_rows(order, bounds.copy(), group)
    return order, bounds


@kernel
def _file_rows(order: Array, filled: Array, group: Array) -> None:
    for row in range(len(group)):
        order[filled[group[row]]] = row
        filled[group[row]] += 1


def sort_tracks(bounds: Array, time_s: Array, position_m: Array, speed: Array) -> Array:
    """Sort each device's fixes in place by time, then position and speed. Marks all but the repeats."""
    first_time = np.ones(len(time_s), bool)
    cuts = np.unique([*bounds.searchsorted(np.arange(0, len(time_s), _SORTED_ROWS)), len(bounds) - 1])
    for first, stop in itertools.pairwise(cuts):  # some whole devices at a time
        rows, device = (
            slice(bounds[first], bounds[stop]),
            np.repeat(np.arange(first, stop), np.diff(bounds[first : stop + 1])),
        )
        if (same := np.diff(device) == 0)[~(np.diff(time_s[rows]) > 0)].any():
            order = np.lexsort((speed[rows], position_m[rows], time_s[rows], device))
            for column in (time_s[rows], position_m[rows], speed[rows]):
                column[:] = column[order]
                same &= (column[1:] == column[:-1]) | (np.isnan(column[1:]) & np.isnan(column[:-1]))
            first_time[rows][1:] = ~same
    return first_time


@kernel
def headings(device: Array, time_s: Array, position_m: Array) -> Array:
    """For each fix in device and time order: 1 if positions rise there, -1 if they fall, 0 if that is not known.

    A device at rest keeps its last heading, and one wild fix does not turn it: that takes two hops the other way.
    """
    heading, anchor, begun, current, doubted = np.zeros(len(device), np.int8), 0, 0, 0, -1
    for i in range(1, len(device)):
        if device[i] != device[i - 1] or time_s[i] - time_s[i - 1] > _TRIP_GAP_S:
            anchor, begun, current, doubted = i, i, 0, -1
            continue
        if abs(position_m[i] - position_m[anchor]) > _MOVED_M:
            hop = 1 if position_m[i] > position_m[anchor] else -1
            if hop != current and (current == 0 or doubted >= 0):
                heading[begun if current == 0 or doubted <= begun + 2 else doubted : i] = current = hop
            anchor, doubted = i, -1 if hop == current else anchor + 1
        heading[i] = current
    return heading


def speed_ratios(device: Array, time_s: Array, position_m: Array, speed: Array, devices: int) -> Array:
    """For each device, the distance that its speeds add up to over the distance that it moved. NaN if it hardly did."""
    claimed, moved = np.zeros(devices), np.zeros(devices)
    _add_hops(claimed, moved, device, time_s, position_m, speed)
    return claimed / np.where(np.abs(moved) > 3 * _MOVED_M, np.abs(moved), np.nan)


@kernel
def _add_hops(claimed: Array, moved: Array, device: Array, time_s: Array, position_m: Array, speed: Array) -> None:
    for i in range(1, len(device)):
        gap_s, hop = time_s[i] - time_s[i - 1], 0.5 * (speed[i] + speed[i - 1])
        if device[i] == device[i - 1] and gap_s <= _TRIP_GAP_S and np.isfinite(hop):
            claimed[device[i]] += hop * gap_s
            moved[device[i]] += position_m[i] - position_m[i - 1]


@kernel
def new_trips(device: Array, time_s: Array, position_m: Array) -> Array:
    """Marks the fixes at which a device that has been driving one way is suddenly far back, and drives on."""
    new = np.zeros(len(device), np.bool_)
    for i in range(2, len(device) - 1):
        if device[i - 2] == device[i + 1] and time_s[i] - time_s[i - 1] <= _TRIP_GAP_S:
            before, jump, after = (
                position_m[i - 1] - position_m[i - 2],
                position_m[i] - position_m[i - 1],
                position_m[i + 1] - position_m[i],
            )
            driven = abs(before) <= _FASTEST_M_S * (time_s[i - 1] - time_s[i - 2]) and abs(after) <= _FASTEST_M_S * (
                time_s[i + 1] - time_s[i]
            )
            new[i] = (
                driven
                and before * jump < 0
                and after * jump < 0
                and abs(jump) > _NEW_TRIP_M + max(abs(before), abs(after)) / 2
            )
    return new


@kernel
def speeds_shown(device: Array, time_s: Array, position_m: Array) -> Array:
    """The speed between each fix's neighbours on its trip, reaching out over some seconds, since positions err.
    NaN for a fix that is alone.
    """
    speed = np.full(len(device), np.nan)
    for i in range(len(device)):
        first = last = i
        while first > 0 and _follows(device, time_s, first) and time_s[i] - time_s[first] < _SPEED_OVER_S:
            first -= 1
        while (
            last + 1 < len(device) and _follows(device, time_s, last + 1) and time_s[last] - time_s[i] < _SPEED_OVER_S
        ):
            last += 1
        if time_s[last] > time_s[first]:
            speed[i] = abs(position_m[last] - position_m[first]) / (time_s[last] - time_s[first])
    return speed


@helper
def _follows(device: Array, time_s: Array, i: int) -> bool:
    return device[i] == device[i - 1] and time_s[i] - time_s[i - 1] <= _TRIP_GAP_S / 2

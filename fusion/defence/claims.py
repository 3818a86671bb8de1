"""Recent fixes as claims: each says that the traffic had some speed at one place and time.

A claim needs no track. Where its device has one, the hop from the fix before makes the claim more exact.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import fractions

_EVERY_S = 15.0  # a device makes at most one claim in this time
_HOP_RANGE_S = (5.0, 65.0)  # a longer hop says little about the speed at its end
_STEADY_M_S = 3.0  # between two hops
_OFF_TRACK_SHARE, _OFF_TRACK_M_S = 0.25, 2.0  # how far a reported speed may be from that of its hop
_PASSAGE_M = 500.0
_DEVICES_A_CLASS, _CLASSES, _CLASS_M_S = 12, 4, 8.0  # of a link in one update; beyond that, they are sampled


@dataclass(frozen=True)
class Claims:
    """Columns of floats, with a row for each claim."""

    device: Array
    source: Array
    time_s: Array
    place_m: Array
    speed: Array
    weight: Array  # how many it stands for, where devices were sampled
    hop: Array  # the speed since the device's last claim, from the two positions; NaN with no track
    steady: Array  # 1 if that is like the hop before. It is then the claim's speed
    on_track: Array  # 0 if the speed that was reported is far from that of the hop
    passage: Array  # its part in the count of devices that pass a place
    rival: Array  # for a witness, the speed of the claims around it; else NaN

    def __len__(self) -> int:
        return len(self.device)

    @staticmethod
    def none() -> "Claims":
        return Claims(*np.empty((len(fields(Claims)), 0)))

    def stacked(self) -> Array:
        return np.array(list(vars(self).values()))

    def take(self, rows: Array | slice) -> "Claims":
        return Claims(*(column[rows] for column in vars(self).values()))

    def joined(self, other: "Claims") -> "Claims":
        return Claims(*np.hstack([self.stacked(), other.stacked()]))

    def near(self, place_m: float, reach_m: float) -> slice:
        """The rows within reach. Here and for `sums_near`, the claims are in order of place."""
        return slice(*self.place_m.searchsorted([place_m - reach_m, place_m + reach_m]))

    def sums_near(self, values: Array, places_m: Array, reach_m: Array | float) -> Array:
        """`[rows, places]`: the sums of `values[rows, claims]` within reach of each place."""
        totals = np.hstack([np.zeros((len(values), 1)), values.cumsum(axis=1)])
        first, stop = self.place_m.searchsorted([places_m - reach_m, places_m + reach_m])
        return np.asarray(totals[:, stop] - totals[:, first])


def numbers(keys: Array) -> Array:
    """As much of each hash as a float holds."""
    return (keys % np.uint64(2**52)).astype(np.float64)


def new_claims(held: Claims, fixes: Reports, centres_m: Array) -> Claims:
    """The claims that these fixes add to those `held`."""
    both = held.take(held.time_s >= fixes.time_s.min() - _HOP_RANGE_S[1]).joined(_sampled(fixes, centres_m))
    is_new = np.isnan(both.passage)
    order = np.lexsort((both.speed, both.place_m, both.time_s, is_new, both.device))
    slot = both.time_s[order] // _EVERY_S
    order = order[(np.diff(both.device[order], prepend=-1) != 0) | (np.diff(slot, prepend=np.nan) != 0)]
    both, is_new = both.take(order), is_new[order]

    same = np.diff(both.device, prepend=-1) == 0
    seconds, metres = np.diff(both.time_s, prepend=0), np.diff(both.place_m, prepend=0)
    tracked = same & (seconds >= _HOP_RANGE_S[0]) & (seconds <= _HOP_RANGE_S[1])
    hop = np.where(is_new, np.where(tracked, metres, np.nan) / np.maximum(seconds, 1), both.hop)
    steady = tracked & (np.abs(np.diff(hop, prepend=np.nan)) <= _STEADY_M_S)
    passage = np.where(same, np.minimum(np.abs(metres) / _PASSAGE_M, 1), 1) * both.weight
    speed = np.where(steady, np.maximum(hop, 0), both.speed)
    on_track = ~(np.abs(both.speed - hop) > _OFF_TRACK_SHARE * hop + _OFF_TRACK_M_S)
    # Broken devices agree on zero, so that counts only from one that is seen to stand.
    unproven_zero = (speed == 0) & ~(hop < _OFF_TRACK_M_S)
    weight = np.where(unproven_zero | (hop < -_OFF_TRACK_M_S), 0, both.weight)
    new = replace(both, speed=speed, weight=weight, hop=hop, steady=steady, on_track=on_track, passage=passage)
    return new.take(is_new)


def _sampled(fixes: Reports, centres_m: Array) -> Claims:
    """Some devices for each link and class of speed, so that a speed which few claim is not lost among the rest."""
    keys = fixes.keys()
    cell = fixes.site * _CLASSES + (fixes.value / _CLASS_M_S).clip(0, _CLASSES - 1).astype(np.int64)
    distinct = np.unique(keys + (cell.astype(np.uint64) << np.uint64(40)), return_index=True)[1]
    weight = np.maximum(np.bincount(cell[distinct], minlength=cell.max() + 1)[cell] / _DEVICES_A_CLASS, 1)
    rows = np.flatnonzero(fractions(0, 0, keys.view(np.int64)) * weight < 1)
    place_m = np.where(np.isnan(fixes.position_m[rows]), centres_m[fixes.site[rows]], fixes.position_m[rows])
    names, unknown = (numbers(keys[rows]), numbers(fixes.source_keys()[rows])), np.full((5, len(rows)), np.nan)
    return Claims(*names, fixes.time_s[rows], place_m, fixes.value[rows], weight[rows], *unknown)

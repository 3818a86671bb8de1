"""Adding up a station's lanes, with allowance for those that are absent, silent or dead, or are the others' total."""

import re
from collections.abc import Sequence

import numpy as np

from roadfuse.fusion.numerics.arrays import Array

_DEAD_AFTER_VEHICLES = 400  # on each of the other lanes, while this one counts none
_APART_M_S = 10.0
_TOTAL = r"(?i)(sub|grand )?(totals?|totale|tot|all( lanes)?|sum|summe|gesamt|station|combined|both|\*)"
_LEAST_SUMS, _MOSTLY, _ROUNDING = 3, 0.9, 0.01

Table = dict[str, Array]  # `[times, lanes]` by role


def total_lane(names: Sequence[str], readings: Table) -> int | None:
    """The lane that is called a total, or whose flow is the sum of two or more others'."""
    if named := [at for at, name in enumerate(names) if re.fullmatch(_TOTAL, name)]:
        return named[0]
    flow = (
        np.nan_to_num(readings["flow"][(readings["flow"] > 0).sum(axis=1) > 2]) if "flow" in readings else np.empty(0)
    )
    if len(flow) < _LEAST_SUMS:
        return None
    fits = np.mean(np.abs(2 * flow - flow.sum(axis=1, keepdims=True)) <= _ROUNDING * flow, axis=0)
    return int(fits.argmax()) if fits.max() > _MOSTLY else None


def present_lanes(readings: Table) -> int:
    """The number of lanes, up to the last one that ever reads above zero."""
    sign = next(readings[name] for name in ("flow", "occupancy", "density", "speed") if name in readings)
    live = np.flatnonzero((sign > 0).any(axis=0))
    return int(live[-1]) + 1 if len(live) else len(sign.T)


def dead_spells(readings: Table, hours: Array) -> Array:
    """`[times, lanes]`: where a lane counts nothing for long, while the others are busy."""
    dead = np.zeros(next(iter(readings.values())).shape, bool)
    if "flow" in readings and (lanes := len(dead.T)) > 1:
        vehicles = np.nan_to_num(readings["flow"]) * hours[:, None]
        for lane in range(lanes):
            zero, others = readings["flow"][:, lane] == 0, (vehicles.sum(axis=1) - vehicles[:, lane]) / (lanes - 1)
            spell = np.cumsum(vehicles[:, lane] > 0)
            dead[:, lane] = zero & (np.bincount(spell, others * zero)[spell] > _DEAD_AFTER_VEHICLES)
    return dead


def two_speeds(readings: Table, start_s: Array, end_s: Array) -> Array:
    """`[4, readings]`: where lanes moved far apart, the start and the end, the slowest lane's speed and the fastest."""
    speeds = readings.get("speed", np.full((len(end_s), 1), np.nan))
    speeds = np.where(speeds > 0, speeds, np.nan)
    slowest, fastest = np.fmin.reduce(speeds, axis=1), np.fmax.reduce(speeds, axis=1)
    return np.array([start_s, end_s, slowest, fastest])[:, fastest - slowest > _APART_M_S]


def added(readings: Table, dead: Array, lanes: float) -> dict[str, Array]:
    """`[times]`, for a road of that many `lanes`. The mean of the others makes up for one that is dead or silent."""
    readings, whole = {name: np.ascontiguousarray(np.where(dead, np.nan, each)) for name, each in readings.items()}, {}
    for name, values in readings.items():
        known = np.isfinite(values)
        with np.errstate(invalid="ignore", divide="ignore"):
            if name == "speed":  # vehicles over the time that they take
                weight = np.where(known & (values > 0), np.nan_to_num(readings.get("flow", 1.0), nan=1), 0)
                whole[name] = weight.sum(axis=1) / np.where(weight > 0, weight / values, 0).sum(axis=1)
            else:
                whole[name] = np.nansum(values, axis=1) / known.sum(axis=1) * (1 if name == "occupancy" else lanes)
    return whole

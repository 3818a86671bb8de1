"""Adding up a station's lanes, with allowance for those that are absent, silent or dead."""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array

_DEAD_AFTER_VEHICLES = 400  # on each of the other lanes, while this one counts none


def add_lanes(readings: dict[str, Array], hours: Array) -> tuple[dict[str, Array], int, list[int]]:
    """From `[times, lanes]` to `[times]`. Also the number of lanes, and the indices of those that were dead.

    Lanes that never read above zero, past the last that does, are absent. The others make up for one that is dead
    or silent by their mean.
    """
    sign = next(readings[name] for name in ("flow", "occupancy", "density", "speed") if name in readings)
    live = np.flatnonzero((sign > 0).any(axis=0))
    lanes = int(live[-1]) + 1 if len(live) else sign.shape[1]
    readings = {name: values[:, :lanes].copy() for name, values in readings.items()}
    dead = np.zeros((len(sign), lanes), bool)
    if "flow" in readings and lanes > 1:
        vehicles = np.nan_to_num(readings["flow"]) * hours[:, None]
        for lane in range(lanes):
            zero, others = readings["flow"][:, lane] == 0, (vehicles.sum(axis=1) - vehicles[:, lane]) / (lanes - 1)
            spell = np.cumsum(vehicles[:, lane] > 0)
            dead[:, lane] = zero & (np.bincount(spell, others * zero)[spell] > _DEAD_AFTER_VEHICLES)
    whole = {}
    for name, values in readings.items():
        values[dead] = np.nan
        known = np.isfinite(values)
        with np.errstate(invalid="ignore", divide="ignore"):
            if name == "speed":  # vehicles over the time that they take
                weight = np.where(known & (values > 0), np.nan_to_num(readings.get("flow", 1.0), nan=1), 0)
                whole[name] = weight.sum(axis=1) / np.where(weight > 0, weight / values, 0).sum(axis=1)
            else:
                whole[name] = np.nansum(values, axis=1) / known.sum(axis=1) * (1 if name == "occupancy" else lanes)
    return whole, lanes, np.flatnonzero(dead.any(axis=0)).tolist()

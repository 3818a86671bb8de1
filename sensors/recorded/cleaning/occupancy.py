"""Density from a loop's occupancy."""

from dataclasses import replace

import numpy as np

from roadfuse.sensors.recorded.cleaning.series import Series

VEHICLE_M = 6.5  # a vehicle and the loop itself, where the data do not give their length
FREE_SPEED_M_S = 29.0
LANE_VEH_H, LANES = 2000.0, 3
_FREE_OCCUPANCY = 0.1


def lanes_of(series: Series) -> float:
    """As stated, or else from the peak flow."""
    flow = series.readings.get("flow", np.empty(0))
    if series.station.lanes >= 1:
        return float(series.station.lanes)
    return max(1.0, float(np.ceil(np.quantile(flow[flow > 0], 0.95) / LANE_VEH_H))) if (flow > 0).any() else LANES


def with_density(series: Series) -> Series:
    """Loops differ in how long they see a vehicle, so that length is set to give the free speed in light traffic.

    Occupancy adds nothing to a flow with a speed, or to a density.
    """
    readings = {name: values for name, values in series.readings.items() if np.isfinite(values).any()}
    occupancy = readings.pop("occupancy", None)
    if occupancy is not None and "density" not in readings and not {"flow", "speed"} <= readings.keys():
        lanes, length_m = lanes_of(series), VEHICLE_M
        flow = readings.get("flow", np.zeros(len(occupancy)))
        if (light := (occupancy > 0) & (occupancy < _FREE_OCCUPANCY) & (flow > 0)).sum() >= 20:
            length_m = float(
                np.clip(np.median(FREE_SPEED_M_S * lanes * occupancy[light] / (flow[light] / 3600)), 3, 12)
            )
        readings["density"] = 1000 * lanes * np.where(occupancy <= 1, occupancy, np.nan) / length_m
    if {"flow", "speed"} <= readings.keys():  # with no vehicle to time, a speed is a placeholder
        readings["speed"] = np.where(readings["flow"] == 0, np.nan, readings["speed"])
    return replace(series, readings=readings)

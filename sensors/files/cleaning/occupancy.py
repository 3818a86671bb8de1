"""Density from a loop's occupancy."""

from dataclasses import replace

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.series import Series

VEHICLE_M = 6.5  # a vehicle and the loop itself, where the data do not give their length
FREE_SPEED_M_S = 29.0
LANE_VEH_H, LANES = 2000.0, 3
_FREE_OCCUPANCY = 0.1
_LEAST_READINGS, _VEHICLE_RANGE_M = 20, (3.0, 12.0)


def lanes_of(series: Series) -> float:
    """The station's number of lanes: as stated, or else from its peak flow."""
    flow = series.values("flow")
    if series.station.lanes >= 1:
        return float(series.station.lanes)
    return max(1.0, float(np.ceil(np.quantile(flow[flow > 0], 0.95) / LANE_VEH_H))) if (flow > 0).any() else LANES


def with_density(series: Series) -> Series:
    """Its `measured` readings, and the density that full occupancy stands for at its station."""
    readings = {name: values for name, values in series.readings.items() if np.isfinite(values).any()}
    if "occupancy" in readings and "density" not in readings:
        lanes, flow, speed = lanes_of(series), series.values("flow"), series.values("speed")
        full = 1000 * lanes / _vehicle_m(lanes, readings["occupancy"], flow, speed)
        series = replace(series, station=replace(series.station, occupied_veh_km=float(full)))
    return replace(series, readings=measured(readings, series.station.occupied_veh_km))


def measured(readings: dict[str, Array], full_veh_km: float) -> dict[str, Array]:
    """With occupancy as density, where a flow or a speed is lacking: with both, or a density, it adds nothing.

    That covers a standstill, where a loop counts and times nothing but is occupied throughout.
    """
    readings = dict(readings)
    occupancy, flow = readings.pop("occupancy", None), readings.get("flow", np.nan)
    if "speed" in readings:  # with no vehicle to time, a speed is a placeholder
        readings["speed"] = np.where(flow == 0, np.nan, readings["speed"])
    if occupancy is not None and "density" not in readings:
        has_both = np.isfinite(flow) & np.isfinite(readings.get("speed", np.nan))
        density = np.where((occupancy <= 1) & ~has_both, occupancy * full_veh_km, np.nan)
        if np.isfinite(density).any():
            readings["density"] = density
    return readings


def _vehicle_m(lanes: float, occupancy: Array, flow: Array, speed: Array) -> float:
    """Loops differ in how long they see a vehicle. That length is set to give the speeds that were measured in light
    traffic, or else the free speed.
    """
    light = (occupancy > 0) & (occupancy < _FREE_OCCUPANCY) & (flow > 0)
    if light.sum() < _LEAST_READINGS:
        return VEHICLE_M
    lengths = np.where(speed > 0, speed, FREE_SPEED_M_S)[light] * lanes * occupancy[light] / (flow[light] / 3600)
    return float(np.clip(np.median(lengths), *_VEHICLE_RANGE_M))

"""A scenario from the data alone: the corridor's extent and links, and a diagram fitted to the loops."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from roadfuse.experiments.field.inputs import Observed
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import merge, validate
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning.occupancy import FREE_SPEED_M_S, LANE_VEH_H, LANES, lanes_of
from roadfuse.sensors.recorded.cleaning.series import Series
from roadfuse.sensors.recorded.text.log import ReadLog

MOST_LENGTH_M = 500_000.0
INTERVAL_S = 30.0
LINK_M = 150.0
WAVE_M_S, _WAVE_RANGE_M_S = 5.5, (4.6, 8.0)
_OVER_PEAK = 1.1  # a station's capacity, over the flow that it is seen to keep up
_SPEED_ROOM = 1.2  # a link's free speed may drift this far above its fitted value within one step
# What a real road needs beyond a simulated one: it is not a cell transmission model, and its ramps are not known.
FIELD_DEFAULTS: dict[str, Any] = {
    "noise.upstream": 0.3,
    "noise.unknown_ramps": 0.037,
    "noise.correlation_per_min": 0.98,
    "drift.density_sd": 0.3,
    "drift.capacity_sd": 0.075,
    "drift.drops_per_link_h": 0.02,
    "drift.drops_at_end_h": 3.0,
    "drift.end_capacity_sd": 0.2,
    "drift.free_speed_sd": 0.09,
    "drift.free_speed_memory_s": 2400.0,
    "probes.noise": 0.06,
    "probes.noise_floor": 2.7,
    "loops.noise": 0.14,
    "loops.noise_floor": 5.0,
    "filter.particles": 2048,
    "filter.block_links": 1,
    "filter.taper_links": 3.0,
}


def derive_scenario(
    observed: Observed, extent_m: tuple[float, float], changes: dict[str, Any], log: ReadLog
) -> Scenario:
    # The last link lies past the data: its capacity stands for whatever is downstream.
    low, high = (
        end + LINK_M * (0.7 * observed.direction + side) for end, side in zip(extent_m, (-0.8, 0.8), strict=True)
    )
    if high - low > MOST_LENGTH_M:
        raise InputError(
            f"The positions span {(high - low) / 1000:,.0f} km, and the limit is {MOST_LENGTH_M / 1000:.0f}. "
            "Check their unit and that both files use one axis, or choose a stretch with --postmiles."
        )
    links = max(int((high - low) / LINK_M), 2)
    length_m, rising = float(np.ceil(max((high - low) / links, LINK_M))), observed.direction > 0
    origin_m = float(np.floor(low) if rising else np.ceil(high))
    centres = origin_m + observed.direction * length_m * (np.arange(links) + 0.5)
    diagram = _diagram(observed, centres, log)
    flows = [np.nanmean(s.readings["flow"]) for s in observed.loops if "flow" in s.readings]
    demand = float(np.median(flows)) if flows else 0.65 * diagram["lanes"][0] * diagram["capacity_veh_h_lane"][0]
    start = {"time_s": np.zeros(1)}
    table = {"length_m": np.full(links, length_m), **diagram, "on_ramp_lanes": np.zeros(links)}
    interval_s = changes.get("time.interval_s", INTERVAL_S)
    longest_step_s = length_m / (_SPEED_ROOM * diagram["free_speed_m_s"].max())
    usable = isinstance(interval_s, int | float) and 0 < interval_s < np.inf
    keys = FIELD_DEFAULTS | {
        "name": "Estimate from recorded data",
        "corridor.origin_m": origin_m,
        "corridor.direction": "increasing" if rising else "decreasing",
        "time.interval_s": interval_s,
        "time.step_s": float(interval_s / np.ceil(interval_s / longest_step_s)) if usable else 1.0,
    }
    settings = validate(merge({}, keys | changes), "the derived scenario")
    return Scenario(settings, Road(table, start | {"link_0": np.array([round(demand)], float)}, start))


def _diagram(observed: Observed, centres_m: Array, log: ReadLog) -> dict[str, Array]:
    """Each link takes its lanes and its diagram from the stations on either side.

    A station that is never in a queue shows only that its capacity is above its peak flow.
    """
    loops, speeds = sorted(observed.loops, key=lambda series: series.station.position_m), observed.fixes.speed_m_s
    places = np.array([series.station.position_m for series in loops])

    def along(values: Array, otherwise: float) -> Array:
        known = np.isfinite(values)
        return np.interp(centres_m, places[known], values[known]) if known.any() else np.full(len(centres_m), otherwise)

    free = np.array([_free_speed(series.speed_m_s()) for series in loops])
    usual_speed = _median(free, _median([_free_speed(speeds[:: 1 + len(speeds) // 10**6])], FREE_SPEED_M_S))
    peak, capacity, wave = np.array([_fit(series, usual_speed) for series in loops]).reshape(-1, 3).T
    lanes = np.array([lanes_of(series) for series in loops])
    basis = "fitted to the loops" if np.isfinite(capacity).any() else "defaults, as no loop shows a queue"
    lane_veh_h = _median(capacity / lanes, LANE_VEH_H)
    capacity = np.fmax(np.where(np.isnan(capacity), lanes * lane_veh_h, capacity), _OVER_PEAK * peak)
    diagram = {
        "lanes": along(lanes, LANES).round(),
        "free_speed_m_s": ((along(free, usual_speed) + usual_speed) / 2).round(1),
        "wave_speed_m_s": along(wave, WAVE_M_S).round(1),
    }
    diagram["capacity_veh_h_lane"] = (along(capacity, LANES * LANE_VEH_H) / diagram["lanes"]).round()
    log.note(
        f"Derived {len(centres_m)} links with a free speed of about {usual_speed:.1f} m/s. Capacity, about "
        f"{lane_veh_h:,.0f} veh/h a lane, and wave speed, {_median(wave, WAVE_M_S):.1f} m/s, are {basis}. "
        "To change them, edit the scenario in the results folder and pass it back."
    )
    return diagram


def _median(values: Sequence[float] | Array, otherwise: float) -> float:
    known = np.asarray(values, float)[np.isfinite(values)]
    return float(np.median(known)) if len(known) else otherwise


def _free_speed(speeds: Array) -> float:
    """The middle of the fast readings. NaN if there are none that a free road would give."""
    speeds = speeds[(speeds > 15) & (speeds < 45)]
    return float(np.median(speeds[speeds > 0.75 * np.quantile(speeds, 0.85)])) if len(speeds) >= 3 else np.nan


def _fit(series: Series, free_speed: float) -> tuple[float, float, float]:
    """The peak flow over five minutes, then capacity and wave speed if the station was ever in a queue."""
    flow, speed = series.readings.get("flow", np.full(1, np.nan)), series.speed_m_s()
    if (known := np.isfinite(flow) & np.isfinite(speed) & (speed > 0)).sum() < 3:
        return _median(flow, np.nan), np.nan, np.nan
    _, period = np.unique(np.ceil(series.end_s[known] / 300), return_inverse=True)
    flow, density = (
        np.bincount(period, each) / np.bincount(period) for each in (flow[known], flow[known] / speed[known])
    )
    peak, queued = float(np.quantile(flow, 0.98)), flow < 0.6 * free_speed * density
    if queued.sum() < 3:
        return peak, np.nan, np.nan
    capacity = _OVER_PEAK * peak
    beyond = np.maximum(density[queued] - capacity / free_speed, 1e-9)
    return peak, capacity, float(np.clip(np.median((capacity - flow[queued]) / beyond), *_WAVE_RANGE_M_S))

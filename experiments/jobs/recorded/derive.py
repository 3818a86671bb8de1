"""A scenario from the data alone: the corridor's extent and links, and a diagram fitted to the loops."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from roadfuse.experiments.scenario.filters import RECORDED_INTERVAL_S
from roadfuse.experiments.scenario.keys import merge, validate
from roadfuse.experiments.scenario.parts import separated
from roadfuse.experiments.scenario.real_roads import real_road_keys, unknown_ramps_sd
from roadfuse.experiments.scenario.road import UNLISTED, Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import Units
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.diagrams import OVER_PEAK, WAVE_M_S, fit_diagram, free_speed_of, known_median
from roadfuse.sensors.files.cleaning.occupancy import FREE_SPEED_M_S, LANE_VEH_H, LANES, lanes_of
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.cleaning.tracks import Fixes
from roadfuse.sensors.files.inputs import Observed
from roadfuse.sensors.files.text.log import ReadLog

MOST_LENGTH_M = 500_000.0
_LINK_RANGE_M, _PROBED_LINK_M = (20.0, 250.0), 150.0
_MOST_FINE_LINKS = 400  # a longer road takes longer links
_USUAL_LOAD = 0.65  # of the capacity, where nothing is counted
_LEAST_LINKS, _LINKS_BETWEEN_STATIONS = 24, 6
_LINKS_BEFORE, _LINKS_AFTER = 0.1, 1.5  # beyond the data: the last one's capacity stands for whatever is downstream
_SPEED_ROOM = 1.2  # a link's free speed may drift this far above its fitted value within one step
_UNKNOWN_DEMAND = {"noise.upstream": 0.4, "noise.correlation_per_min": 0.98}
_PARTICLES, _HALF_AS_MANY_FROM_LINKS = 1024, 150  # more gain little, and cost most where the road is long
_MOST_SPLIT = 0.3
_LARGE_NETWORK_LINKS, _LARGE_NETWORK_INTERVAL_S = 2048, 60.0  # which halves a district's tables, of several GB a day


def extent_of(stations: Sequence[Series], fixes: Fixes) -> tuple[float, float]:
    """The least and the greatest position."""
    places = [each.station.position_m for each in stations]
    if len(fixes):
        places += [fixes.position_m.min(), fixes.position_m.max()]
    return min(places), max(places)


def for_recorded_data(road: Road, changes: dict[str, Any]) -> Scenario:
    """With the settings that suit a real road of such links."""
    links = road.corridor.links
    large = road.corridor.network and links > _LARGE_NETWORK_LINKS
    interval_s = changes.get("time.interval_s", _LARGE_NETWORK_INTERVAL_S if large else RECORDED_INTERVAL_S)
    longest_step_s = (road.links["length_m"] / (_SPEED_ROOM * road.links["free_speed_m_s"])).min()
    usable = isinstance(interval_s, int | float) and 0 < interval_s < np.inf
    keys = (
        real_road_keys(road)
        | _UNKNOWN_DEMAND
        | {
            "recorded": True,
            "name": "Estimate from recorded data",
            "time.interval_s": interval_s,
            "time.step_s": float(interval_s / np.ceil(interval_s / longest_step_s)) if usable else 1.0,
            "noise.unknown_ramps": unknown_ramps_sd(road),
            "filter.particles": _PARTICLES if links < _HALF_AS_MANY_FROM_LINKS else _PARTICLES // 2,
        }
    )
    plain, parts = separated(keys | changes)
    return Scenario(validate(merge({}, plain), "the derived scenario"), road, parts=parts)


def link_length_m(observed: Observed, extent_m: tuple[float, float]) -> float:
    """Short enough to show what the sensors can tell apart."""
    limits = [(extent_m[1] - extent_m[0]) / _LEAST_LINKS]
    if len(observed.fixes):
        limits.append(_PROBED_LINK_M)
    if len(places := np.unique([series.station.position_m for series in observed.loops])) > 1:
        limits.append(float(np.median(np.diff(places))) / _LINKS_BETWEEN_STATIONS)
    if extent_m[0] == extent_m[1]:
        return _PROBED_LINK_M
    return float(np.clip(max(min(limits), (extent_m[1] - extent_m[0]) / _MOST_FINE_LINKS), *_LINK_RANGE_M))


def derive_road(
    observed: Observed, extent_m: tuple[float, float], link_m: float, units: Units, log: ReadLog, ramps: bool = True
) -> tuple[Road, float]:
    """The road, with links of about `link_m`, and the position of its upstream end."""
    rising = observed.direction > 0
    margins = (-_LINKS_BEFORE, _LINKS_AFTER) if rising else (-_LINKS_AFTER, _LINKS_BEFORE)
    low, high = (end + link_m * margin for end, margin in zip(extent_m, margins, strict=True))
    if high - low > MOST_LENGTH_M:
        raise InputError(
            f"The positions span {(high - low) / 1000:,.0f} km, and the limit is {MOST_LENGTH_M / 1000:.0f}. "
            "Check their unit and that both files use one axis, or choose a stretch with --postmiles."
        )
    links = max(int((high - low) / link_m), 2)
    length_m, origin_m = (
        float(np.ceil(max((high - low) / links, link_m))),
        float(np.floor(low) if rising else np.ceil(high)),
    )
    centres_m = origin_m + observed.direction * length_m * (np.arange(links) + 0.5)
    diagram = _diagram(observed, centres_m, units, log)
    flows = [np.nanmean(s.readings["flow"]) for s in observed.loops if "flow" in s.readings]
    capacity = diagram["lanes"][0] * diagram["capacity_veh_h_lane"][0]
    demand, start = float(np.median(flows)) if flows else _USUAL_LOAD * capacity, {"time_s": np.zeros(1)}
    table = {"length_m": np.full(links, length_m), **diagram, "on_ramp_lanes": np.zeros(links)}
    road = Road(table, start | {"link_0": np.array([round(demand)], float)}, start)
    return _with_ramps(road, observed.loops, centres_m) if ramps else road, origin_m


def _with_ramps(road: Road, loops: Sequence[Series], centres_m: Array) -> Road:
    """Where one station counts more or less than the last, the links between them gain or lose that share evenly."""
    counting = sorted(
        (s for s in loops if (s.readings.get("flow", np.empty(0)) > 0).any()), key=lambda s: s.station.position_m
    )
    if len(counting) < 2:
        return road
    logs = [0.0]
    for one, next_one in itertools.pairwise(counting):
        _, mine, its = np.intersect1d(one.end_s, next_one.end_s, return_indices=True)
        flows = np.array([one.readings["flow"][mine], next_one.readings["flow"][its]])
        before, after = flows[:, (flows > 0).all(axis=0)].sum(axis=1)
        logs.append(logs[-1] + (np.log(after / before) if before else 0.0))
    along = np.interp(centres_m, [series.station.position_m for series in counting], logs)
    usual = np.median([np.nanmean(s.readings["flow"]) / np.exp(level) for s, level in zip(counting, logs, strict=True)])
    split = np.clip(1 - np.exp(np.diff(along, prepend=along[0])), -_MOST_SPLIT, _MOST_SPLIT).round(4) + 0.0
    demand = road.demand | {"link_0": np.array([round(usual * np.exp(along[0]))], float)}
    return Road(road.links | {UNLISTED: split}, demand, road.splits)


def _diagram(observed: Observed, centres_m: Array, units: Units, log: ReadLog) -> dict[str, Array]:
    """Each link takes its lanes and its diagram from the stations on either side.

    A station that is never in a queue shows only that its capacity is above its peak flow.
    """
    loops, speeds = sorted(observed.loops, key=lambda series: series.station.position_m), observed.fixes.speed_m_s
    places = np.array([series.station.position_m for series in loops])

    def along(values: Array, otherwise: float) -> Array:
        known = np.isfinite(values)
        return np.interp(centres_m, places[known], values[known]) if known.any() else np.full(len(centres_m), otherwise)

    free = np.array([free_speed_of(series.speed_m_s()) for series in loops])
    usual_speed = known_median(free, known_median([free_speed_of(speeds[:: 1 + len(speeds) // 10**6])], FREE_SPEED_M_S))
    peak, capacity, wave = np.array([station_diagram(series, usual_speed) for series in loops]).reshape(-1, 3).T
    lanes = np.array([lanes_of(series) for series in loops])
    basis = (
        "fitted to the loops" if np.isfinite(capacity).any() else "defaults, as no loop both counts and shows a queue"
    )
    lane_veh_h, usual_wave = known_median(capacity / lanes, LANE_VEH_H), known_median(wave, WAVE_M_S)
    capacity = np.fmax(np.where(np.isnan(capacity), lanes * lane_veh_h, capacity), OVER_PEAK * peak)
    diagram = {
        "lanes": along(lanes, LANES).round(),
        "free_speed_m_s": ((along(free, usual_speed) + usual_speed) / 2).round(1),
        "wave_speed_m_s": along(wave, WAVE_M_S).round(1),
    }
    diagram["capacity_veh_h_lane"] = (along(capacity, LANES * LANE_VEH_H) / diagram["lanes"]).round()
    log.note(
        f"Derived {len(centres_m)} links of {units.length.text(abs(centres_m[1] - centres_m[0]), 2)}, with a free "
        f"speed of about {units.speed.text(usual_speed, 0)}. Capacity, about "
        f"{lane_veh_h:,.0f} veh/h a lane, and wave speed, {units.speed.text(usual_wave, 0)}, are {basis}. "
        "To change them, edit the scenario in the results folder and pass it back."
    )
    return diagram


def station_diagram(series: Series, free_speed: float) -> tuple[float, float, float]:
    return fit_diagram(series.end_s, series.readings.get("flow", np.full(1, np.nan)), series.speed_m_s(), free_speed)

"""A road's tables from its usual days: capacities, and demands, splits and bottlenecks by time and kind of day."""

import warnings
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from roadfuse.experiments.jobs.learned.past_days import Days
from roadfuse.experiments.jobs.learned.station_health import Screened
from roadfuse.experiments.scenario.number_tables import Columns
from roadfuse.experiments.scenario.road import LINK_COLUMNS, RAMP_CAPACITY_VEH_H_LANE, WEEKEND, Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.fusion.forecast.imputing import Profiles, Sections, imputed
from roadfuse.fusion.forecast.usual import FLOW, MEDIAN, is_weekend
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S, Corridor

_OVER_USUAL, _OVER_PEAK = 1.12, 1.05  # a capacity is at least this much over the usual day's peak, and over any day's
_QUEUED_SHARE, _LEAST_QUEUED = 0.6, 12  # of the free speed; readings
_ASSUMED_LOAD = 0.6  # of the capacity, on a free road with no counts
_RAMP_ROOM = 2.0  # a ramp's capacity over its peak, which lets it push into a queue
_SPREAD_RANGES = {"noise.upstream": (0.02, 0.3), "noise.ramps": (0.02, 0.3), "noise.correlation_per_min": (0.8, 0.995)}
_ASSUMED_SPREAD = {"noise.upstream": 0.05, "noise.ramps": 0.08, "noise.correlation_per_min": 0.96}
_LEAST_DAYS_FOR_SPREAD, _BUSY_SHARE = 3, 0.5


def learned_road(base: Scenario, days: Days, found: Screened, usual: Array) -> tuple[Road, list[dict[str, Any]]]:
    """`base` gives the links, and `usual` is `[weekday and weekend, statistics, periods, stations]`. Returns the road,
    and the keys of the ramps whose counts a filter can use.
    """
    corridor, links = base.corridor, base.link_at(days.position_m)
    counted, ramp_links = _counted_ramps(base, days, found)
    sections = Sections.of(np.unique(links[found.timing]), np.array(list(ramp_links.values())))
    speed = _by_kind(usual[:, MEDIAN], found, links, found.timing, sections)
    if found.counting.any():
        flow = _by_kind(usual[:, FLOW], found, links, found.counting, sections)
    else:
        flow = _assumed_flow(corridor, sections, speed)
    kinds = [
        imputed(corridor, sections, *each, flow.max(axis=(0, 1))) for each in zip(speed, flow, counted, strict=True)
    ]
    plan = Profiles(*(np.vstack(each) for each in zip(*kinds, strict=True)))

    measured = _capacities(corridor, found, links, sections)[sections.of_links(corridor.links)]
    capacity = np.maximum(measured, _OVER_USUAL * plan.inflow.max(axis=0))
    road = learned_tables({name: base.road.links[name] for name in LINK_COLUMNS}, capacity, plan, corridor.sources)
    alone = [link for link in ramp_links.values() if list(ramp_links.values()).count(link) == 1]
    ramps = [
        {"name": series.name, "link": link, "interval_s": float(series.end_s[0] - series.start_s[0])}
        for at, link in ramp_links.items()
        if link in alone and link not in sections.firsts and link in (*road.corridor.entries, *road.corridor.exits)
        for series in [days.ramps[at].series]
    ]
    return road, ramps


def learned_tables(links: Columns, capacity_veh_h: Array, plan: Profiles, sources: Array) -> Road:
    """The `links` with these capacities, and with a ramp wherever the `plan` has traffic join or leave."""
    table = links | {"capacity_veh_h_lane": np.ceil(capacity_veh_h / links["lanes"])}
    capacity, demand, split = table["capacity_veh_h_lane"] * table["lanes"], plan.demand.round(), plan.split.round(4)
    joins, limited = np.asarray(demand.any(axis=0)), np.isfinite(plan.limit).any(axis=0)
    table["on_ramp_lanes"] = np.ceil(_RAMP_ROOM * demand.max(axis=0) / RAMP_CAPACITY_VEH_H_LANE * 10) / 10
    joins[sources], table["on_ramp_lanes"][sources] = True, 0
    limits = _profiles(np.minimum(plan.limit, capacity).round(), limited) if limited.any() else None
    return Road(table, _profiles(demand, joins), _profiles(split, split.any(axis=0)), limits)


def _profiles(values: Array, links: Any) -> Columns:
    weekend, period = np.divmod(np.arange(len(values), dtype=float), len(values) // 2)
    times = {WEEKEND: weekend, "time_s": period * (2 * DAY_S // len(values))}
    return times | {f"link_{link}": values[:, link] for link in np.flatnonzero(links)}


def _by_kind(usual: Array, found: Screened, links: Array, sound: Array, sections: Sections) -> Array:
    """A station that was silent on one kind of day takes no part in that one."""
    read, kinds = np.isfinite(found.past.speed).any(axis=1) & found.past.ordinary[:, None], []
    for weekend, values in enumerate(usual):
        heard = sound & read[is_weekend(found.past.midnight_s) == weekend].any(axis=0)
        kinds.append(_by_section(values, links, heard if heard.any() else sound, sections))
    return np.array(kinds)


def _by_section(values: Array, links: Array, sound: Array, sections: Sections) -> Array:
    """The mean of the sound stations on each section's link, or the line between the nearest ones."""
    places = np.unique(links[sound])
    means = np.stack([values[..., sound & (links == link)].mean(axis=-1) for link in places], axis=-1)
    return np.apply_along_axis(lambda row: np.interp(sections.stations, places, row), -1, means)


def _assumed_flow(road: Corridor, sections: Sections, speed: Array) -> Array:
    """A queue's flow is what the diagram gives for its speed. A free section has that of the nearest queues."""
    at = sections.stations
    wave, capacity = road.wave_speed_m_s[at], 3600 * road.capacity_veh_s[at]
    load = 3600 * wave * road.jam_density_veh_m[at] * speed / (speed + wave) / capacity

    def filled(loads: Array, queued: Array) -> Array:
        return np.interp(at, at[queued], loads[queued]) if queued.any() else np.full(len(at), _ASSUMED_LOAD)

    queued = speed < 0.75 * road.free_speed_m_s[at]
    loads = np.array([[filled(*row) for row in zip(*kind, strict=True)] for kind in zip(load, queued, strict=True)])
    return np.asarray(uniform_filter1d(loads, 5, axis=1, mode="wrap") * capacity)


def _counted_ramps(base: Scenario, days: Days, found: Screened) -> tuple[Array, dict[int, int]]:
    """What joins at each link's head, as `[kinds, periods, links]`, and each ramp's link by its number.

    An on-ramp joins just past its position and an off-ramp leaves just before, as PeMS places them beside a station.
    """
    counted, links = np.zeros((2, days.speed.shape[1], base.corridor.links)), {}
    for at, ramp in enumerate(days.ramps):
        link = int(base.link_at(ramp.series.station.position_m))
        flow = np.where((ramp.flow > 0).any(axis=1, keepdims=True), ramp.flow, np.nan)[..., None]  # or it was dead
        if link >= 0 and 0 < link + ramp.joins < base.corridor.links and np.isfinite(flow).any():
            past, links[at] = found.past._replace(speed=flow, flow=flow), link + ramp.joins
            usual = np.nan_to_num([past.usual(weekend)[FLOW, :, 0] for weekend in (False, True)])
            counted[..., links[at]] += usual if ramp.joins else -usual
    return counted, links


def _capacities(road: Corridor, found: Screened, links: Array, sections: Sections) -> Array:
    """By section: that whose diagram passes through the station's queued readings, and not under its peak flow."""
    if not found.counting.any():
        return np.asarray(3600 * road.capacity_veh_s[sections.stations])
    capacities = np.zeros(len(links))
    for at in np.flatnonzero(found.counting):
        speed, flow, link = found.past.speed[..., at], found.past.flow[..., at], links[at]
        free, wave = road.free_speed_m_s[link], road.wave_speed_m_s[link]
        capacities[at] = _OVER_PEAK * np.nanquantile(flow, 0.99)
        if (queued := (speed > 0) & (speed < _QUEUED_SHARE * free) & (flow > 0)).sum() >= _LEAST_QUEUED:
            through = np.median(flow[queued] * (1 / speed[queued] + 1 / wave)) / (1 / free + 1 / wave)
            capacities[at] = max(capacities[at], through)
    return _by_section(capacities, links, found.counting, sections)


def spread_keys(found: Screened, usual: Array, road: Road) -> dict[str, float]:
    """How far a day's flows stray from the usual day's, and for how long, at busy times.

    The upstream demand has what all the stations share. The ramps have what grows between the two halves of the road:
    a station's own error of counting does not add up along it.
    """
    past, counting = found.past, found.counting
    if counting.sum() < 2 or past.ordinary.sum() < _LEAST_DAYS_FOR_SPREAD:
        return _ASSUMED_SPREAD
    expected = usual[is_weekend(past.midnight_s[past.ordinary]).astype(int), FLOW][..., counting]
    busy = expected.mean(axis=2) > _BUSY_SHARE * expected.mean(axis=2).max()
    apart = np.where(busy[..., None], past.flow[past.ordinary][..., counting] / np.maximum(expected, 1) - 1, np.nan)
    corridor, lag = road.corridor, max(len(busy[0]) // 96, 1)  # a quarter of an hour
    shares = corridor.demand_veh_s[:, 1:] * 3600 / expected[busy].mean(), corridor.split
    reach = np.sqrt(np.quantile(sum((each**2).sum(axis=1) for each in shares), 0.75) / 3)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # at quiet times
        level, (above, below) = (
            np.nanmedian(apart, axis=2),
            (np.nanmedian(each, axis=2) for each in np.array_split(apart, 2, axis=2)),
        )
        kept = np.maximum(1 - (_spread(level[:, lag:] - level[:, :-lag]) / _spread(level)) ** 2 / 2, 0)
        values = _spread(level), _spread(below - above) / reach, kept ** (60 * len(busy[0]) / DAY_S / lag)
    return {
        key: round(float(np.clip(np.nan_to_num(value), *limits)), 3)
        for (key, limits), value in zip(_SPREAD_RANGES.items(), values, strict=True)
    }


def _spread(values: Array) -> Any:
    """A standard deviation that incidents do not move."""
    return 1.4826 * np.nanmedian(np.abs(values))

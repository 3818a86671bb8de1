"""An imported network fitted to its loops: free speeds, capacities, demands and the splits at junctions."""

from collections.abc import Sequence

import numpy as np

from roadfuse.experiments.jobs.recorded.derive import station_diagram
from roadfuse.experiments.scenario.road import Road
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.diagrams import balanced_flows, free_speed_of, known_median
from roadfuse.sensors.files.cleaning.series import Series

_LEAST_SHARE = 0.01


def fitted_to_loops(road: Road, loops: Sequence[Series], links: Array) -> Road:
    """`links` are the loops' own, or -1."""
    loops, links, whole = (
        [each for each, link in zip(loops, links, strict=True) if link >= 0],
        links[links >= 0],
        road.corridor,
    )
    speed = np.array([free_speed_of(each.speed_m_s()) for each in loops]) / whole.free_speed_m_s[links]
    peak = np.array([station_diagram(each, np.nan)[0] for each in loops]) / (3600 * whole.capacity_veh_s[links])
    usual = known_median(speed, 1.0)
    table = road.links | {
        "free_speed_m_s": (whole.free_speed_m_s * (_along(road, links, speed, usual) + usual) / 2).round(1),
        "capacity_veh_h_lane": (road.links["capacity_veh_h_lane"] * _along(road, links, np.fmax(peak, 1), 1)).round(),
    }
    counts = [each.readings.get("flow", np.empty(0)) for each in loops]
    if not (counting := [at for at, each in enumerate(counts) if (each > 0).any()]):
        return Road(table, road.demand, road.splits)
    flow = balanced_flows(whole, links[counting], np.array([np.nanmean(counts[at]) for at in counting]))
    demand = {f"link_{link}": flow[link : link + 1].round() for link in whole.sources}
    splits = {"time_s": road.splits["time_s"]}
    assert whole.network
    for outs in (outs for ins, outs in whole.network.junctions if len(ins) and len(outs) > 1):
        shares = np.maximum(flow[outs] / flow[outs].sum(), _LEAST_SHARE).round(3)
        splits |= {f"link_{outs[at]}": shares[at : at + 1] for at in np.argsort(shares)[:-1]}
    return Road(table, road.demand | demand, splits)


def _along(road: Road, links: Array, values: Array, otherwise: float) -> Array:
    """For every link, between the values that its road has."""
    found, order = np.full(road.corridor.links, otherwise, float), np.argsort(links, kind="stable")
    for each in road.corridor.roads:
        if len(own := order[((links >= each.start) & (links < each.stop) & np.isfinite(values))[order]]):
            found[each] = np.interp(np.arange(each.start, each.stop), links[own], values[own])
    return found

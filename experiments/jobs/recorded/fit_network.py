"""An imported network fitted to its loops: free speeds, capacities, demands and the splits at junctions."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from roadfuse.experiments.jobs.recorded.derive import fit_diagram, free_speed_of
from roadfuse.experiments.scenario.road import Road
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.series import Series

_ASSUMED_WEIGHT, _CONSERVED_WEIGHT = 0.03, 30.0  # beside a count's
_LEAST_SHARE, _LEAST_VEH_H = 0.01, 10.0


def fitted_to_loops(road: Road, loops: Sequence[Series], links: Array) -> Road:
    """`links` are the loops' own, or -1."""
    loops, links, whole = (
        [each for each, link in zip(loops, links, strict=True) if link >= 0],
        links[links >= 0],
        road.corridor,
    )
    speed = np.array([free_speed_of(each.speed_m_s()) for each in loops]) / whole.free_speed_m_s[links]
    peak = np.array([fit_diagram(each, np.nan)[0] for each in loops]) / (3600 * whole.capacity_veh_s[links])
    usual = float(np.nanmedian(speed)) if np.isfinite(speed).any() else 1.0
    table = road.links | {
        "free_speed_m_s": (whole.free_speed_m_s * (_along(road, links, speed, usual) + usual) / 2).round(1),
        "capacity_veh_h_lane": (road.links["capacity_veh_h_lane"] * _along(road, links, np.fmax(peak, 1), 1)).round(),
    }
    counts = [each.readings.get("flow", np.empty(0)) for each in loops]
    if not (counting := [at for at, each in enumerate(counts) if (each > 0).any()]):
        return Road(table, road.demand, road.splits)
    flow = _balanced(road, links[counting], np.array([np.nanmean(counts[at]) for at in counting]))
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


def _balanced(road: Road, counted: Array, counts: Array) -> Array:
    """Each link's mean flow, by least squares: vehicles are conserved, the counts are met, and where they say nothing
    the assumed demands and splits hold.
    """
    whole, network = road.corridor, road.corridor.network
    assert network
    links, own = np.arange(whole.links), sparse.eye_array(whole.links, format="csr")
    ending, starting = (
        sparse.csr_array((np.ones(whole.links), (nodes, links)), (len(network.ways[0]), whole.links))
        for nodes in (network.to_node, network.from_node)
    )
    inner = np.setdiff1d(links, network.sources)
    taken = own - sparse.diags_array(np.where(network.heads, whole.shares(0), 1)) @ ending[network.from_node]
    equations = [
        (_CONSERVED_WEIGHT, (ending - starting)[np.flatnonzero(np.minimum(*network.ways))], 0),
        (1, own[counted], counts),
        (_ASSUMED_WEIGHT, own[whole.entries], 3600 * whole.demand_veh_s[0]),
        (_ASSUMED_WEIGHT, taken[inner], 0),
    ]
    left = sparse.vstack([weight * rows for weight, rows, _ in equations])
    right = np.concatenate([np.full(rows.shape[0], weight) * value for weight, rows, value in equations])
    return np.maximum(spsolve((left.T @ left + 1e-9 * own).tocsc(), left.T @ right), _LEAST_VEH_H)

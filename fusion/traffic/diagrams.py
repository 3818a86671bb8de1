"""Fitting the traffic model to loops: each station's fundamental diagram, and a network's mean flows."""

import os
import sys
import threading
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor

WAVE_M_S, _WAVE_RANGE_M_S = 5.5, (4.6, 8.0)
OVER_PEAK = 1.1  # a station's capacity, over the flow that it is seen to keep up
_FULL_OCCUPANCY_OVER_JAM = 3.0
_ASSUMED_WEIGHT, _CONSERVED_WEIGHT = 0.03, 30.0  # beside a count's
_LEAST_VEH_H = 10.0

# A process that forks while another of its threads is in SciPy's sparse solver prints an error, and
# Ray forks as it starts.
_SOLVING = threading.Lock()
if sys.platform != "win32":
    os.register_at_fork(before=_SOLVING.acquire, after_in_parent=_SOLVING.release, after_in_child=_SOLVING.release)


def known_median(values: Sequence[float] | Array, otherwise: float) -> float:
    known = np.asarray(values, float)[np.isfinite(values)]
    return float(np.median(known)) if len(known) else otherwise


def free_speed_of(speeds: Array) -> float:
    """The middle of the fast readings. NaN if there are none that a free road would give."""
    speeds = speeds[(speeds > 15) & (speeds < 45)]
    return float(np.median(speeds[speeds > 0.75 * np.quantile(speeds, 0.85)])) if len(speeds) >= 3 else np.nan


def fit_diagram(end_s: Array, flow: Array, speed: Array, free_speed: float) -> tuple[float, float, float]:
    """From one station's readings: the peak flow over five minutes, then capacity and wave speed if it saw a queue."""
    if (known := np.isfinite(flow) & np.isfinite(speed) & (speed > 0)).sum() < 3:
        return known_median(flow, np.nan), np.nan, np.nan
    _, period = np.unique(np.ceil(end_s[known] / 300), return_inverse=True)
    flow, density = (
        np.bincount(period, each) / np.bincount(period) for each in (flow[known], flow[known] / speed[known])
    )
    peak, queued = float(np.quantile(flow, 0.98)), flow < 0.6 * free_speed * density
    if queued.sum() < 3:
        return peak, np.nan, np.nan
    capacity = OVER_PEAK * peak
    beyond = np.maximum(density[queued] - capacity / free_speed, 1e-9)
    return peak, capacity, float(np.clip(np.median((capacity - flow[queued]) / beyond), *_WAVE_RANGE_M_S))


def within_jam(density: Array, road: Corridor, links: Array) -> Array:
    """A loop under a standing vehicle is occupied throughout, which reads as denser than any queue is."""
    jam = 1000 * road.jam_density_veh_m[links]
    return np.where(density < _FULL_OCCUPANCY_OVER_JAM * jam, np.minimum(density, jam), density)


def balanced_flows(whole: Corridor, counted: Array, counts: Array) -> Array:
    """Each link's mean flow, by least squares: vehicles are conserved, the counts are met, and where they say nothing
    the assumed demands and splits hold.
    """
    network = whole.network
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
    with _SOLVING:
        return np.maximum(spsolve((left.T @ left + 1e-9 * own).tocsc(), left.T @ right), _LEAST_VEH_H)

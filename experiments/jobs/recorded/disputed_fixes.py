"""What devices' claims show before anything is fitted: how much drivers differ, and which fixes are disputed."""

from collections.abc import Iterator

import numpy as np

from roadfuse.experiments.jobs.recorded.derive import free_speed_of
from roadfuse.experiments.scenario.filters import LEAST_SPREAD_M_S, REAL_SPREAD_M_S
from roadfuse.experiments.scenario.real_roads import REAL_ROAD
from roadfuse.fusion.defence.claims import Claims, new_claims
from roadfuse.fusion.defence.disputes import Watch
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.occupancy import FREE_SPEED_M_S
from roadfuse.sensors.files.cleaning.tracks import Fixes
from roadfuse.sensors.kinds.models import Gaussian

_LINK_M, _MOST_LINKS, _PERIOD_S = 150.0, 4000, 180.0
_SPREAD_OVER_DIFFERENCE = 8.0
_LEAST_MEETINGS = 20
_USUAL_NOISE: float = REAL_ROAD["probes.noise"]
_NOISE_RANGE, _MEDIAN_DIFFERENCE_SDS, _FLOWING_M_S = (0.15, 0.22), 0.954, 20.0  # attackers cannot raise it further
_EARLIER_PERIODS = 2  # a dispute may go on for so many before it is seen


def driver_spread(fixes: Fixes, direction: int) -> float:
    """From the difference between two steady devices that pass one link in one period. That is taken at the median
    link and period, which an attack on less than half of them cannot move.
    """
    centres_m, differences = _centres(fixes, direction), [np.empty(0)]
    for _, reports, _ in _periods(fixes, direction, centres_m):
        claims = new_claims(Claims.none(), reports, centres_m)
        claims = claims.take(claims.steady > 0)
        link = claims.place_m // _LINK_M
        order = np.lexsort((claims.device, link))
        claims, link = claims.take(order), link[order]
        met = np.flatnonzero((np.diff(link) == 0) & (np.diff(claims.device) != 0))
        differences.append(np.abs(np.diff(claims.speed))[met[np.unique(link[met], return_index=True)[1]]])
    if len(found := np.concatenate(differences)) < _LEAST_MEETINGS:
        return REAL_SPREAD_M_S
    return round(float(np.clip(_SPREAD_OVER_DIFFERENCE * np.median(found), LEAST_SPREAD_M_S, REAL_SPREAD_M_S)), 1)


def report_noise(fixes: Fixes) -> float:
    """The relative error of a speed, if it is well above the usual one. It is taken from two devices at the median link
    and period of those that flow freely.
    """
    cell = fixes.time_s // _PERIOD_S + 1j * (fixes.position_m // _LINK_M)
    order = np.lexsort((fixes.device, cell.real, cell.imag))
    cell, speed = cell[order], fixes.speed_m_s[order]
    met = np.flatnonzero((np.diff(cell) == 0) & (np.diff(fixes.device[order]) != 0))
    met = met[np.unique(cell[met], return_index=True)[1]]
    one, other = speed[met], speed[met + 1]
    if (free := one + other > 2 * _FLOWING_M_S).sum() < _LEAST_MEETINGS:
        return _USUAL_NOISE
    noise = float(np.median(2 * np.abs(one - other)[free] / (one + other)[free])) / _MEDIAN_DIFFERENCE_SDS
    return round(min(noise, _NOISE_RANGE[1]), 2) if noise > _NOISE_RANGE[0] else _USUAL_NOISE


def disputed_fixes(fixes: Fixes, direction: int, spread_m_s: float, relative_noise: float) -> Array:
    """Those on a link that is in dispute in their period, or soon after."""
    centres_m, disputed = _centres(fixes, direction), np.zeros(len(fixes), bool)
    free_m_s = np.full(len(centres_m), np.nan_to_num(free_speed_of(fixes.speed_m_s), nan=FREE_SPEED_M_S))
    noise = Gaussian(REAL_ROAD["probes.noise_floor"], relative_noise).spread
    watch, recent = Watch(centres_m, free_m_s, spread_m_s, noise), list[tuple[Array, Array]]()
    for rows, reports, end_s in _periods(fixes, direction, centres_m):
        recent = [*recent[-_EARLIER_PERIODS:], (rows, reports.site)]
        if links := list(watch.observe(reports, end_s, _PERIOD_S)):
            for its_rows, its_links in recent:
                disputed[its_rows] |= np.isin(its_links, links)
    return disputed


def _centres(fixes: Fixes, direction: int) -> Array:
    """Of links that cover the fixes, along the direction of travel."""
    distance_m = direction * fixes.position_m
    links = int(np.clip(np.ptp(distance_m) / _LINK_M, 1, _MOST_LINKS))
    return np.linspace(distance_m.min(), distance_m.max(), 2 * links + 1)[1::2]


def _periods(fixes: Fixes, direction: int, centres_m: Array) -> Iterator[tuple[Array, Reports, float]]:
    """Each period's fixes, as rows and as reports, and its end."""
    period, heads_m = fixes.time_s // _PERIOD_S, (centres_m[1:] + centres_m[:-1]) / 2
    order = np.argsort(period, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(period[order])) + 1):
        distance_m = direction * fixes.position_m[rows]
        columns = heads_m.searchsorted(distance_m), fixes.speed_m_s[rows], fixes.time_s[rows], np.nan, distance_m
        yield rows, Reports(fixes.device[rows], *columns), (period[rows[0]] + 1) * _PERIOD_S

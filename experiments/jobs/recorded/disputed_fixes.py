"""What devices' tracks show before anything is fitted: how much drivers differ, and which fixes are disputed."""

from collections.abc import Iterator

import numpy as np

from roadfuse.experiments.scenario.filters import LEAST_SPREAD_M_S, REAL_SPREAD_M_S
from roadfuse.fusion.defence import disputes, tracks
from roadfuse.fusion.defence.disputes import RECENT_S, Evidence
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.tracks import Fixes

_LINK_M, _MOST_LINKS = 150.0, 4000
_SPREAD_OVER_RANGE = 2.0
_REPORT_ERROR = 0.5  # of a speed: the most that one honest report is taken to be off, before its noise is fitted


def driver_spread(fixes: Fixes, direction: int) -> float:
    """From the range of the speeds that pass one place within two minutes. That is taken at the median place and time,
    which an attack on less than half of them cannot move.
    """
    ranges = [np.empty(0)]
    for _, _, evidence in _periods(fixes, direction, np.inf):
        passed = evidence.claims(evidence.within(RECENT_S))
        ranges.append((passed.high - passed.low)[passed.devices > 1])
    if not len(found := np.concatenate(ranges)):
        return REAL_SPREAD_M_S
    return round(float(np.clip(_SPREAD_OVER_RANGE * np.median(found), LEAST_SPREAD_M_S, REAL_SPREAD_M_S)), 1)


def disputed_fixes(fixes: Fixes, direction: int, spread_m_s: float) -> Array:
    """Those at a place that is disputed in their period or the next."""
    disputed, earlier = np.zeros(len(fixes), bool), (np.empty(0, np.int64),) * 2
    for rows, links, evidence in _periods(fixes, direction, spread_m_s):
        found = disputes.bracket_of(evidence, lambda speed: spread_m_s + _REPORT_ERROR * speed)[0].disputed
        for its_rows, its_links in (earlier, (rows, links)):
            disputed[its_rows] |= found[its_links]
        earlier = rows, links
    return disputed


def _periods(fixes: Fixes, direction: int, spread_m_s: float) -> Iterator[tuple[Array, Array, Evidence]]:
    """Each period's fixes, as rows and their links on a grid of its own, and the tracks by its end."""
    if not len(fixes):
        return
    distance_m, period = direction * fixes.position_m, fixes.time_s // RECENT_S
    links = int(np.clip(np.ptp(distance_m) / _LINK_M, 1, _MOST_LINKS))
    edges_m, hops = np.linspace(distance_m.min(), distance_m.max(), links + 1), tracks.NO_HOPS
    order = np.argsort(period, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(period[order])) + 1):
        at = edges_m[1:-1].searchsorted(distance_m[rows], "right")
        columns = fixes.speed_m_s[rows], fixes.time_s[rows], np.nan, distance_m[rows]
        before = Evidence(hops, edges_m, (period[rows[0]] + 1) * RECENT_S, spread_m_s)
        evidence = disputes.observed(before, Reports(fixes.device[rows], at, *columns), RECENT_S)
        hops = evidence.hops
        yield rows, at, evidence

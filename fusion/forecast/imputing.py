"""The demands, splits and capacities under which the traffic model gives a measured day.

The road is cut into sections, one round each station. What enters a section and does not stay must leave it, so the
difference between neighbouring sections is the flow of the ramps that nobody counted. Where a queued section meets a
faster one there is a bottleneck, whose capacity is the flow that got through.
"""

import itertools
from typing import NamedTuple

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S, Corridor

_QUEUED_BELOW, _FREE_ABOVE = 0.8, 0.9  # of the free speed
_INNER_RISE = 1.25  # of speed from one queued section to the next, at which a second bottleneck is taken to lie
_LIGHT = 0.9  # of the density at the busiest time, were it free
_MOST_SPLIT = 0.9


class Sections(NamedTuple):
    """The link of each section's station, and its first link."""

    stations: Array
    firsts: Array

    @staticmethod
    def of(stations: Array, taken: Array) -> "Sections":
        """They meet midway between stations, at a link that is not `taken` if there is one."""
        gaps = (np.arange(above + 1, below + 1) for above, below in itertools.pairwise(stations))
        firsts = [min(gap, key=lambda link, gap=gap: (link in taken, abs(link - gap.mean()))) for gap in gaps]  # type: ignore[misc]
        return Sections(stations, np.array([0, *firsts], np.int64))

    def of_links(self, count: int) -> Array:
        return self.firsts.searchsorted(np.arange(count), "right") - 1


class Profiles(NamedTuple):
    """Each is `[periods, links]`, in veh/h or as a share. `limit` is infinite where there is no bottleneck."""

    inflow: Array
    demand: Array
    split: Array
    limit: Array


def imputed(road: Corridor, sections: Sections, speed: Array, flow: Array, counted: Array, busiest: Array) -> Profiles:
    """`speed` and `flow` are `[periods, sections]` over one day. `counted[periods, links]` is what joins at each
    link's head by the ramps' own counts, less what leaves. `busiest` is each section's greatest usual flow.
    """
    section, period_h = sections.of_links(road.links), DAY_S / len(speed) / 3600
    own = sections.stations[section]
    joined = counted.cumsum(axis=1)
    passing = np.maximum(flow[:, section] + joined - joined[:, own], 0)
    relative = speed / road.free_speed_m_s[sections.stations]
    relative = np.where(flow < _LIGHT * busiest * relative, 1, relative)  # slow in light traffic is no queue
    in_model = np.interp(relative, [0, 0.02, _QUEUED_BELOW, _FREE_ABOVE], [0.02, 0.02, _QUEUED_BELOW, 1])
    vehicles = passing / 3600 * road.length_m / (in_model[:, section] * road.free_speed_m_s)
    gain = (np.roll(vehicles, -1, axis=0) - np.roll(vehicles, 1, axis=0)) / (2 * period_h)
    stored = gain.cumsum(axis=1)
    outflow = np.maximum(passing + stored[:, own] - stored, 0)
    inflow = np.maximum(outflow + gain, 0)
    arriving = np.hstack([np.zeros((len(speed), 1)), outflow[:, :-1]])
    net = np.where(np.isin(np.arange(road.links), sections.firsts), inflow - arriving, counted)
    split = np.minimum(np.maximum(-net, 0) / np.maximum(arriving, 1), _MOST_SPLIT)

    beyond = np.hstack([in_model[:, 1:], np.ones((len(speed), 1))])
    heads = (in_model < 1) & ((beyond == 1) | (beyond > _INNER_RISE * in_model))
    necks, limit = np.append(sections.firsts[1:], road.links - 1), np.full(inflow.shape, np.inf)
    limit[:, necks] = np.where(heads, inflow[:, necks], np.inf)
    return Profiles(inflow, np.maximum(net, 0), split, limit)

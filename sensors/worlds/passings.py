"""The vehicles that pass the middle of some links, where simulated loops stand."""

from collections.abc import Sequence

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.worlds.world import DayPlan, Traffic, Vehicles

_NOBODY = Vehicles(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))
_SLOWEST_M_S = 0.1


class Passings:
    def __init__(self, plan: DayPlan, links: Array) -> None:
        """`links` are rising."""
        self.plan, self.links, self._places_m = plan, links, plan.corridor.centres_m[links]
        self._before = _NOBODY

    def during(self, trace: Sequence[Traffic], random: np.random.Generator) -> tuple[Array, Array]:
        """For each passing of one update: the loop, as an index of `links`, and the vehicle's speed."""
        steps = [
            self._drawn(traffic, random) if traffic.vehicles is None else self._counted(traffic.vehicles)
            for traffic in trace
        ]
        loop, speed_m_s = map(np.concatenate, zip(*steps, strict=True))
        return loop, np.maximum(speed_m_s, _SLOWEST_M_S)

    def _drawn(self, traffic: Traffic, random: np.random.Generator) -> tuple[Array, Array]:
        """In a world with no vehicles they pass at random, at the link's flow and speed."""
        counts = random.poisson(traffic.flow_veh_h[self.links] * self.plan.step_s / 3600)
        loop = np.repeat(np.arange(len(self.links)), counts)
        return loop, traffic.speed_m_s[self.links[loop]]

    def _counted(self, now: Vehicles) -> tuple[Array, Array]:
        """A vehicle that has just joined a road, or just left one, is taken to have kept its speed for the step."""
        road, step_s, before = self.plan.corridor, self.plan.step_s, self._before
        self._before = now
        was_m, is_m = before.positions_m(road), now.positions_m(road)
        _, earlier, later = np.intersect1d(
            before.numbers_by_road(road), now.numbers_by_road(road), assume_unique=True, return_indices=True
        )
        from_m, speed_m_s = is_m - np.minimum(now.speed_m_s * step_s, now.offset_m), now.speed_m_s.copy()
        from_m[later], speed_m_s[later] = was_m[earlier], (is_m[later] - was_m[earlier]) / step_s
        left = np.delete(np.arange(len(was_m)), earlier)
        ahead_m = np.minimum(before.speed_m_s[left] * step_s, road.length_m[before.link[left]] - before.offset_m[left])
        firsts = self._places_m.searchsorted(np.append(from_m, was_m[left]), "right")
        counts = np.maximum(self._places_m.searchsorted(np.append(is_m, was_m[left] + ahead_m), "right") - firsts, 0)
        vehicle = np.repeat(np.arange(len(counts)), counts)
        nth = np.arange(len(vehicle)) - vehicle.searchsorted(vehicle)
        return firsts[vehicle] + nth, np.append(speed_m_s, before.speed_m_s[left])[vehicle]

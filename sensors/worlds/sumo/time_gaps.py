"""How SUMO's links get the scenario's capacities: their drivers keep longer time gaps.

A lane's capacity is the inverse of the headway between its vehicles. But the headway that a time gap gives depends on
the speeds and the lane changes there, so the gap also grows with the vehicles that a link has carried beyond its
capacity. In a lasting queue the link then carries just its capacity.
"""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.worlds.world import DayPlan, Vehicles

_OWN_HEADWAY_S = 2.0  # above that of drivers who keep their own gap, so that no link starts below its capacity
_LONGEST_HEADWAY_S = 1000.0  # on a closed link
_DOUBLING_S = 60.0  # the headway doubles once the excess is what the link should carry in this time
_ROUNDED_S = 0.05  # each change costs a call for each driver


class TimeGaps:
    def __init__(self, plan: DayPlan) -> None:
        self._plan, self._excess = plan, np.zeros(plan.corridor.links)

    def added_s(self, capacity_veh_s: Array) -> Array:
        """By link: how much longer than their own the drivers' gaps are to be in the next step."""
        lanes = np.maximum(np.round(self._plan.lanes), 1)
        self._capacity_veh_s = np.maximum(capacity_veh_s, lanes / _LONGEST_HEADWAY_S)
        headway_s = lanes / self._capacity_veh_s * (1 + self._excess / (self._capacity_veh_s * _DOUBLING_S))
        return np.asarray(np.round(np.maximum(headway_s - _OWN_HEADWAY_S, 0) / _ROUNDED_S) * _ROUNDED_S)

    def count(self, vehicles: Vehicles) -> None:
        """Call it with the vehicles after that step."""
        road = self._plan.corridor
        flow_veh_s = np.bincount(vehicles.link, vehicles.speed_m_s, road.links) / road.length_m
        excess = self._excess + (flow_veh_s - self._capacity_veh_s) * self._plan.step_s
        self._excess = np.clip(excess, 0, self._capacity_veh_s * _DOUBLING_S)

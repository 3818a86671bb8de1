"""Devices that ride in a world's own vehicles, and so report each driver's speed and not the link's."""

from collections.abc import Sequence

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import fractions
from roadfuse.sensors.worlds.fleet import Fleet, Rows
from roadfuse.sensors.worlds.world import Traffic, Vehicles

_EQUIPPED = -1  # the stream that chooses the vehicles with a device


class Riders(Fleet):
    """A device's number is its vehicle's on the road that it is on, so on each road of a network it has a new id."""

    def __post_init__(self) -> None:
        super().__post_init__()
        self._boarded = np.empty(0, np.int64)  # the numbers that were on a road when the last update ended

    def board(self, update: int, trace: Sequence[Traffic]) -> None:
        """Add the devices of the vehicles that reach a road in this update."""
        plan, road = self.plan, self.plan.corridor
        self._carriers = [self._equipped(traffic.vehicles) for traffic in trace if traffic.vehicles is not None]
        step = np.repeat(np.arange(len(trace)), [len(each.link) for each in self._carriers])
        numbers, links, _, _ = map(np.concatenate, zip(*self._carriers, strict=True))
        numbers, first = np.unique(numbers, return_index=True)
        new, self._boarded = ~np.isin(numbers, self._boarded), self._carriers[-1].number
        enters_s = plan.end_s(update) - (len(trace) - 1 - step[first[new]]) * plan.step_s
        start_m, known = road.edges_m[links[first[new]]], len(self)
        self.add(start_m, enters_s, np.full(len(start_m), np.inf), plan.random("arrivals", update))
        self.devices["number"][known:] = numbers[new]

    def _equipped(self, vehicles: Vehicles) -> Vehicles:
        chosen = vehicles.take(fractions(self.plan.seed, _EQUIPPED, vehicles.number) < self.probes.penetration)
        return chosen._replace(number=chosen.numbers_by_road(self.plan.corridor))

    def move(self, step: int, kind: Array, links: Array, speed: Array, now_s: float) -> None:
        """One whose fault drives it its own way goes on until its vehicle has left."""
        devices, carriers = self.devices, self._carriers[step]
        _, rows, carried = np.intersect1d(devices["number"], carriers.number, assume_unique=True, return_indices=True)
        self._speeds_m_s = np.zeros(len(self))
        self._speeds_m_s[rows] = carriers.speed_m_s[carried]
        devices["exit_m"][:] = -np.inf
        devices["exit_m"][rows] = np.inf
        super().move(step, kind, links, speed, now_s)
        riding = ~self.probes.faults.steers(kind[rows])
        devices["position_m"][rows[riding]] = carriers.positions_m(self.plan.corridor)[carried[riding]]

    def own_speeds(self, rows: Rows, traffic: Array) -> Array:
        return self._speeds_m_s[rows]

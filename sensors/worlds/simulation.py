"""The source of a simulated day: a world that is stepped, its incidents, and the sensors that watch it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.kinds.faults import REPLAY_S
from roadfuse.sensors.source import Emission
from roadfuse.sensors.worlds.world import Controls, DayPlan, Traffic, World

_DROP_FROM, _DROP_FULL = 1.1, 1.4  # times the critical density: where the capacity drop begins, and where it is whole


@dataclass(frozen=True)
class Incident:
    link: int
    start_s: float
    end_s: float
    capacity: float  # the share that is left


class Replay:
    """What a sensor read an hour ago, or at the start if that is nearer."""

    def __init__(self, plan: DayPlan) -> None:
        self._past: deque[Array] = deque(maxlen=1 + int(REPLAY_S / plan.interval_s))

    def before(self, now: Array) -> Array:
        """Call it once an update, with the present readings."""
        self._past.append(now.copy())
        return self._past[0]


class SimulatedSensors(Protocol):
    """One kind of sensor that watches the world."""

    def begin(self, vehicles: bool) -> None:
        """Put the sensors as they are at the start, in a world that has vehicles or has none."""

    def measure(self, update: int, trace: Sequence[Traffic]) -> Emission:
        """Their reports and labels. `trace` is the true traffic after each step of the update."""


@dataclass
class Simulation:
    """It runs the world once, and all the `sensors` measure that. To go back, it starts the day again.

    `capacity_drop` is the share of its capacity that a link loses while there is a queue on a link that leads to it.
    """

    world: World
    plan: DayPlan
    sensors: Sequence[SimulatedSensors]
    incidents: Sequence[Incident] = ()
    capacity_drop: float = 0.0

    def __post_init__(self) -> None:
        self._next, road = 0, self.plan.corridor
        self._critical_veh_km, self._pairs = 1000 * road.capacity_veh_s / road.free_speed_m_s, road.pairs

    def emit(self, update: int) -> Emission:
        if update == self._next - 1:
            return self._last
        first, self._next = self._next if update >= self._next else 0, 0  # after a failure, too, it starts again
        if not first:
            self.world.start(self.plan)
            self._density_veh_km = np.zeros(self.plan.corridor.links)
        for each in range(first, update + 1):
            self._last: Emission = self._measured(each)
        self._next = update + 1
        return self._last

    def _measured(self, update: int) -> Emission:
        plan, trace = self.plan, []
        for step in range(update * plan.steps, (update + 1) * plan.steps):
            trace.append(traffic := self.world.step(self._controls(plan.start_s + step * plan.step_s)))
            self._density_veh_km = traffic.density_veh_km
        emission = Emission({}, {}, np.array(traffic[:3]))
        for sensors in self.sensors:
            if not update:
                sensors.begin(traffic.vehicles is not None)
            measured = sensors.measure(update, trace)
            emission.reports.update(measured.reports)
            emission.labels.update(measured.labels)
        return emission

    def _controls(self, now_s: float) -> Controls:
        capacity = np.ones(self.plan.corridor.links, np.float32)
        for incident in self.incidents:
            if incident.start_s <= now_s < incident.end_s:
                capacity[incident.link] *= incident.capacity
        if self.capacity_drop:
            crowding, behind = self._density_veh_km / self._critical_veh_km, np.zeros(len(capacity))
            np.maximum.at(behind, self._pairs[:, 1], crowding[self._pairs[:, 0]])
            capacity *= 1 - self.capacity_drop * np.interp(behind, (_DROP_FROM, _DROP_FULL), (0, 1))
        return Controls(capacity)

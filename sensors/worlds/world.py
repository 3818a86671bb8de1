"""The simulated truth: one draw of the traffic model, with incidents that the filter is not told of."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import InputNoise, TrafficModel
from roadfuse.sensors.kinds.faults import REPLAY_S
from roadfuse.sensors.source import Emission, Labels

_ROUNDING = 1e-6  # what float32 leaves on a link that has emptied


@dataclass(frozen=True)
class Incident:
    link: int
    start_s: float
    end_s: float
    capacity: float  # the share that is left


@dataclass(frozen=True)
class World:
    corridor: Corridor
    noise: InputNoise
    step_s: float
    start_s: float
    interval_s: float
    seed: int
    incidents: Sequence[Incident] = ()

    @property
    def steps(self) -> int:
        return round(self.interval_s / self.step_s)

    def end_s(self, update: int) -> float:
        return self.start_s + (update + 1) * self.interval_s

    def random(self, purpose: str, update: int = 0) -> np.random.Generator:
        """Each purpose has its own numbers, so that adding an attack, say, leaves the honest reports as they were."""
        return np.random.default_rng([self.seed, update, *purpose.encode()])


class Replay:
    """What a sensor read an hour ago, or at the start if that is nearer."""

    def __init__(self, world: World) -> None:
        self._past: deque[Array] = deque(maxlen=1 + int(REPLAY_S / world.interval_s))

    def before(self, now: Array) -> Array:
        """Call it once an update, with the present readings."""
        self._past.append(now.copy())
        return self._past[0]


class SimulatedSensors(Protocol):
    """One group of sensors that watches the world."""

    every_step: bool  # whether it needs the traffic after every step of an update, or only after the last

    def begin(self) -> None:
        """Put the sensors as they are at the start."""

    def measure(self, update: int, trace: Array) -> tuple[Reports, Labels]:
        """`trace` is the true traffic, as `[steps, quantities, links]`."""


class Simulation:
    """The source of a simulated day. It runs the world once, and every group of `sensors` measures that."""

    def __init__(self, world: World, sensors: Mapping[str, SimulatedSensors]) -> None:
        self.world, self.sensors = world, sensors
        self._every_step = any(each.every_step for each in sensors.values()) or bool(world.incidents)
        self._model = TrafficModel(world.corridor, world.noise, world.step_s, world.start_s, bool(world.incidents))
        self._noise = Noise(-1 - world.seed, 0, 1)  # filters' seeds are never negative, so no particle is the truth
        self._next = np.inf

    def emit(self, update: int) -> Emission:
        if update < self._next:
            self._state, self._next = aligned((1, len(self._model.row_sites), TILE)), 0
            self._model.start(self._state, self._noise)
            for sensors in self.sensors.values():
                sensors.begin()
        for each in range(int(self._next), update + 1):
            trace = self._advance(each)
            emission = Emission({}, {}, trace[-1])
            for name, sensors in self.sensors.items():
                emission.reports[name], emission.labels[name] = sensors.measure(each, trace)
        self._next = update + 1
        return emission

    def _advance(self, update: int) -> Array:
        world, model, trace = self.world, self._model, []
        stride = 1 if self._every_step else world.steps
        for step in range(update * world.steps, (update + 1) * world.steps, stride):
            if world.incidents:
                capacity, now_s = self._state[0, model.capacity_rows], world.start_s + step * world.step_s
                capacity[:] = 1
                for incident in world.incidents:
                    if incident.start_s <= now_s < incident.end_s:
                        capacity[incident.link] *= incident.capacity
            model.advance(self._state, range(step, step + stride), self._noise)
            trace.append(model.observe(self._state, step + stride)[0, :, :, 0].astype(np.float64))
        return np.where(np.abs(trace) < _ROUNDING, 0, trace)

"""The simulated truth: one draw of the traffic model, with incidents that the filter is not told of."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import InputNoise, TrafficModel
from roadfuse.sensors.kinds.faults import REPLAY_S
from roadfuse.sensors.source import Emission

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


class SimulatedSource(ABC):
    """Sensors that watch the world. Each source runs its own copy, so none waits for another."""

    def __init__(self, world: World, every_step: bool) -> None:
        self.world, self._every_step = world, every_step or bool(world.incidents)
        self._model = TrafficModel(world.corridor, world.noise, world.step_s, world.start_s, bool(world.incidents))
        self._noise = Noise(-1 - world.seed, 0, 1)  # filters' seeds are never negative, so no particle is the truth
        self._next = np.inf

    @abstractmethod
    def begin(self) -> None:
        """Put the sensors as they are at the start."""

    @abstractmethod
    def measure(self, update: int, trace: Array) -> Emission:
        """`trace` is `[steps, quantities, links]`: after every step if that was asked for, else the last alone."""

    def replayed(self, now: Array) -> Array:
        """What was passed in an hour ago, or at the start if that is nearer. Call it once an update."""
        self._past.append(now.copy())
        return self._past[0]

    def emit(self, update: int) -> Emission:
        if update < self._next:
            self._state = aligned((1, len(self._model.row_sites), TILE))
            self._model.start(self._state, self._noise)
            self._past: deque[Array] = deque(maxlen=1 + int(REPLAY_S / self.world.interval_s))
            self.begin()
            self._next = 0
        for each in range(int(self._next), update + 1):
            emission = self.measure(each, self._advance(each))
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

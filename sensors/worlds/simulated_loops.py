"""Simulated loops, which measure density at the end of every update."""

import numpy as np
import pyarrow as pa

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, QUANTITIES
from roadfuse.sensors.kinds.faults import Faults
from roadfuse.sensors.kinds.models import Gaussian
from roadfuse.sensors.source import Labels
from roadfuse.sensors.worlds.world import Replay, World


def evenly_spaced(count: int, links: int) -> Array:
    return ((np.arange(count) + 0.5) * links / max(count, 1)).astype(np.int64)


class SimulatedLoops:
    every_step = False

    def __init__(self, world: World, links: Array, model: Gaussian, faults: Faults) -> None:
        self.world, self.links, self.model, self.faults = world, links, model, faults
        self.names = pa.array([f"loop-{link}" for link in links], pa.string())
        random = world.random("loop faults")
        faulty = random.permutation(len(links))[: round(faults.rate * len(links))]
        self.kind, self.trait = np.full(len(links), -1), random.random(len(links))
        self.kind[faulty] = faults.kinds((np.arange(len(faulty)) + random.random()) / max(len(faulty), 1))

    def begin(self) -> None:
        self._first, self._replay = np.full(len(self.links), np.nan), Replay(self.world)

    def measure(self, update: int, trace: Array) -> tuple[Reports, Labels]:
        world, faults, now_s = self.world, self.faults, self.world.end_s(update)
        random, density = world.random("loops", update), trace[-1, QUANTITIES.index(DENSITY), self.links]
        value = np.maximum(density + self.model.spread(density) * random.standard_normal(len(density)), 0)
        kind = np.where(faults.start_s <= now_s < faults.end_s, self.kind, -1)
        self._first = np.where(np.isnan(self._first) & (kind >= 0), value, self._first)
        age_s = np.full(len(value), now_s - max(faults.start_s, world.start_s))
        value = faults.corrupt(
            kind, random, value=value, first=self._first, old=self._replay.before(value), age_s=age_s, trait=self.trait
        )
        return Reports(self.names, self.links, value, now_s), Labels(density, kind, faults.names)

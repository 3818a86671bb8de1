"""The simulated truth of any dynamics, and what its sensors read."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.prediction import observe
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.sensors.kinds.faults import Faults
from roadfuse.sensors.source import Emission, Labels


class SimulatedSystem:
    """The truth is one more draw of the dynamics. Each reading is faulty with the same chance."""

    def __init__(self, setup: Setup, sites: Mapping[str, Array], faults: Faults, seed: int) -> None:
        self.setup, self.sites, self.faults, self.seed = setup, sites, faults, seed
        self._noise, self._next = Noise(-1 - seed, 0, 1), np.inf  # filters' seeds are never negative
        self._names = {name: pa.array([f"{name}-{site}" for site in at], pa.string()) for name, at in sites.items()}

    def emit(self, update: int) -> Emission:
        dynamics, steps = self.setup.dynamics, self.setup.steps
        if update < self._next:
            self._state, self._next = aligned((1, len(dynamics.row_sites), TILE)), 0
            self._state[:] = 0
            dynamics.start(self._state, self._noise)
        for each in range(int(self._next), update + 1):
            dynamics.advance(self._state, range(each * steps, (each + 1) * steps), self._noise)
        truth = observe(self.setup, self._state, (update + 1) * steps)[0, :, 0].astype(np.float64)
        self._next, emission = update + 1, Emission({}, {}, truth.reshape(len(dynamics.quantities), -1))
        for name in self.sites:
            emission.reports[name], emission.labels[name] = self._read(name, update, truth)
        return emission

    def _read(self, name: str, update: int, truth: Array) -> tuple[Reports, Labels]:
        group, sites, faults = self.setup.groups[name], self.sites[name], self.faults
        random, true = (
            np.random.default_rng([self.seed, update, *name.encode()]),
            truth[self.setup.output(group, sites)],
        )
        if np.shape(value := np.asarray(group.model.sample(true, random), float)) != true.shape:
            raise InputError(f"The model of {name!r} sampled the shape {np.shape(value)} for {len(true)} readings.")
        luck, pick, trait = random.random((3, len(true)))
        kind = np.where(luck < faults.rate, faults.kinds(pick), -1) if faults.rate else np.full(len(true), -1)
        value = faults.corrupt(kind, random, value=value, first=value, old=value, age_s=0 * value, trait=trait)
        return Reports(self._names[name], sites, value), Labels(true, kind, faults.names)

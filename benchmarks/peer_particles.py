"""The same filter in the `particles` library, with a vectorised float32 NumPy model. Runs in an environment of its own.

Usage: python -m benchmarks.peer_particles PROBLEM.npz PARTICLES UPDATES SEED. Prints seconds and MAPE.
"""

import sys
import time
from typing import Any

import numpy as np
import particles

from benchmarks.peer_score import mape_pct

Z_99 = 2.5758293
TILE = 256  # particles at a time, so that NumPy's temporaries stay in cache


class Morning(particles.FeynmanKac):
    """A particle is a row: vehicles, queues, shocks, and last the speeds."""

    def __init__(self, problem: dict[str, Any], updates: int, seed: int) -> None:
        self.T, self.problem, self.random = updates, problem, np.random.default_rng(seed)
        self.road = {name: problem[name][:, None] for name in ("free", "capacity", "space", "wave", "ramp_capacity")}
        self.links, self.inputs = len(problem["free"]), problem["mean"].shape[1]
        self.entries = np.flatnonzero(problem["entry"] >= 0)
        self.smc: Any = None

    def M0(self, N: int) -> Any:
        state = np.zeros((N, 2 * self.links + len(self.entries) + self.inputs), np.float32)
        state[:, -self.links - self.inputs : -self.links] = self.random.standard_normal((N, self.inputs))
        return self.M(0, state)

    def M(self, t: int, xp: Any) -> Any:
        return np.concatenate([self._propagate(t, xp[at : at + TILE].T.copy()).T for at in range(0, len(xp), TILE)])

    def _propagate(self, t: int, state: Any) -> Any:
        problem = self.problem
        vehicles, queues, shocks, _ = np.split(state, [self.links, self.links + len(self.entries), -self.links])
        for _ in range(5):
            shocks = problem["keep"] * shocks + problem["kick"] * self.random.standard_normal(shocks.shape, np.float32)
            values = np.clip(
                problem["mean"][t, :, None] + problem["spread"][t, :, None] * shocks, 0, problem["high"][:, None]
            )
            values = np.concatenate([values, np.zeros_like(values[:1])])
            demand, staying = values[: len(self.entries)], 1 - values[problem["exit"]]
            for _ in range(12):
                queues += demand
                outflow, gain, entering = self._flows(vehicles, queues, staying)
                vehicles += gain
                vehicles -= outflow
                queues -= entering
        outflow = self._flows(vehicles, queues + demand, staying)[0]
        speed = np.where(vehicles > 1e-9, outflow / np.maximum(vehicles, 1e-9), self.road["free"])
        return np.concatenate([vehicles, queues, shocks, speed * problem["to_speed"][:, None]])

    def _flows(self, vehicles: Any, queues: Any, staying: Any) -> tuple[Any, Any, Any]:
        """One step's outflow and gain of each link, and what leaves each queue."""
        road, wanted = self.road, np.zeros_like(vehicles)
        send = np.minimum(vehicles * road["free"], road["capacity"])
        ramp = np.minimum(queues, road["ramp_capacity"][self.entries])
        np.multiply(send[:-1], staying[1:], out=wanted[1:])
        wanted[self.entries] += ramp
        gain = np.minimum(np.minimum(road["space"] - vehicles * road["wave"], road["capacity"]), wanted)
        scale = (gain + 1e-20) / (wanted + 1e-20)
        send[:-1] *= scale[1:]
        return send, gain, ramp * scale[self.entries]

    def logG(self, t: int, xp: Any, x: Any) -> Any:
        problem, real = self.problem, self.problem["real"][t]
        outputs = np.hstack([x[:, : self.links] * problem["to_density"], x[:, -self.links :]])
        predicted = outputs[:, problem["output"][t, real]]
        variance = 0.01 + (problem["relative"][t, real] * predicted) ** 2
        residual = (problem["value"][t, real] - predicted) / np.sqrt(variance)
        statistic = residual.mean(axis=0) if self.smc.wgts.lw is None else self.smc.wgts.W @ residual
        accepted = ~problem["tested"][t, real] | (np.abs(statistic) < Z_99)
        return -0.5 * (residual**2 + np.log(variance))[:, accepted].sum(axis=1, dtype=float)


def run(problem: dict[str, Any], count: int, updates: int, seed: int) -> tuple[float, float]:
    np.random.seed(seed)  # the library resamples with the global generator
    model = Morning(problem, updates, seed)
    model.smc = smc = particles.SMC(fk=model, N=count, resampling="systematic", ESSrmin=0.5)
    began = time.perf_counter()
    density = [smc.W @ smc.X[:, : model.links] * problem["to_density"] for _ in smc]
    return time.perf_counter() - began, mape_pct(problem, density)


if __name__ == "__main__":
    arrays = dict(np.load(sys.argv[1]))
    run(arrays, 64, 4, 0)  # the library compiles its resampling on first use
    print(*run(arrays, *map(int, sys.argv[2:])))

"""What the worker process compiles on a first run: the kernels that the command itself will come to last."""

from dataclasses import replace

import numpy as np

from roadfuse.experiments.scenario.filters import live_setup, simulation_setup
from roadfuse.experiments.scenario.scenario import load_scenario
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics import histograms
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import is_cached
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.parallel.engine import warm_up
from roadfuse.fusion.traffic import drift
from roadfuse.fusion.traffic.model import QUANTITIES
from roadfuse.sensors.source import PROBE


class _Still:
    """Stands in for the traffic model, which a simulation compiles first."""

    quantities: tuple[str, ...] = QUANTITIES
    sites, step_s, row_sites = 1, 1.0, np.zeros(len(QUANTITIES), int)

    def start(self, state: Array, noise: Noise) -> None:
        """All zeros."""

    def advance(self, state: Array, steps: range, noise: Noise) -> None:
        """Nothing moves."""

    def observe(self, state: Array, step: int) -> Array:
        return state.copy()


def for_simulation() -> None:
    if not is_cached(histograms.quantiles):
        warm_up(replace(simulation_setup(load_scenario()), dynamics=_Still()), {PROBE: Reports("any", 0, 0.0)})


def for_real_road() -> None:
    """The command begins with the readers' kernels and the kriging's."""
    if not is_cached(drift.condition_free_speeds):
        keys = {"recorded": True, "drift.density_sd": 0.1, "drift.free_speed_sd": 0.1, "correction.enabled": False}
        warm_up(live_setup(load_scenario(None, keys), None), {PROBE: Reports("any", 0, 20.0)})

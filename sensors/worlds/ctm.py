"""The world `ctm`: one draw of the filter's own cell transmission model."""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic import link_flows
from roadfuse.fusion.traffic.model import TrafficModel
from roadfuse.sensors.worlds.world import Controls, DayPlan, Traffic

_ROUNDING = 1e-6  # what float32 leaves on a link that has emptied


class CtmWorld:
    """Each step of the world is a whole number of the model's steps of `model_step_s`.

    It heeds the controls only if it is `controlled`, which takes a slower kernel that rounds differently.
    """

    def __init__(self, model_step_s: float, controlled: bool) -> None:
        self.model_step_s, self.controlled = model_step_s, controlled

    def start(self, plan: DayPlan) -> None:
        self._model = TrafficModel(plan.corridor, plan.noise, self.model_step_s, plan.start_s, self.controlled)
        self._noise = Noise(-1 - plan.seed, 0, 1)  # filters' seeds are never negative, so no particle is the truth
        self._state = aligned((1, len(self._model.row_sites), TILE))
        self._done, self._stride = 0, round(plan.step_s / self.model_step_s)
        self._model.start(self._state, self._noise)

    def step(self, controls: Controls) -> Traffic:
        if self.controlled:
            self._state[0, self._model.capacity_rows] = controls.capacity[:, None]
        self._model.advance(self._state, range(self._done, self._done + self._stride), self._noise)
        self._done += self._stride
        truth = self._model.observe(self._state, self._done)[0, :, :, 0].astype(np.float64)
        return Traffic(*np.where(np.abs(truth) < _ROUNDING, 0, truth))

    def drawn_inputs(self) -> tuple[Array, Array]:
        """The demand in veh/s and the split at the head of every link, with the noise that the last step drew."""
        model, road = self._model, self._model.corridor
        period, _ = road.period_at(model.start_s + (self._done - 0.5) * model.step_s)
        mean, spread, low, high = model.inputs[period].T[
            [link_flows.MEAN, link_flows.SPREAD, link_flows.LOW, link_flows.HIGH]
        ]
        drawn = np.clip(mean + spread * self._state[0, model.noise_rows, 0], low, high)
        links, entries = model.row_sites[model.noise_rows], len(road.entries)
        demand, split = np.zeros((2, road.links))
        demand[links[:entries]], split[links[entries:]] = drawn[:entries] / model.step_s, drawn[entries:]
        return demand, split

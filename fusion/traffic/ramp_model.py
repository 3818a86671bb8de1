"""A traffic model whose ramps can be counted."""

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic import link_flows
from roadfuse.fusion.traffic.adaptive import AdaptiveModel
from roadfuse.fusion.traffic.model import FLOW, QUANTITIES

RAMP_FLOW = "ramp_flow_veh_h"


class RampModel(AdaptiveModel):
    """A link's ramp flow is the demand at its on-ramp or, if it has none, the flow into its off-ramp."""

    quantities = (*QUANTITIES, RAMP_FLOW)
    thread_safe = divisible = observes_sites = True

    def observe_sites(self, state: Array, step: int, sites: Array) -> Array:
        road, entries = self.corridor, len(self.corridor.entries)
        out = super().observe_sites(state, step, np.arange(self.sites))
        out[:, -1] = 0
        period, _ = road.period_at(self.start_s + (step - 0.5) * self.step_s)
        inputs = self.inputs[period, : entries + len(road.exits), :, None]
        draws = state[:, self.noise_rows][:, : len(inputs)]
        values = np.maximum(inputs[:, link_flows.MEAN] + inputs[:, link_flows.SPREAD] * draws, 0)
        out[:, -1, road.exits] = values[:, entries:] * out[:, QUANTITIES.index(FLOW), road.exits - 1]
        out[:, -1, road.entries] = values[:, :entries] * (3600 / self.step_s)
        return out if len(sites) == self.sites else out.take(sites, axis=2)

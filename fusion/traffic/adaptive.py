"""A traffic model that allows for being wrong: about incidents, capacities, free speeds and where the vehicles are."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise, Stream
from roadfuse.fusion.traffic import drift as moves
from roadfuse.fusion.traffic import reseeding
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, SPEED, InputNoise, TrafficModel
from roadfuse.fusion.traffic.reseeding import Links

_CLEARING_S = 1200.0  # the mean life of a loss of capacity that no report keeps alive
_LOSS_SD = 0.1  # of its logarithm, in a minute
_LOSS_BELOW = 0.7  # where capacities drift, only a factor below this is a loss
_SHARED_M = 370.0  # noise on links this far apart has a correlation of 1 / e
_QUEUED_NOISE = 1.0  # of a queue's empty space, over that of a free road's density
_QUEUED_AT_START = 0.25  # the share of the particles, where the start is not known
_NETWORK_LOAD = 0.5  # of each link's capacity, in the others
_SAMPLE_S = 15.0  # a real road's mean over a window needs no finer samples


@dataclass(frozen=True)
class Drift:
    """What varies beyond the demands. All zero leaves only incidents that sensors raise."""

    density_sd: float = 0.0  # relative, in a minute
    capacity_sd: float = 0.0  # of its logarithm, in the long run
    capacity_memory_s: float = 1200.0
    drops_per_link_h: float = 0.0  # unannounced losses of capacity
    drops_at_end_h: float = 0.0  # the same on the last link: a queue that comes from downstream
    end_capacity_sd: float = 0.0  # if above 0, the last link's log capacity is a random walk of this much in a minute
    free_speed_sd: float = 0.0  # relative, in the long run
    free_speed_memory_s: float = 3600.0
    upstream_sd: float = 0.0  # these two raise the noise of the inputs
    unknown_ramps_sd: float = 0.0
    capacity_slack: float = 0.0  # added to the capacities that the corridor lowers at some times, as a share


class AdaptiveModel(TrafficModel):
    """Each particle has a capacity factor for every link, and a Gaussian over its free-speed factor.

    With `filled`, the road starts in an unknown state instead of empty.
    """

    thread_safe = divisible = observes_sites = True
    reseed_quantities = (DENSITY, SPEED)  # the same flow can be free or queued

    def __init__(
        self, corridor: Corridor, noise: InputNoise, step_s: float, start_s: float, drift: Drift, filled: bool
    ) -> None:
        unknown_ramps = max(noise.unknown_ramps, drift.unknown_ramps_sd)
        noise = replace(noise, upstream=max(noise.upstream, drift.upstream_sd), unknown_ramps=unknown_ramps)
        if corridor.limit_veh_s is not None and drift.capacity_slack:
            corridor = replace(corridor, limit_veh_s=corridor.limit_veh_s * (1 + drift.capacity_slack))
        super().__init__(corridor, noise, step_s, start_s, varied=True)
        self.drift, self.filled, self._upstream_sd = drift, filled, noise.upstream
        self.marginal_quantity = SPEED if drift.free_speed_sd else None
        self.sample_steps = max(1, int(_SAMPLE_S / step_s)) if filled else 1
        if filled and corridor.network:  # twice an update is enough
            self.sample_steps = max(self.sample_steps, -(-self.noise_steps // 2))
        self.variance_rows = slice(len(self.row_sites), len(self.row_sites) + self.sites * bool(drift.free_speed_sd))
        if drift.free_speed_sd:
            self.row_sites = np.concatenate([self.row_sites, np.arange(self.sites)])
        self._rows = np.array([self.capacity_rows.start, self.free_speed_rows.start, self.variance_rows.start])
        self._speeds = self.quantities.index(SPEED) * self.sites
        critical = corridor.capacity_veh_s / corridor.free_speed_m_s * corridor.length_m
        jam = corridor.jam_density_veh_m * corridor.length_m
        self._diagram = Links(corridor.free_speed_m_s, corridor.wave_speed_m_s, corridor.length_m, critical, jam)
        self.links, self.rates = self._drift_links(), self._drift_rates()

    def _on(self, corridor: Corridor) -> Self:
        """It has its slack already."""
        drift = replace(self.drift, capacity_slack=0)
        return type(self)(corridor, self.noise, self.step_s, self.start_s, drift, self.filled)

    def _drift_links(self) -> Array:
        road, drift, seconds = self.corridor, self.drift, self.noise_steps * self.step_s
        table = np.zeros((self.sites, 9), np.float32)
        table[:, moves.CRITICAL], table[:, moves.JAM] = self._diagram.critical, self._diagram.jam
        table[:, moves.FREE_SPEED] = road.free_speed_m_s
        table[:, moves.FASTEST] = road.length_m / self.step_s / road.free_speed_m_s
        table[:, [moves.KEEP, moves.KICK]] = _autoregression(seconds, drift.capacity_memory_s, drift.capacity_sd)
        table[:, moves.JUMP] = drift.drops_per_link_h * seconds / 3600
        table[road.sinks, moves.JUMP] = drift.drops_at_end_h * seconds / 3600
        table[:, moves.HELD_BELOW] = _LOSS_BELOW if drift.capacity_sd else 1
        if drift.capacity_sd or drift.density_sd:
            table[1:, moves.SHARED] = np.exp(-np.diff(road.centres_m) / _SHARED_M)
        if drift.end_capacity_sd:
            ends = road.sinks[:, None], [moves.KEEP, moves.KICK, moves.HELD_BELOW]
            table[ends] = 1, drift.end_capacity_sd * np.sqrt(seconds / 60), 0
        return table

    def _drift_rates(self) -> Array:
        drift, seconds = self.drift, self.noise_steps * self.step_s
        density_sd = drift.density_sd * np.sqrt(seconds / 60)
        loss = _LOSS_SD * np.sqrt(seconds / 60), seconds / _CLEARING_S
        speed = _autoregression(seconds, drift.free_speed_memory_s, drift.free_speed_sd)
        return np.array([*loss, density_sd, _QUEUED_NOISE * density_sd, *speed], np.float32)

    def start(self, state: Array, noise: Noise) -> None:
        super().start(state, noise)
        state[:, self.variance_rows] = self.drift.free_speed_sd**2
        if self.filled:
            road, (fill, luck) = self.corridor, noise.uniform(2, 1, Stream.START).swapaxes(0, 1)[:, :, None]
            critical, jam = self._diagram.critical[:, None], self._diagram.jam[:, None]
            level = np.maximum(1 + self._upstream_sd * noise.normal(1, 0, Stream.START), 0)
            period = road.period_at(self.start_s)[0] if road.weekly else 0
            demand = _NETWORK_LOAD * road.capacity_veh_s if road.network else road.demand_veh_s[period, 0]
            free = np.minimum(level * (demand / road.capacity_veh_s)[:, None], 1) * critical
            queued = luck < _QUEUED_AT_START
            state[:, : self.sites] = np.where(queued, critical + fill * (jam - critical), free)
            state[:, self.capacity_rows.start + road.sinks] = np.where(queued, 1 - fill, 1)  # which holds that queue

    def advance(self, state: Array, steps: range, noise: Noise) -> None:
        at = steps.start
        while at < steps.stop:
            if at % self.noise_steps == 0:
                self.wander(state, at, noise)
            stop = min(steps.stop, at - at % self.noise_steps + self.noise_steps)
            super().advance(state, range(at, stop), noise)
            at = stop

    def wander(self, state: Array, step: int, noise: Noise) -> None:
        drawing = self.corridor.numbers, noise.seed, step, noise.first_tile
        moves.move_capacities(state, self._rows, self.links, self.rates, *drawing)
        if self.drift.density_sd:
            moves.move_densities(state, self.links, self.rates, *drawing)
        if self.drift.free_speed_sd:
            moves.forget_free_speeds(state, self._rows, self.sites, self.rates)

    def draw_marginal(self, state: Array, outputs: Array, step: int, noise: Noise) -> None:
        drawing = self.corridor.numbers, noise.seed, step, noise.first_tile
        moves.draw_free_speeds(state, self._rows, self.links, outputs, self._speeds, *drawing)

    def condition(self, state: Array, step: int, precision: Array, pull: Array) -> Array:
        outputs = self.observe(state, step).reshape(len(state), -1, TILE)
        return moves.condition_free_speeds(state, self._rows, self.links, outputs, self._speeds, precision, pull)

    def reseed(self, state: Array, quantity: str, sites: Array, values: Array, step: int, noise: Noise) -> None:
        """Give some particles the queue that sensors report, with a loss of capacity to hold it; or clear theirs."""
        vehicles, capacity, draws = (
            state[:, : self.sites],
            state[:, self.capacity_rows],
            noise.uniform(4, step, Stream.RESEED),
        )
        reseeding.reseed(vehicles, capacity, self._diagram, quantity, sites, values, draws)


def _autoregression(seconds: float, memory_s: float, sd: float) -> tuple[float, float]:
    """x' = keep x + kick n has this memory and long-run spread."""
    keep = float(np.exp(-seconds / memory_s))
    return keep, sd * float(np.sqrt(1 - keep**2))

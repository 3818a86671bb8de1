"""A traffic model that allows for being wrong: about incidents, capacities, free speeds and where the vehicles are."""

from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import Noise, Stream
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, SPEED, InputNoise, TrafficModel

_RESEEDED_SHARE = 0.25
_CLEARING_S = 1200.0  # the mean life of an incident that no report keeps alive
_LEAST_CAPACITY = 0.03
_QUEUED_NOISE = 0.65  # vehicles in a queue are evenly spaced, so its density strays less than that of a free road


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


class AdaptiveModel(TrafficModel):
    """Each particle has a capacity factor for every link, and a Gaussian over its free-speed factor.

    With `filled`, the road starts in an unknown state instead of empty.
    """

    reseed_quantities = (DENSITY, SPEED)  # the same flow can be free or queued

    def __init__(
        self, corridor: Corridor, noise: InputNoise, step_s: float, start_s: float, drift: Drift, filled: bool
    ) -> None:
        super().__init__(corridor, noise, step_s, start_s, varied=True)
        self.drift, self.filled, self._upstream_sd = drift, filled, noise.upstream
        self.marginal_quantity = SPEED if drift.free_speed_sd else None
        self.variance_rows = slice(len(self.row_sites), len(self.row_sites) + self.sites * bool(drift.free_speed_sd))
        if drift.free_speed_sd:
            self.row_sites = np.concatenate([self.row_sites, np.arange(self.sites)])
        self._jam = _by_link(corridor.jam_density_veh_m * corridor.length_m)
        self._critical = _by_link(corridor.capacity_veh_s / corridor.free_speed_m_s * corridor.length_m)
        self._free_speed = _by_link(corridor.free_speed_m_s)
        self._fastest = _by_link(corridor.length_m / step_s / corridor.free_speed_m_s)

    def start(self, state: Array, noise: Noise) -> None:
        super().start(state, noise)
        state[:, self.variance_rows] = self.drift.free_speed_sd**2
        if self.filled:
            road, draw = self.corridor, noise.uniform(2, 1, Stream.START)
            level = np.maximum(1 + self._upstream_sd * state[:, self.noise_rows.start, None], 0)
            free = np.minimum(level * _by_link(road.demand_veh_s[0, 0] / road.capacity_veh_s), 1) * self._critical
            queued = self._critical + draw[:, :1] * (self._jam - self._critical)
            state[:, : self.sites] = np.where(draw[:, 1:] < 0.1, queued, free)

    def advance(self, state: Array, steps: range, noise: Noise) -> None:
        at = steps.start
        while at < steps.stop:
            if at % self.noise_steps == 0:
                self._wander(state, at, noise)
            stop = min(steps.stop, at - at % self.noise_steps + self.noise_steps)
            super().advance(state, range(at, stop), noise)
            at = stop

    def _wander(self, state: Array, step: int, noise: Noise) -> None:
        drift, seconds, links = self.drift, self.noise_steps * self.step_s, self.sites
        capacity = state[:, self.capacity_rows]
        if drift.capacity_sd or drift.drops_per_link_h or drift.drops_at_end_h or drift.end_capacity_sd:
            self._move_capacities(capacity, seconds, step, noise)
        elif (held := capacity < 1).any():
            shift = np.exp(np.float32(0.1 * np.sqrt(seconds / 60)) * noise.normal(links, step, Stream.DRIFT)[held])
            cleared = noise.uniform(links, step, Stream.JUMP)[held] < seconds / _CLEARING_S
            capacity[held] = np.where(cleared, 1, np.clip(capacity[held] * shift, _LEAST_CAPACITY, 1))
        if drift.density_sd:
            vehicles, free_sd = state[:, :links], np.float32(drift.density_sd * np.sqrt(seconds / 60))
            sd = np.where(vehicles > self._critical, free_sd * _QUEUED_NOISE, free_sd)
            factor = np.exp(sd * (_smooth(noise.normal(links + 2, step, Stream.DENSITY)) - sd / 2))
            np.minimum(vehicles * factor, self._jam, out=vehicles)
        if drift.free_speed_sd:
            keep, kick = _autoregression(seconds, drift.free_speed_memory_s, drift.free_speed_sd)
            state[:, self.free_speed_rows] = 1 + keep * (state[:, self.free_speed_rows] - 1)
            state[:, self.variance_rows] = keep**2 * state[:, self.variance_rows] + kick**2

    def _move_capacities(self, capacity: Array, seconds: float, step: int, noise: Noise) -> None:
        drift, links = self.drift, self.sites
        inner = (*_autoregression(seconds, drift.capacity_memory_s, drift.capacity_sd), drift.drops_per_link_h)
        end = (1, drift.end_capacity_sd * np.sqrt(seconds / 60)) if drift.end_capacity_sd else inner[:2]
        keep, kick, rate = map(_by_link, np.array([inner] * (links - 1) + [(*end, drift.drops_at_end_h)]).T)
        capacity[:] = np.exp(keep * np.log(capacity) + kick * _smooth(noise.normal(links + 2, step, Stream.DRIFT)))
        chance, draw = rate * seconds / 3600, noise.uniform(links, step, Stream.JUMP)
        dropped = draw < chance
        capacity[dropped] = 0.2 + 0.9 * draw[dropped] / np.broadcast_to(chance, draw.shape)[dropped]
        np.clip(capacity, _LEAST_CAPACITY, 1.3, out=capacity)

    def _slope(self, state: Array, speed: Array) -> Array:
        """Of speed against the free-speed factor: the free speed, or 0 where the link is held back."""
        return np.where(
            speed > 0.99 * state[:, self.free_speed_rows] * self._free_speed, self._free_speed, np.float32(0)
        )

    def draw_marginal(self, state: Array, values: Array, step: int, noise: Noise) -> None:
        spread = self._slope(state, values) * np.sqrt(state[:, self.variance_rows])
        np.maximum(values + spread * noise.normal(self.sites, step, Stream.MARGINAL), 0, out=values)

    def condition(self, state: Array, step: int, precision: Array, pull: Array) -> Array:
        """The Kalman update of each free-flowing link's speed factor g, from reports y = vf g + noise."""
        factor, variance = state[:, self.free_speed_rows], state[:, self.variance_rows]
        slope = self._slope(state, self.observe(state, step)[:, self.quantities.index(SPEED)])
        shrink, score = 1 + variance * precision * slope**2, pull * slope
        variance /= shrink
        np.clip(factor + variance * score, 0.4, self._fastest, out=factor)
        return 0.5 * (variance * score**2 - np.log(shrink))

    def reseed(self, state: Array, quantity: str, sites: Array, values: Array, step: int, noise: Noise) -> None:
        """Give some particles the queue that sensors report, with a loss of capacity to hold it; or clear theirs."""
        road, draw = self.corridor, noise.uniform(4, step, Stream.RESEED)
        chosen, wave = draw[:, 0] < _RESEEDED_SHARE, road.wave_speed_m_s[sites]
        if quantity == SPEED:
            share = wave / (np.maximum(values, 0) + wave)  # of the jam density, on the diagram's congested side
            queued = values < 0.7 * road.free_speed_m_s[sites]
        else:
            share = np.clip(values / 1000 / road.jam_density_veh_m[sites], 0, 1)
            queued = share > 1.2 * wave / (road.free_speed_m_s[sites] + wave)
        vehicles, capacity = state[:, : self.sites], state[:, self.capacity_rows]
        for site in sites[~queued]:
            near = slice(max(site - 1, 0), site + 3)
            cleared = np.minimum(vehicles[:, near], (0.6 + 0.4 * draw[:, 1:2]) * self._critical[near])
            np.copyto(vehicles[:, near], cleared, where=chosen[:, None])
            np.copyto(capacity[:, near], np.maximum(capacity[:, near], 1), where=chosen[:, None])
        sites, share = sites[queued], share[queued]
        for run in np.split(np.arange(len(sites)), np.flatnonzero(np.diff(sites) > 3) + 1) if len(sites) else ():
            fill = np.minimum(float(np.median(share[run])) * (0.8 + 0.4 * draw[:, 1]), 0.98)
            neck = np.minimum(sites[run[-1]] + 1 + (3 * draw[:, 2] ** 2).astype(int), self.sites - 1)
            for link in range(sites[run[0]], min(sites[run[-1]] + 4, self.sites)):
                np.copyto(vehicles[:, link], fill * self._jam[link], where=chosen & (link < neck))
                flow = (1 - fill) * self._jam[link] / (self._jam[link] - self._critical[link])  # as a share of Q
                lost = chosen & (link == neck) & (draw[:, 3] < 0.8)
                np.copyto(capacity[:, link], np.clip(flow, _LEAST_CAPACITY, 1), where=lost)


def _by_link(values: Array) -> Array:
    return values.astype(np.float32)[:, None]


def _autoregression(seconds: float, memory_s: float, sd: float) -> tuple[float, float]:
    """x' = keep x + kick n has this memory and long-run spread."""
    keep = float(np.exp(-seconds / memory_s))
    return keep, sd * float(np.sqrt(1 - keep**2))


def _smooth(normals: Array) -> Array:
    """Unit normals that neighbouring links share, from two rows more."""
    return (normals[:, :-2] + normals[:, 1:-1] + normals[:, 2:]) * 3**-0.5

"""The cell transmission model with random demands, as the filter's `Dynamics`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from roadfuse.fusion.capabilities import Capable
from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise, Stream, numbered_normals
from roadfuse.fusion.traffic import kernel, link_flows
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.network import Network

DENSITY, FLOW, SPEED = QUANTITIES = ("density_veh_km", "flow_veh_h", "speed_m_s")


@dataclass(frozen=True)
class InputNoise:
    """How demands and splits vary: each is its profile times `1 + sigma e`, with `e` a unit AR(1) process."""

    upstream: float = 0.05
    ramps: float = 0.15
    correlation_per_min: float = 0.9
    unknown_ramps: float = 0.0  # the spread of a signed split at the head of every link that has no off-ramp
    every_s: float = 60.0  # `e` holds for this long


class TrafficModel(Capable):
    """Particles on a corridor that starts empty at `start_s`. With `varied`, each has its own capacities and speeds."""

    quantities: tuple[str, ...] = QUANTITIES
    interval_quantities = (DENSITY, SPEED)
    thread_safe = divisible = observes_sites = True
    couplings: Array | None = None  # one road is not cut
    chains: Sequence[int] = ()

    def __init__(
        self, corridor: Corridor, noise: InputNoise, step_s: float, start_s: float = 0.0, varied: bool = False
    ) -> None:
        self.corridor, self.step_s, self.sites, self.varied = corridor, step_s, corridor.links, varied
        self.noise, self.start_s, self._scheduled = noise, start_s, corridor.weekly or corridor.limited is not None
        links, entries = np.arange(corridor.links), corridor.entries
        unknown = (
            np.setdiff1d(corridor.inner, corridor.exits)
            if noise.unknown_ramps or corridor.unlisted_split is not None
            else links[:0]
        )
        exits = np.concatenate([corridor.exits, unknown])
        self.row_sites = np.concatenate([links, entries, entries, exits] + [links, links] * varied)
        self.queue_rows = slice(self.sites, self.sites + len(entries))
        self.noise_rows = slice(self.queue_rows.stop, self.queue_rows.stop + len(entries) + len(exits))
        self.capacity_rows = slice(self.noise_rows.stop, self.noise_rows.stop + self.sites)
        self.free_speed_rows = slice(self.capacity_rows.stop, self.capacity_rows.stop + self.sites)
        self.noise_steps = max(1, round(noise.every_s / step_s))

        nodes = np.full((self.sites, 4), -1, np.int32)
        nodes[entries, link_flows.ENTRY] = np.arange(len(entries))
        nodes[exits, link_flows.EXIT] = len(entries) + np.arange(len(exits))
        nodes[:, link_flows.HEAD] = corridor.network.heads if corridor.network else links == 0
        if network := corridor.network:
            self.edges, self._junctions = network.pairs, _junction_tables(corridor, network)
            self.chains = [each.stop - each.start for each in network.roads]
            self.couplings, (starts, ends) = network.meetings, network.cut_ends
            for number, (ins, _) in enumerate(network.junctions):
                nodes[ins, link_flows.ENDS_AT] = number
            self._cut_rows = np.append(ends, self.sites + starts)
        period_starts = np.ceil((corridor.times_s - start_s) / step_s - 1e-6).astype(np.int64)
        period_starts[0] = min(period_starts[0], 0)
        self.inputs = inputs = self._input_table(noise, unknown)
        self._drawn_rows, self.input_numbers = 2 * inputs.shape[1], np.arange(inputs.shape[1])
        factors = self.capacity_rows.start if varied else None
        self.tables: tuple[Any, ...] = (self._link_table(), nodes, len(entries), inputs, period_starts, factors)

    def _link_table(self) -> Array:
        road, dt = self.corridor, self.step_s
        table = np.zeros((self.sites, 8), np.float32)
        table[:, link_flows.FREE] = np.minimum(road.free_speed_m_s * dt / road.length_m, 1)
        table[:, link_flows.CAPACITY] = road.capacity_veh_s * dt
        table[:, link_flows.WAVE] = road.wave_speed_m_s * dt / road.length_m
        table[:, link_flows.SPACE] = road.wave_speed_m_s * dt * road.jam_density_veh_m
        table[road.entries, link_flows.RAMP_CAPACITY] = road.entry_capacity_veh_s * dt
        table[:, link_flows.TO_VEH_KM] = 1000 / road.length_m
        table[:, link_flows.TO_M_S] = road.length_m / dt
        table[:, link_flows.TO_VEH_H] = 3600 / dt
        return table

    def _input_table(self, noise: InputNoise, unknown: Array) -> Array:
        road, entries = self.corridor, len(self.corridor.entries)
        unlisted = np.zeros(len(unknown)) if road.unlisted_split is None else road.unlisted_split[unknown]
        mean = np.hstack([road.demand_veh_s * self.step_s, road.split, np.tile(unlisted, (len(road.times_s), 1))])
        known = mean.shape[1] - len(unknown)
        table = np.zeros((*mean.shape, 6), np.float32)
        table[..., link_flows.MEAN] = mean
        table[..., link_flows.SPREAD] = mean * noise.ramps
        upstream = road.entries.searchsorted(road.sources)
        table[:, upstream, link_flows.SPREAD] = mean[:, upstream] * noise.upstream
        table[:, known:, link_flows.SPREAD] = noise.unknown_ramps
        table[:, known:, link_flows.LOW] = -1
        table[:, :entries, link_flows.HIGH] = np.inf
        table[:, entries:, link_flows.HIGH] = 1
        keep = noise.correlation_per_min ** (self.noise_steps * self.step_s / 60)
        table[..., link_flows.KEEP] = keep
        table[..., link_flows.KICK] = np.sqrt(1 - keep**2)
        return table

    def start(self, state: Array, noise: Noise) -> None:
        state[:] = 0
        state[:, self.noise_rows] = numbered_normals(noise, self.input_numbers, 0, Stream.START)
        if self.varied:
            state[:, self.capacity_rows] = state[:, self.free_speed_rows] = 1

    def tables_at(self, step: int) -> tuple[tuple[Any, ...], float]:
        """The kernel's tables for this step, and the step from which they no longer hold."""
        if not self._scheduled:
            return self.tables, np.inf
        road, (links, nodes, entries, inputs, starts, factors) = self.corridor, self.tables
        period, left_s = road.period_at(self.start_s + (step + 1e-4) * self.step_s)
        if road.limit_veh_s is not None:
            links, limited = links.copy(), (road.limited, link_flows.CAPACITY)
            links[limited] = np.minimum(links[limited], road.limit_veh_s[period] * self.step_s)
        tables = links, nodes, entries, inputs[period : period + 1], starts[:1], factors
        return tables, step + np.ceil(left_s / self.step_s)

    def junctions(self) -> tuple[Array, ...] | None:
        """With scratch space of its own, for one call of the kernel."""
        if not self.corridor.network:
            return None
        crossing = aligned((2 * self.sites, TILE))
        crossing[self._cut_rows] = 0
        return *self._junctions, crossing

    def advance(self, state: Array, steps: range, noise: Noise) -> None:
        first, drawn = steps.start, aligned((self._drawn_rows, TILE))
        drawing = self.noise_steps, noise.seed, noise.first_tile, self.input_numbers, drawn
        while first < steps.stop:
            tables, until = self.tables_at(first)
            stop = int(min(until, steps.stop))
            kernel.advance(state, *tables, self.junctions(), first, stop, *drawing)
            first = stop

    def observe(self, state: Array, step: int) -> Array:
        return self.observe_sites(state, step, np.arange(self.sites))

    def observe_sites(self, state: Array, step: int, sites: Array) -> Array:
        out, (tables, _) = (
            aligned((len(state), len(self.quantities), len(sites), TILE)),
            self.tables_at(max(step - 1, 0)),
        )
        kernel.observe(state, *tables, self.junctions(), step, sites, out, aligned((self._drawn_rows, TILE)))
        return out

    def part(self, sites: Array) -> Self:
        """The model of these links alone. Each has the rows and the random numbers that it has in the whole."""
        part = self._on(self.corridor.part(sites))
        part.input_numbers = self.input_numbers[np.isin(self.row_sites[self.noise_rows], sites)]
        return part

    def _on(self, corridor: Corridor) -> Self:
        return type(self)(corridor, self.noise, self.step_s, self.start_s, self.varied)


def _junction_tables(road: Corridor, network: Network) -> tuple[Array, Array, Array]:
    members, weights, spans = list[int](), list[float](), []
    for ins, outs in network.junctions:
        capacity = road.unsplit_capacity_veh_s(outs)
        spans.append(len(members) + np.cumsum([0, len(ins), len(outs)]))
        members += [*ins, *outs]
        weights += [*0 * ins, *capacity / max(capacity.sum(), 1e-12)]
    return np.array(spans, np.int64).reshape(-1, 3), np.array(members, np.int64), np.array(weights, np.float32)

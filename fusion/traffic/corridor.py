"""A corridor and what enters and leaves it, as plain data in SI units."""

import bisect
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.network import ROAD_SPACING_M, Network

DAY_S, WEEKDAYS = 86400, 5
_BY_LINK = ("length_m", "free_speed_m_s", "wave_speed_m_s", "capacity_veh_s", "unlisted_split")
_BY_RAMP = {"entries": ("entry_capacity_veh_s", "demand_veh_s"), "exits": ("split",), "limited": ("limit_veh_s",)}


@dataclass(frozen=True)
class Corridor:
    """A chain of links, each with a triangular fundamental diagram. Ramps meet at the head of their link.

    With a `network` it is several chains, and the split of a link that leaves a junction is its share of the traffic.
    """

    length_m: Array  # [links]
    free_speed_m_s: Array
    wave_speed_m_s: Array
    capacity_veh_s: Array
    entries: Array  # the links with an on-ramp, rising; the `sources` are among them
    entry_capacity_veh_s: Array
    exits: Array  # the links with an off-ramp, rising
    times_s: Array  # [periods]: each row of the profiles holds from its time until the next
    demand_veh_s: Array  # [periods, entries]
    split: Array  # [periods, exits]
    unlisted_split: Array | None = None  # [links]: the usual share that leaves by ramps not listed; below 0, it joins
    limited: Array | None = None  # the links whose capacity is lower at some times
    limit_veh_s: Array | None = None  # [periods, limited]
    weekly: bool = False  # the profiles are a weekday's and then a weekend day's, and time 0 is a Monday's start
    network: Network | None = None
    clock_changes: tuple[tuple[float, float], ...] = ()  # rising: a time, and how far ahead of time the clocks then are

    def with_capacities(self, factor: float) -> "Corridor":
        """With every link's capacity, and so its jam density, multiplied. On-ramps keep theirs."""
        return replace(
            self,
            capacity_veh_s=factor * self.capacity_veh_s,
            entry_capacity_veh_s=np.where(np.isin(self.entries, self.sources), factor, 1) * self.entry_capacity_veh_s,
            limit_veh_s=None if self.limit_veh_s is None else factor * self.limit_veh_s,
        )

    @cached_property
    def links(self) -> int:
        return len(self.length_m)

    @cached_property
    def numbers(self) -> Array:
        """Each link's own, which a part keeps."""
        return np.arange(self.links)

    @cached_property
    def jam_density_veh_m(self) -> Array:
        return self.capacity_veh_s / self.free_speed_m_s + self.capacity_veh_s / self.wave_speed_m_s

    @cached_property
    def edges_m(self) -> Array:
        """`[links + 1]` distances from the upstream end: where each link starts, and where the last one ends."""
        edges = np.concatenate([[0.0], np.cumsum(self.length_m)])
        if not self.network:
            return edges
        road = np.append(self.network.road, self.network.road[-1])
        return np.asarray(edges - edges[[each.start for each in self.roads]][road] + ROAD_SPACING_M * road)

    @property
    def roads(self) -> list[slice]:
        return self.network.roads if self.network else [slice(0, self.links)]

    @property
    def sources(self) -> Array:
        """The links that no other leads to."""
        return self.network.sources if self.network else np.zeros(1, np.int64)

    @property
    def sinks(self) -> Array:
        return self.network.sinks if self.network else np.array([self.links - 1])

    @cached_property
    def inner(self) -> Array:
        """The links that start at no junction or open end."""
        return np.flatnonzero(~self.network.heads) if self.network else np.arange(1, self.links)

    @property
    def pairs(self) -> Array:
        """`[pairs, 2]`: each link, and one that it leads to."""
        return self.network.pairs if self.network else np.column_stack([self.inner - 1, self.inner])

    @cached_property
    def centres_m(self) -> Array:
        return self.edges_m[:-1] + self.length_m / 2

    @cached_property
    def crossing_s(self) -> Array:
        """The time that the fastest wave takes over each link: the longest step that the link allows."""
        return self.length_m / np.maximum(self.free_speed_m_s, self.wave_speed_m_s)

    def unsplit_capacity_veh_s(self, outs: Array) -> Array:
        """Links out of a junction that have no split share what is left by their capacities. The others count as 0."""
        return np.asarray(self.capacity_veh_s[outs] * ~np.isin(outs, self.exits))

    def shares(self, period: int) -> Array:
        """Of the traffic that reaches each link's start, the usual share that takes that link."""
        split = np.zeros(self.links)
        split[self.exits] = self.split[period]
        return self.shares_of(split)

    def shares_of(self, split: Array) -> Array:
        """The same for any `split[links]`, which is 0 for a link that has none."""
        shares = 1 - split
        for ins, outs in self.network.junctions if self.network else ():
            given, rest = 1 - shares[outs], self.unsplit_capacity_veh_s(outs)
            if len(ins) and len(outs):
                shares[outs] = given / max(given.sum(), 1) + max(1 - given.sum(), 0) * rest / rest.sum()
        return shares

    def period_at(self, time_s: float) -> tuple[int, float]:
        """The row of the profiles that holds at this time, and for how much longer it does. Weekly ones keep to
        the local clock.
        """
        left_s = np.inf
        if self.weekly:
            changes = bisect.bisect(self.clock_changes, (time_s, np.inf))
            if changes < len(self.clock_changes):
                left_s = self.clock_changes[changes][0] - time_s
            day, of_day_s = divmod(time_s + (self.clock_changes[changes - 1][1] if changes else 0), DAY_S)
            time_s, left_s = of_day_s + DAY_S * (day % 7 >= WEEKDAYS), min(left_s, DAY_S - of_day_s)
        period = max(int(self.times_s.searchsorted(time_s, "right")) - 1, 0)
        return period, min(left_s, self.times_s[period + 1] - time_s if period + 1 < len(self.times_s) else np.inf)

    def link_at(self, distance_m: Array) -> Array:
        """The link under each distance, or -1 off the corridor."""
        edges = self.edges_m
        link = np.minimum(np.searchsorted(edges, distance_m, side="right") - 1, self.links - 1)
        return np.where(
            distance_m <= edges[link] + self.length_m[link] if self.network else distance_m <= edges[-1], link, -1
        )

    def part(self, links: Array) -> "Corridor":
        """Some links of a network, rising. They keep their ramps, their numbers and their places on the axis."""
        assert self.network
        kept = {name: getattr(self, name)[links] for name in _BY_LINK if getattr(self, name) is not None}
        for name, columns in _BY_RAMP.items():
            if (ramps := getattr(self, name)) is not None:
                inside = np.isin(ramps, links)
                kept[name] = links.searchsorted(ramps[inside])
                kept |= {each: getattr(self, each)[..., inside] for each in columns}
        part = replace(self, **kept, network=self.network.part(links))
        vars(part).update(  # in place of what it would work out for itself
            numbers=self.numbers[links],
            edges_m=np.append(self.edges_m[links], self.edges_m[links[-1]] + self.length_m[links[-1]]),
            inner=np.flatnonzero(np.isin(links, self.inner)),
        )
        return part

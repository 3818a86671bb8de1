"""Simulated probes on trips: who enters where, with any attackers among them."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import fractions
from roadfuse.sensors.kinds.faults import Fault, Faults
from roadfuse.sensors.source import PROBE, Emission, Labels
from roadfuse.sensors.worlds.attacks import Attack, Attackers
from roadfuse.sensors.worlds.fleet import Fleet
from roadfuse.sensors.worlds.riders import Riders
from roadfuse.sensors.worlds.routing import exits_m, next_links
from roadfuse.sensors.worlds.simulated_probes import Probes, device_names
from roadfuse.sensors.worlds.simulation import Replay
from roadfuse.sensors.worlds.world import DayPlan, Traffic


class TripProbes:
    """With `devices`, that many are on the road at all times, whatever the demand: a synthetic load."""

    def __init__(self, plan: DayPlan, probes: Probes, devices: int | None, attacks: Sequence[Attack]) -> None:
        self.plan, self.probes, self.devices, self.attacks = plan, probes, devices, attacks

    def begin(self, vehicles: bool) -> None:
        plan, probes = self.plan, self.probes.in_world(vehicles)
        public = Riders if vehicles and self.devices is None else Fleet
        self._public = public(plan, "device", probes, functools.partial(self._names, 0))
        self._attackers, self._replay = [], Replay(plan)
        for i, attack in enumerate(self.attacks):
            faults = Faults(1, {attack.kind: 1}, {attack.kind: Fault(lambda readings: readings.value)})
            naming = functools.partial(self._names, 1 + i)
            self._attackers.append(Attackers(plan, f"unit{i}", replace(probes, faults=faults), naming, attack))

    def measure(self, update: int, trace: Sequence[Traffic]) -> Emission:
        speeds = np.array([traffic.speed_m_s for traffic in trace])
        old_speed = self._replay.before(speeds[-1])
        if isinstance(self._public, Riders):
            self._public.board(update, trace)
        else:
            self._admit(update, self.plan.end_s(update - 1))
        parts = [self._public.drive(update, speeds, old_speed)]
        for fleet in self._attackers:
            fleet.reinforce(self._public, update)
            parts.append(fleet.drive(update, speeds, old_speed))
        names: tuple[str, ...] = ()
        kinds = []
        for _, labels in parts:
            kinds.append(np.where(labels.fault < 0, -1, labels.fault + len(names)))
            names += labels.names
        true = np.concatenate([labels.true_value for _, labels in parts])
        reports, labels = Reports.join([r for r, _ in parts]), Labels(true, np.concatenate(kinds), names)
        if self.attacks:
            order = np.lexsort((reports.keys(), reports.time_s))
            reports, labels = reports.take(order), labels.take(order)
        return Emission({PROBE: reports}, {PROBE: labels})

    def _names(self, fleet: int, numbers: Array) -> tuple[pa.Array, pa.Array | None]:
        """Under attack, all fleets' numbers are scrambled into one range, so that no name gives an attacker away."""
        sources = self.probes.sources_of(numbers)
        if self.attacks:
            numbers = (fractions(self.plan.seed, fleet, numbers) * 2**52).astype(np.int64)
        return device_names(numbers), sources

    def _admit(self, update: int, begin_s: float) -> None:
        """Devices arrive with the demand, and draw their exit from the splits."""
        plan, road, random = self.plan, self.plan.corridor, self.plan.random("arrivals", update)
        edges = road.edges_m
        if self.devices is not None:
            count, along_m = self.devices - len(self._public), np.append(0, np.cumsum(road.length_m))
            place_m = random.random(count) * along_m[-1]
            link = along_m.searchsorted(place_m, "right") - 1
            ends_m = np.array([edges[each.stop - 1] + road.length_m[each.stop - 1] for each in road.roads])
            place_m += (edges - along_m)[link]
            self._public.add(place_m, np.full(count, begin_s), ends_m[ends_m.searchsorted(place_m)], random)
            return
        period, _ = road.period_at(begin_s)
        demand = np.minimum(road.demand_veh_s[period], road.entry_capacity_veh_s)
        entry = np.repeat(road.entries, random.poisson(self.probes.penetration * demand * plan.interval_s))
        if road.network:
            shares = road.shares(period)
            entry = np.append(entry, next_links(road, shares, self._public.exits_taken_m, random))
            exit_m = exits_m(road, shares, entry, random)
            self._public.add(edges[entry], begin_s + random.random(len(entry)) * plan.interval_s, exit_m, random)
            return
        leaves = (random.random((len(entry), len(road.exits))) < road.split[period]) & (road.exits > entry[:, None])
        exit_m = np.where(leaves, edges[road.exits], edges[-1]).min(axis=1, initial=edges[-1])
        self._public.add(edges[entry], begin_s + random.random(len(entry)) * plan.interval_s, exit_m, random)

"""Simulated loops: the paper's, which measure density, and those that count vehicles as real ones do."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.kinds.faults import Faults
from roadfuse.sensors.kinds.models import Gaussian
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, Emission, Labels
from roadfuse.sensors.worlds.attacks import Attack
from roadfuse.sensors.worlds.passings import Passings
from roadfuse.sensors.worlds.simulation import Replay
from roadfuse.sensors.worlds.world import DayPlan, Traffic


def evenly_spaced(count: int, links: int) -> Array:
    return ((np.arange(count) + 0.5) * links / max(count, 1)).astype(np.int64)


def loop_names(links: Array) -> list[str]:
    return [f"loop-{link}" for link in links]


class _Spoiling:
    """What the faulty loops make of one quantity. The same loops are faulty for every quantity."""

    def __init__(self, plan: DayPlan, count: int, faults: Faults) -> None:
        self.plan, self.faults, random = plan, faults, plan.random("loop faults")
        faulty = random.permutation(count)[: round(faults.rate * count)]
        self._kind, self._trait = np.full(count, -1), random.random(count)
        self._kind[faulty] = faults.kinds((np.arange(len(faulty)) + random.random()) / max(len(faulty), 1))
        self._first, self._replay = np.full(count, np.nan), Replay(plan)

    def of(self, update: int, value: Array, true: Array, random: np.random.Generator) -> tuple[Array, Labels]:
        """The reported values and their labels, from the healthy `value` of each loop."""
        faults, now_s = self.faults, self.plan.end_s(update)
        kind = np.where(faults.start_s <= now_s < faults.end_s, self._kind, -1)
        self._first = np.where(np.isnan(self._first) & (kind >= 0), value, self._first)
        age_s = np.full(len(value), now_s - max(faults.start_s, self.plan.start_s))
        value = faults.corrupt(
            kind, random, value=value, first=self._first, old=self._replay.before(value), age_s=age_s, trait=self._trait
        )
        return value, Labels(true, kind, faults.names)


@dataclass
class _Loops:
    plan: DayPlan
    links: Array  # rising
    model: Gaussian
    faults: Faults
    attacks: Sequence[Attack] = ()

    def __post_init__(self) -> None:
        self.names = pa.array(loop_names(self.links), pa.string())

    def _attacked(self, name: str, update: int, traffic: Traffic, value: Array, labels: Labels) -> tuple[Array, Labels]:
        """A group's values and labels, after the attacks on loops."""
        for attack in self.attacks:
            lying, factors = attack.at_loops(self.plan.corridor, self.links, traffic, self.plan.end_s(update))
            value, fault = np.where(lying, factors[name], 1) * value, np.where(lying, len(labels.names), labels.fault)
            labels = Labels(labels.true_value, fault, (*labels.names, attack.kind))
        return value, labels


class DensityLoops(_Loops):
    """Each reports its link's density at the end of every update."""

    def begin(self, vehicles: bool) -> None:
        self._spoiling = _Spoiling(self.plan, len(self.links), self.faults)

    def measure(self, update: int, trace: Sequence[Traffic]) -> Emission:
        random, density = self.plan.random("loops", update), trace[-1].density_veh_km[self.links]
        healthy = np.maximum(density + self.model.spread(density) * random.standard_normal(len(density)), 0)
        value, labels = self._spoiling.of(update, healthy, density, random)
        value, labels = self._attacked(LOOP_DENSITY, update, trace[-1], value, labels)
        reports = Reports(self.names, self.links, value, self.plan.end_s(update))
        return Emission({LOOP_DENSITY: reports}, {LOOP_DENSITY: labels})


class CountingLoops(_Loops):
    """Each reports the flow of the vehicles that passed it in the update and, if any did, their harmonic mean speed.

    It times each vehicle with the relative error of its `model`.
    """

    def begin(self, vehicles: bool) -> None:
        self._passings = Passings(self.plan, self.links)
        self._spoiling = {name: _Spoiling(self.plan, len(self.links), self.faults) for name in (LOOP_FLOW, LOOP_SPEED)}

    def measure(self, update: int, trace: Sequence[Traffic]) -> Emission:
        plan, links, random = self.plan, self.links, self.plan.random("loops", update)
        loop, speed_m_s = self._passings.during(trace, random)
        error = self.model.relative
        pace_s_m = random.lognormal(-(error**2) / 2, error, len(loop)) / speed_m_s
        count, total_s_m = (np.bincount(loop, weights, len(links)) for weights in (None, pace_s_m))
        true_flow, true_speed = np.mean([(each.flow_veh_h[links], each.speed_m_s[links]) for each in trace], axis=0)
        readings = {
            LOOP_FLOW: (count * 3600 / plan.interval_s, true_flow),
            LOOP_SPEED: (count / np.where(count, total_s_m, np.nan), true_speed),
        }
        emission, window_s = Emission(), (plan.end_s(update), plan.end_s(update - 1))
        for name, (healthy, true) in readings.items():
            value, labels = self._spoiling[name].of(update, healthy, true, random)
            value, labels = self._attacked(name, update, trace[-1], value, labels)
            read = np.flatnonzero(~np.isnan(value))
            reports = Reports(self.names, links, value, *window_s, plan.corridor.centres_m[links])
            emission.reports[name], emission.labels[name] = reports.take(read), labels.take(read)
        return emission

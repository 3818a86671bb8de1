"""What all simulated probes share, and the paper's: at each update, every vehicle has one chance to report."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.kinds.faults import Faults
from roadfuse.sensors.kinds.models import Gaussian
from roadfuse.sensors.source import PROBE, Emission, Labels
from roadfuse.sensors.worlds.simulation import Replay
from roadfuse.sensors.worlds.world import DayPlan, Traffic

_PACES = (0.5, 1.5)  # the least and the most that a driver's speed is of the traffic's


@dataclass(frozen=True)
class Probes:
    """`model` is a healthy device's error. In a world with vehicles, `speed_error_m_s` takes its place."""

    penetration: float
    model: Gaussian
    faults: Faults
    sources: tuple[str, ...]
    periods_s: tuple[float, ...]  # each device on a trip takes one of them
    spread: float  # between drivers who are not the world's own
    speed_error_m_s: float
    least_m_s: float = -np.inf

    def in_world(self, vehicles: bool) -> "Probes":
        return replace(self, model=Gaussian(self.speed_error_m_s), least_m_s=0.0) if vehicles else self

    def read(self, speed_m_s: Array, error: Array) -> Array:
        """What healthy devices report at these speeds, given a unit normal `error` for each."""
        return np.maximum(speed_m_s + self.model.spread(speed_m_s) * error, self.least_m_s)

    def paces(self, count: int, random: np.random.Generator) -> Array:
        """For each new driver, the ratio of their speed to the traffic's."""
        return np.clip(random.normal(1, self.spread, count), *_PACES)

    def sources_of(self, numbers: Array) -> pa.Array | None:
        """Devices are dealt out to the sources in turn."""
        return pa.array(self.sources).take(numbers % len(self.sources)) if self.sources else None


def device_names(numbers: Array) -> pa.Array:
    return pc.binary_join_element_wise("device-", pa.array(numbers).cast(pa.string()), "")


class SnapshotProbes:
    def __init__(self, plan: DayPlan, probes: Probes) -> None:
        self.plan, self.probes = plan, probes

    def begin(self, vehicles: bool) -> None:
        self._devices, self._replay, self._probes = 0, Replay(self.plan), self.probes.in_world(vehicles)

    def measure(self, update: int, trace: Sequence[Traffic]) -> Emission:
        plan, road, probes, faults = self.plan, self.plan.corridor, self._probes, self.probes.faults
        random, now_s, traffic = plan.random("probes", update), plan.end_s(update), trace[-1]
        if (vehicles := traffic.vehicles) is None:
            counts = random.poisson(probes.penetration * traffic.density_veh_km * road.length_m / 1000)
            link = np.repeat(np.arange(road.links), counts)
            error, offset_m = random.standard_normal(len(link)), random.random(len(link)) * road.length_m[link]
            own_m_s = traffic.speed_m_s[link] * probes.paces(len(link), plan.random("drivers", update))
        else:
            _, link, offset_m, own_m_s = vehicles.take(random.random(len(vehicles.link)) < probes.penetration)
            error = random.standard_normal(len(link))
        luck, pick, trait = random.random((3, len(link)))
        kind = np.where((luck < faults.rate) & (faults.start_s <= now_s < faults.end_s), faults.kinds(pick), -1)
        value = probes.read(np.abs(faults.speeds(kind, own_m_s, road.free_speed_m_s[link])), error)
        old = probes.read(self._replay.before(traffic.speed_m_s)[link], error)
        value = faults.corrupt(kind, random, value=value, first=value, old=old, age_s=np.zeros(len(link)), trait=trait)
        numbers, at_m = self._devices + np.arange(len(link)), road.edges_m[link] + offset_m
        self._devices += len(link)
        reports = Reports(device_names(numbers), link, value, now_s, position_m=at_m, source=probes.sources_of(numbers))
        return Emission({PROBE: reports}, {PROBE: Labels(traffic.speed_m_s[link], kind, faults.names)})

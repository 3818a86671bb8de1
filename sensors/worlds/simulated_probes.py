"""Simulated probes in the paper's way: at each update, every vehicle has the same chance to report its speed once."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, QUANTITIES, SPEED
from roadfuse.sensors.kinds.faults import Faults
from roadfuse.sensors.kinds.models import Gaussian
from roadfuse.sensors.source import Labels
from roadfuse.sensors.worlds.world import Replay, World


@dataclass(frozen=True)
class Probes:
    penetration: float
    model: Gaussian
    faults: Faults
    sources: tuple[str, ...] = ()

    def sources_of(self, numbers: Array) -> pa.Array | None:
        """Devices are dealt out to the sources in turn."""
        return pa.array(self.sources).take(numbers % len(self.sources)) if self.sources else None


def device_names(numbers: Array) -> pa.Array:
    return pc.binary_join_element_wise("device-", pa.array(numbers).cast(pa.string()), "")


class SnapshotProbes:
    every_step = False

    def __init__(self, world: World, probes: Probes) -> None:
        self.world, self.probes = world, probes

    def begin(self) -> None:
        self._devices, self._replay = 0, Replay(self.world)

    def measure(self, update: int, trace: Array) -> tuple[Reports, Labels]:
        world, road, faults, model = self.world, self.world.corridor, self.probes.faults, self.probes.model
        random, now_s = world.random("probes", update), world.end_s(update)
        density, speed = trace[-1, QUANTITIES.index(DENSITY)], trace[-1, QUANTITIES.index(SPEED)]
        link = np.repeat(
            np.arange(road.links), random.poisson(self.probes.penetration * density * road.length_m / 1000)
        )
        error, (place, luck, pick, trait) = random.standard_normal(len(link)), random.random((4, len(link)))
        kind = np.where((luck < faults.rate) & (faults.start_s <= now_s < faults.end_s), faults.kinds(pick), -1)
        moving = np.abs(faults.speeds(kind, speed[link], road.free_speed_m_s[link]))
        then = self._replay.before(speed)[link]
        value, old = moving + model.spread(moving) * error, then + model.spread(then) * error
        value = faults.corrupt(kind, random, value=value, first=value, old=old, age_s=np.zeros(len(link)), trait=trait)
        numbers, at_m = self._devices + np.arange(len(link)), road.edges_m[link] + place * road.length_m[link]
        self._devices += len(link)
        reports = Reports(
            device_names(numbers), link, value, now_s, position_m=at_m, source=self.probes.sources_of(numbers)
        )
        return reports, Labels(speed[link], kind, faults.names)

"""What a vendor does to its devices' reports before they reach the filter: their ids, positions and delay."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import fractions
from roadfuse.sensors.source import PROBE, Emission, Labels
from roadfuse.sensors.worlds.simulated_probes import device_names
from roadfuse.sensors.worlds.simulation import SimulatedSensors
from roadfuse.sensors.worlds.world import DayPlan, Traffic

_ID, _PHASE, _DELAY = -2, -3, -4  # streams of random numbers, each with one for every device
_WITHIN_M = 1e-3


@dataclass
class Vendor:
    """The `probes` as they are sold, attackers among them. The scenario's keys say what the other fields mean."""

    plan: DayPlan
    probes: SimulatedSensors
    ids: str
    id_life_s: float
    position_error_m: float
    delay_s: float

    def begin(self, vehicles: bool) -> None:
        self.probes.begin(vehicles)
        self._waiting: list[tuple[Reports, Labels]] = []

    def measure(self, update: int, trace: Sequence[Traffic]) -> Emission:
        emission = self.probes.measure(update, trace)
        reports, labels = emission.reports[PROBE], emission.labels[PROBE]
        if self.position_error_m:
            reports.position_m, reports.site = self._displaced(reports, self.plan.random("positions", update))
        if self.delay_s:
            reports, labels = self._arrived(reports, labels, self.plan.end_s(update))
        if self.ids != "kept":
            reports.sensor = self._renamed(reports)
            order = np.lexsort((reports.keys(), reports.time_s))  # the old order would tell which ids are one device's
            reports, labels = reports.take(order), labels.take(order)
        return Emission({PROBE: reports}, {PROBE: labels})

    def _displaced(self, reports: Reports, random: np.random.Generator) -> tuple[Array, Array]:
        """The positions with their error, each still on its own road, and the links there."""
        road = self.plan.corridor
        firsts, lasts = np.array([(each.start, each.stop - 1) for each in road.roads]).T
        own = lasts.searchsorted(reports.site)
        ends_m = road.edges_m[firsts[own]], (road.edges_m[lasts] + road.length_m[lasts] - _WITHIN_M)[own]
        position_m = np.clip(random.normal(reports.position_m, self.position_error_m), *ends_m)
        return position_m, road.link_at(position_m)

    def _arrived(self, reports: Reports, labels: Labels, end_s: float) -> tuple[Reports, Labels]:
        """Those that have arrived by then, stamped with the time of their arrival. The others wait."""
        reports.time_s = reports.time_s + self.delay_s * (0.5 + self._drawn(_DELAY, reports.keys()))
        parts = [*self._waiting, (reports, labels)]
        reports, labels = Reports.join([each for each, _ in parts]), Labels.join([each for _, each in parts])
        arrived, late = np.flatnonzero(reports.time_s <= end_s), np.flatnonzero(reports.time_s > end_s)
        self._waiting = [(reports.take(late), labels.take(late))]
        return reports.take(arrived), labels.take(arrived)

    def _renamed(self, reports: Reports) -> pa.Array:
        """A new id for each life of an id or, if ids are absent, for each report."""
        keys = reports.keys()
        life = reports.time_s
        if self.ids == "rotated":
            life = np.floor(reports.time_s / self.id_life_s + self._drawn(_PHASE, keys))
        return device_names((self._drawn(_ID, keys + life.view(np.uint64)) * 2**52).astype(np.int64))

    def _drawn(self, stream: int, keys: Array) -> Array:
        return fractions(self.plan.seed, stream, keys.view(np.int64))

"""Devices that persist: they enter, drive, report every so often and leave. Attackers are fleets of their own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.models import Gaussian
from roadfuse.sensors.simulated.faults import Faults
from roadfuse.sensors.simulated.world import World
from roadfuse.sensors.source import Labels

_FIELDS = ("number", "position_m", "enters_s", "exit_m", "due_s", "kind", "from_s", "until_s", "trait", "first")
_SWITCH_WITHIN_S = 300.0


@dataclass
class Fleet:
    world: World
    name: str
    every_s: float
    model: Gaussian
    faults: Faults
    naming: Callable[[Array], pa.Array]  # from the numbers of its devices

    def __post_init__(self) -> None:
        self.devices: dict[str, Array] = {
            field: np.empty(0, int if field in ("number", "kind") else float) for field in _FIELDS
        }
        self._issued = 0

    def __len__(self) -> int:
        return len(self.devices["number"])

    def count_between(self, from_m: float, to_m: float) -> int:
        return int(np.count_nonzero((self.devices["position_m"] >= from_m) & (self.devices["position_m"] < to_m)))

    def add(self, position_m: Array, enters_s: Array, exit_m: Array, random: np.random.Generator) -> None:
        count, faults = len(position_m), self.faults
        phase, luck, pick, trait, switches, heals, when = random.random((7, count))
        switch_s, switching = enters_s + when * _SWITCH_WITHIN_S, switches < faults.part_way
        new = {
            "number": self._issued + np.arange(count),
            "position_m": position_m,
            "enters_s": enters_s,
            "exit_m": exit_m,
            "due_s": enters_s + phase * self.every_s,
            "kind": np.where(luck < faults.rate, faults.kinds(pick), -1),
            "from_s": np.maximum(np.where(switching & (heals < 0.5), switch_s, enters_s), faults.start_s),
            "until_s": np.minimum(np.where(switching & (heals >= 0.5), switch_s, np.inf), faults.end_s),
            "trait": trait,
            "first": np.full(count, np.nan),
        }
        self._issued += count
        self.devices = {field: np.concatenate([self.devices[field], new[field]]) for field in _FIELDS}

    def drive(self, update: int, speeds: Array, old_speed: Array) -> tuple[Reports, Labels]:
        """Move through the update's `speeds[steps, links]`, and report."""
        world, road, devices = self.world, self.world.corridor, self.devices
        random, position = world.random(f"{self.name} reports", update), devices["position_m"]
        heads = road.edges_m[1:-1]
        link, seen = heads.searchsorted(position, "right"), []
        for step, speed in enumerate(speeds):
            now_s = world.end_s(update) - (len(speeds) - 1 - step) * world.step_s
            kind = np.where((devices["from_s"] <= now_s) & (now_s < devices["until_s"]), devices["kind"], -1)
            seconds = np.clip(now_s - devices["enters_s"], 0, world.step_s)
            position += seconds * self.faults.speeds(kind, speed[link], road.free_speed_m_s[link])
            link = heads.searchsorted(position, "right")
            due = np.flatnonzero((devices["due_s"] <= now_s) & (position >= 0) & (position < devices["exit_m"]))
            devices["due_s"][due] += self.every_s
            seen.append((due, np.full(len(due), now_s), link[due], position[due], speed[link[due]], kind[due]))
        rows, time_s, links, at_m, true, kind = map(np.concatenate, zip(*seen, strict=True))

        moving, then = np.abs(self.faults.speeds(kind, true, road.free_speed_m_s[links])), old_speed[links]
        error = random.standard_normal(len(rows))
        value, old = moving + self.model.spread(moving) * error, then + self.model.spread(then) * error
        onset = np.flatnonzero((kind >= 0) & np.isnan(devices["first"][rows]))
        onset = onset[np.unique(rows[onset], return_index=True)[1]]
        devices["first"][rows[onset]] = value[onset]
        own = {
            "first": devices["first"][rows],
            "trait": devices["trait"][rows],
            "age_s": time_s - devices["from_s"][rows],
        }
        value = self.faults.corrupt(kind, random, value=value, old=old, **own)
        reports = Reports(self.naming(devices["number"][rows]), links, value, time_s, position_m=at_m)

        staying = (position >= 0) & (position < devices["exit_m"])
        self.devices = {field: column[staying] for field, column in devices.items()}
        return reports, Labels(true, kind, self.faults.names)

"""Devices that persist: they enter, drive, report every so often and leave. Attackers are fleets of their own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.kinds.faults import Faults
from roadfuse.sensors.kinds.models import Gaussian
from roadfuse.sensors.source import Labels
from roadfuse.sensors.worlds.world import World

_FIELDS = ("number", "position_m", "enters_s", "exit_m", "due_s", "kind", "from_s", "until_s", "trait", "first")
_SWITCH_WITHIN_S = 300.0
Rows = Array | slice


@dataclass
class Fleet:
    world: World
    name: str
    every_s: float
    model: Gaussian
    faults: Faults
    naming: Callable[[Array], tuple[pa.Array, pa.Array | None]]  # names and sources, from the numbers of its devices

    def __post_init__(self) -> None:
        self.devices: dict[str, Array] = {
            field: np.empty(0, int if field in ("number", "kind") else float) for field in _FIELDS
        }
        self._issued, self._last_moves = 0, np.empty((2, 0))
        self.exits_taken_m = np.empty(0)  # in the last update

    def __len__(self) -> int:
        return len(self.devices["number"])

    def count_between(self, from_m: float, to_m: float) -> int:
        return int(np.count_nonzero((self.devices["position_m"] >= from_m) & (self.devices["position_m"] < to_m)))

    def count_past(self, place_m: float) -> int:
        """In the last update."""
        return int(np.count_nonzero((self._last_moves[0] < place_m) & (self._last_moves[1] >= place_m)))

    def kinds(self, now_s: float) -> Array:
        """Each device's fault, or -1."""
        devices = self.devices
        return np.where((devices["from_s"] <= now_s) & (now_s < devices["until_s"]), devices["kind"], -1)

    def claimed(self, rows: Rows, kind: Array, links: Array, traffic: Array, time_s: Array | float) -> Array:
        """The speed along the road that these devices measure."""
        return self.faults.speeds(kind, traffic, self.world.corridor.free_speed_m_s[links])

    def driven(self, kind: Array, links: Array, traffic: Array, now_s: float) -> Array:
        return self.claimed(slice(None), kind, links, traffic, now_s)

    def identities(self, rows: Array, time_s: Array) -> tuple[pa.Array, pa.Array | str | None]:
        """The names and sources of these devices."""
        return self.naming(self.devices["number"][rows])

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

    def _on_road(self) -> Array:
        """One that drives the wrong way leaves by its road's start."""
        road, position = self.world.corridor, self.devices["position_m"]
        return (road.link_at(position) >= 0 if road.network else position >= 0) & (position < self.devices["exit_m"])

    def drive(self, update: int, speeds: Array, old_speed: Array) -> tuple[Reports, Labels]:
        """Move through the update's `speeds[steps, links]`, and report."""
        world, road, devices = self.world, self.world.corridor, self.devices
        random, position = world.random(f"{self.name} reports", update), devices["position_m"]
        heads, from_m, self.old_speed = road.edges_m[1:-1], position.copy(), old_speed
        link, seen = heads.searchsorted(position, "right"), []
        for step, speed in enumerate(speeds):
            now_s = world.end_s(update) - (len(speeds) - 1 - step) * world.step_s
            kind, seconds = self.kinds(now_s), np.clip(now_s - devices["enters_s"], 0, world.step_s)
            position += seconds * self.driven(kind, link, speed[link], now_s)
            link = heads.searchsorted(position, "right")
            due = np.flatnonzero((devices["due_s"] <= now_s) & self._on_road())
            devices["due_s"][due] += self.every_s
            seen.append((due, np.full(len(due), now_s), link[due], position[due], speed[link[due]], kind[due]))
        rows, time_s, links, at_m, true, kind = map(np.concatenate, zip(*seen, strict=True))

        moving, then = np.abs(self.claimed(rows, kind, links, true, time_s)), old_speed[links]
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
        names, sources = self.identities(rows, time_s)
        reports = Reports(names, links, value, time_s, position_m=at_m, source=sources)

        self._last_moves = np.array([from_m, position])
        staying, self.exits_taken_m = self._on_road(), devices["exit_m"][position >= devices["exit_m"]]
        self.devices = {field: column[staying] for field, column in devices.items()}
        return reports, Labels(true, kind, self.faults.names)

"""Devices that persist: they enter, drive, report every so often and leave. Attackers are fleets of their own."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.source import Labels
from roadfuse.sensors.worlds.simulated_probes import Probes
from roadfuse.sensors.worlds.world import DayPlan

_FIELDS = (
    "number", "position_m", "enters_s", "exit_m", "due_s", "kind", "from_s", "until_s", "trait", "first", "every_s",
    "pace",
)  # fmt: skip
_SWITCH_WITHIN_S = 300.0
Rows = Array | slice


@dataclass
class Fleet:
    plan: DayPlan
    name: str
    probes: Probes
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

    def own_speeds(self, rows: Rows, traffic: Array) -> Array:
        """How fast these devices' drivers go, where the traffic has these speeds."""
        return np.asarray(traffic * self.devices["pace"][rows]) if self.probes.spread else traffic

    def claimed(self, rows: Rows, kind: Array, links: Array, traffic: Array, time_s: Array | float) -> Array:
        """The speed along the road that these devices measure."""
        return self.probes.faults.speeds(kind, traffic, self.plan.corridor.free_speed_m_s[links])

    def driven(self, kind: Array, links: Array, traffic: Array, now_s: float) -> Array:
        return self.claimed(slice(None), kind, links, traffic, now_s)

    def move(self, step: int, kind: Array, links: Array, speed: Array, now_s: float) -> None:
        """Through the update's step that ends now, in which the links have this `speed`."""
        seconds = np.clip(now_s - self.devices["enters_s"], 0, self.plan.step_s)
        own_m_s = self.own_speeds(slice(None), speed[links])
        self.devices["position_m"] += seconds * self.driven(kind, links, own_m_s, now_s)

    def identities(self, rows: Array, time_s: Array) -> tuple[pa.Array, pa.Array | str | None]:
        """The names and sources of these devices."""
        return self.naming(self.devices["number"][rows])

    def add(self, position_m: Array, enters_s: Array, exit_m: Array, random: np.random.Generator) -> None:
        count, faults = len(position_m), self.probes.faults
        phase, luck, pick, trait, switches, heals, when = random.random((7, count))
        switch_s, switching = enters_s + when * _SWITCH_WITHIN_S, switches < faults.part_way
        drivers = self.plan.random(f"{self.name} drivers", self._issued)
        every_s = drivers.choice(self.probes.periods_s, count)
        new = {
            "number": self._issued + np.arange(count),
            "position_m": position_m,
            "enters_s": enters_s,
            "exit_m": exit_m,
            "due_s": enters_s + phase * every_s,
            "kind": np.where(luck < faults.rate, faults.kinds(pick), -1),
            "from_s": np.maximum(np.where(switching & (heals < 0.5), switch_s, enters_s), faults.start_s),
            "until_s": np.minimum(np.where(switching & (heals >= 0.5), switch_s, np.inf), faults.end_s),
            "trait": trait,
            "first": np.full(count, np.nan),
            "every_s": every_s,
            "pace": self.probes.paces(count, drivers),
        }
        self._issued += count
        self.devices = {field: np.concatenate([self.devices[field], new[field]]) for field in _FIELDS}

    def _on_road(self) -> Array:
        """One that drives the wrong way leaves by its road's start."""
        road, position = self.plan.corridor, self.devices["position_m"]
        return (road.link_at(position) >= 0 if road.network else position >= 0) & (position < self.devices["exit_m"])

    def _fixes(self, now_s: float, before_m: Array) -> tuple[Array, Array, Array]:
        """The device, time and position of each fix that is due in the step that ends now.

        A fix is made at the step's end, unless the device makes several in a step: those lie along its way.
        """
        devices, step_s = self.devices, self.plan.step_s
        due = np.flatnonzero((devices["due_s"] <= now_s) & self._on_road())
        due_s, every_s = devices["due_s"][due], devices["every_s"][due]
        counts = np.where(every_s < step_s, 1 + (now_s - due_s) // every_s, 1).astype(np.int64)
        devices["due_s"][due] += counts * every_s
        each = np.repeat(np.arange(len(due)), counts)
        nth, rows = np.arange(len(each)) - (np.cumsum(counts) - counts)[each], due[each]
        time_s = np.where(every_s[each] < step_s, due_s[each] + nth * every_s[each], now_s)
        driven_s, at_m = np.clip(now_s - devices["enters_s"][rows], 1e-9, step_s), devices["position_m"][rows]
        return rows, time_s, at_m - (at_m - before_m[rows]) * np.minimum((now_s - time_s) / driven_s, 1)

    def drive(self, update: int, speeds: Array, old_speed: Array) -> tuple[Reports, Labels]:
        """Move through the update's `speeds[steps, links]`, and report."""
        plan, road, devices = self.plan, self.plan.corridor, self.devices
        random, position = plan.random(f"{self.name} reports", update), devices["position_m"]
        heads, from_m, self.old_speed = road.edges_m[1:-1], position.copy(), old_speed
        link, seen = heads.searchsorted(position, "right"), []
        for step, speed in enumerate(speeds):
            now_s = plan.end_s(update) - (len(speeds) - 1 - step) * plan.step_s
            kind, before_m = self.kinds(now_s), position.copy()
            self.move(step, kind, link, speed, now_s)
            link = heads.searchsorted(position, "right")
            due, time_s, at_m = self._fixes(now_s, before_m)
            links = heads.searchsorted(at_m, "right")
            seen.append((due, time_s, links, at_m, speed[links], self.own_speeds(due, speed[links]), kind[due]))
        rows, time_s, links, at_m, true, own_m_s, kind = map(np.concatenate, zip(*seen, strict=True))

        moving, then = np.abs(self.claimed(rows, kind, links, own_m_s, time_s)), old_speed[links]
        error = random.standard_normal(len(rows))
        value, old = self.probes.read(moving, error), self.probes.read(then, error)
        onset = np.flatnonzero((kind >= 0) & np.isnan(devices["first"][rows]))
        onset = onset[np.unique(rows[onset], return_index=True)[1]]
        devices["first"][rows[onset]] = value[onset]
        own = {
            "first": devices["first"][rows],
            "trait": devices["trait"][rows],
            "age_s": time_s - devices["from_s"][rows],
        }
        value = self.probes.faults.corrupt(kind, random, value=value, old=old, **own)
        names, sources = self.identities(rows, time_s)
        reports = Reports(names, links, value, time_s, position_m=at_m, source=sources)

        self._last_moves = np.array([from_m, position])
        staying, self.exits_taken_m = self._on_road(), devices["exit_m"][position >= devices["exit_m"]]
        self.devices = {field: column[staying] for field, column in devices.items()}
        return reports, Labels(true, kind, self.probes.faults.names)

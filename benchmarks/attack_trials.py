"""One attack at a time, beside the same morning with loops alone: for the benchmarks of attacks and for the tests."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks import roads
from benchmarks.common import i210
from benchmarks.roads import Case, Columns
from benchmarks.trials import HOUR, Keys
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.runner.batch_driver import run_in_memory
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import FLOW, QUANTITIES, SPEED
from roadfuse.sensors.source import LOOP_DENSITY, PROBE

# On the I-210 model the first stretch flows freely in that hour, and the second is in the queue behind link 30.
FREE = {"kind": "ghost_jam", "from_m": 20_000, "to_m": 22_000, "start_s": 5.75 * HOUR, "end_s": 6.75 * HOUR}
QUEUED = {"kind": "masked_jam", "from_m": 4_500, "to_m": 6_500, "start_s": 7.25 * HOUR, "end_s": 8.25 * HOUR}
# A queue grows over this one, and an incident makes one on the next.
EDGE = FREE | {"from_m": 2_000, "to_m": 4_000}
INCIDENT = QUEUED | {"from_m": 19_000, "to_m": 21_000, "start_s": 5.75 * HOUR, "end_s": 6.5 * HOUR}
LEAD_IN = {"lead_in_m": 6000}
ATTACKS: dict[str, Keys] = {
    "ghost jam": FREE | LEAD_IN | {"speed_m_s": 6},
    "creeping jam": FREE | LEAD_IN | {"speed_share": 0.3, "onset_s": 1800},
    "masked jam": QUEUED | LEAD_IN | {"speed_m_s": 28},
}
_START_S, _UNRECORDED_UPDATES = 5 * HOUR, 20  # the road starts empty
_LOOP_SPEED_NOISE, _PROBE_NOISE = 0.05, 0.1
LARGE_LIE_M_S = 10.0


@dataclass(frozen=True)
class Outcome:
    """On the attacked stretch, while it is attacked. `marked` is of the cells where the lie is over 10 m/s."""

    error: float
    held: float
    marked: float
    marked_anywhere: float


@dataclass(frozen=True)
class Morning:
    """`attack` has the stretch and the hour. `keys` are more of the scenario's."""

    attack: Keys
    loops: int
    world: int = 0
    keys: Keys | None = None

    def without_attack(self) -> "Morning":
        return replace(self, attack={name: self.attack[name] for name in FREE} | {"kind": "ghost_jam", "ratio": 0})

    def job(self, **more: Any) -> Any:
        start_s = _START_S
        keys = {"time.start_s": start_s, "time.duration_s": self.attack["end_s"] - start_s, "probes.mode": "trips"}
        keys |= {"loops.count": self.loops, "world.seed": self.world, "probes.fault_rate": 0, "filter.gate": "trust"}
        attacks = [self.attack] if self.attack["ratio"] else []
        if all(self.attack[name] == INCIDENT[name] for name in ("from_m", "to_m")):
            link = int(i210().corridor.link_at(np.array([INCIDENT["to_m"]]))[0])
            keys["incidents"] = [{"link": link} | {name: INCIDENT[name] for name in ("start_s", "end_s")}]
        return simulation_job(i210().changed(keys | {"attacks": attacks} | (self.keys or {}) | more))

    def run(self, probes: bool = True) -> Outcome:
        tables = run_in_memory(self.job() if probes else self.job(**{"filter.feed": "loops"}))
        truth = {name: column(tables["truth"], name) for name in ("time_s", "position_m", SPEED)}
        return self._outcome(truth, functools.partial(column, tables["estimate"]))

    def estimate(self, probes: bool = True) -> tuple[Outcome, Outcome]:
        """In real time and with hindsight, from files as an agency would have them."""
        truth, loops, fixes = self._recording()
        tables, _ = Case("I-210", truth, loops, fixes if probes else None, attacked=True).run()

        def reader(table: pa.Table) -> Any:
            return lambda name: roads.interpolated(table, name)(truth["time_s"], truth["position_m"])

        return self._outcome(truth, reader(tables["estimate"])), self._outcome(truth, reader(tables["hindsight"]))

    def _recording(self) -> tuple[Columns, Columns, Columns]:
        job, random = self.job(**{"probes.noise": _PROBE_NOISE}), np.random.default_rng(self.world)
        places, parts = job.scenario.corridor.centres_m, []
        for update in range(_UNRECORDED_UPDATES, job.feed.updates):
            emission, end_s = job.feed.emit(update), job.setup.start_s + 60 * (update + 1)
            flow, speed = (emission.truth[QUANTITIES.index(name)] for name in (FLOW, SPEED))
            at, fixes = emission.reports[LOOP_DENSITY].site, emission.reports[PROBE]
            loops = {"station": at, "start_s": 0 * at + end_s - 60, "end_s": 0 * at + end_s, "position_m": places[at]}
            loops |= {
                FLOW: 60 * random.poisson(flow[at] / 60),
                SPEED: speed[at] * random.normal(1, _LOOP_SPEED_NOISE, len(at)),
            }
            probes = {
                "device": fixes.sensor,
                "time_s": fixes.time_s,
                "position_m": fixes.position_m,
                SPEED: fixes.value,
            }
            probes |= {"source": fixes.sources()} if job.feed.sourced else {}
            parts.append(({"time_s": 0 * places + end_s, "position_m": places, SPEED: speed}, loops, probes))
        truth, loops, probes = (
            {name: np.concatenate([part[name] for part in kind]) for name in kind[0]}
            for kind in zip(*parts, strict=True)
        )
        return truth, loops, probes

    def _outcome(self, truth: Columns, read: Any) -> Outcome:
        attack, time_s, place, true = self.attack, truth["time_s"], truth["position_m"], truth[SPEED]
        inside = (time_s > attack["start_s"]) & (place > attack["from_m"]) & (place < attack["to_m"])
        return outcome(true, read, inside, np.abs(self._lie(time_s, true) - true) > LARGE_LIE_M_S)

    def _lie(self, time_s: Array, true: Array) -> Array:
        attack = self.attack
        full = attack["speed_share"] * true if "speed_share" in attack else attack.get("speed_m_s", true)
        return true + (full - true) * np.clip((time_s - attack["start_s"]) / max(attack.get("onset_s", 0), 1e-9), 0, 1)


def outcome(true: Array, read: Any, inside: Array, lied: Array) -> Outcome:
    """`read` gives a column of the estimate at the places and times of the truth."""
    marked = np.asarray(read("contested"), float) > 0.5
    return Outcome(
        float(np.abs(read(SPEED) - true)[inside].mean()),
        float(((read(f"{SPEED}_p05") - 0.05 <= true) & (true <= read(f"{SPEED}_p95") + 0.05))[inside].mean()),
        float(marked[inside & lied].mean()) if (inside & lied).any() else np.nan,
        float(marked.mean()),
    )

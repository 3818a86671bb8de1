"""One attack at a time, beside the same morning with loops alone: for the benchmarks of attacks and for the tests."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from benchmarks import roads
from benchmarks.common import i210
from benchmarks.roads import Case, Columns
from benchmarks.trials import HOUR, Keys
from roadfuse.experiments.jobs.simulated_day import simulation_of, update_count
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.results.attack_scores import LARGE_LIE_M_S
from roadfuse.experiments.runner.batch_driver import run_in_memory
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario, scenario_from
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import FLOW, QUANTITIES, SPEED
from roadfuse.sensors.source import LOOP_FLOW, LOOP_SPEED, PROBE

# On the I-210 model the first stretch flows freely in that hour, and the second is in the queue behind link 30.
FREE = {"kind": "ghost_jam", "from_m": 20_000, "to_m": 22_000, "start_s": 5.75 * HOUR, "end_s": 6.75 * HOUR}
QUEUED = {"kind": "masked_jam", "from_m": 4_500, "to_m": 6_500, "start_s": 7.25 * HOUR, "end_s": 8.25 * HOUR}
# A queue grows over this one, and an incident makes one on the next.
EDGE = FREE | {"from_m": 2_000, "to_m": 4_000}
INCIDENT = QUEUED | {"from_m": 19_000, "to_m": 21_000, "start_s": 5.75 * HOUR, "end_s": 6.5 * HOUR}
# The same two on the lane drop.
DROP_FREE = FREE | {"from_m": 3_250, "to_m": 5_000, "start_s": 1200, "end_s": 4200}
DROP_QUEUED = QUEUED | {"from_m": 7_250, "to_m": 9_000, "start_s": 3900, "end_s": 6000}
PLACES = {"ctm": {"free road": FREE, "queue": QUEUED}, "sumo": {"free road": DROP_FREE, "queue": DROP_QUEUED}}
_LIES = {
    "ghost jam": ("free road", {"speed_m_s": 6}),
    "creeping jam": ("free road", {"speed_share": 0.3, "onset_s": 1800}),
    "masked jam": ("queue", {"speed_m_s": 28}),
}
FLEETS: dict[str, Keys] = {
    "15 s": {"probes.every_s": 15},
    "30 s": {},
    "30 s, no ids": {"probes.ids": "absent"},
    "180 s": {"probes.every_s": 180},
    "300 s": {"probes.every_s": 300},
    "few devices": {"probes.every_s": 15, "probes.penetration": 0.003},  # one every four minutes or so
}
UNDEFENDED = {"probes.spread_m_s": 100}  # no claim can then contradict another
_FILLING_S, _PROBE_NOISE, PARTICLES = 1200, 0.1, 256  # the road starts empty


def attack_named(name: str, world: str = "ctm") -> Keys:
    """Its attackers first drive honestly for 6 km, or from the start of the road."""
    place, lie = _LIES[name]
    return PLACES[world][place] | lie | {"lead_in_m": 6000}


@functools.cache
def lane_drop() -> Scenario:
    """12 km of three lanes with two ramps. From 9.5 km there are two lanes, too few for the second hour."""
    link, ones = np.arange(48), np.ones(48)
    links = {"length_m": 250 * ones, "lanes": np.where(link < 38, 3.0, 2.0), "free_speed_m_s": 30 * ones}
    links |= {"wave_speed_m_s": 5.5 * ones, "capacity_veh_h_lane": 2000 * ones, "on_ramp_lanes": 1.0 * (link == 12)}
    main = np.array([2400.0, 3000, 3800, 4400, 4600, 4600, 4400, 3800, 3000, 2400, 2000])
    demand = {"time_s": 600.0 * np.arange(len(main)), "link_0": main, "link_12": (0.17 * main).round()}
    road = Road(links, demand, {"time_s": np.zeros(1), "link_24": np.array([0.12])})
    return replace(scenario_from(None, {"world.model": "sumo"}), road=road)


@dataclass(frozen=True)
class Outcome:
    """On the attacked stretch, while it is attacked. `marked` is of the cells where the lie is over 10 m/s."""

    error: float
    held: float
    marked: float
    marked_anywhere: float


@dataclass(frozen=True)
class Morning:
    """`attack` has the stretch and the hour. The `ctm` world has the I-210 model, and `sumo` the lane drop."""

    attack: Keys
    loops: int
    seed: int = 0
    keys: Keys = field(default_factory=dict)  # more of the scenario's
    world: str = "ctm"

    def without_attack(self) -> "Morning":
        """The same stretch and hour, with the usual fleet."""
        attack = {name: self.attack[name] for name in FREE} | {"kind": "ghost_jam", "ratio": 0}
        return replace(self, attack=attack, keys={})

    def scenario(self, more: Keys) -> Scenario:
        base, start_s = (i210(), 5 * HOUR) if self.world == "ctm" else (lane_drop(), 0)
        keys = {"time.start_s": start_s, "time.duration_s": self.attack["end_s"] - start_s, "probes.mode": "trips"}
        keys |= {"loops.count": self.loops, "world.seed": self.seed, "probes.fault_rate": 0}
        keys |= {"filter.gate": "trust", "filter.particles": PARTICLES}
        keys["attacks"] = [self.attack] if self.attack["ratio"] else []
        if all(self.attack[name] == INCIDENT[name] for name in ("from_m", "to_m")):
            link = int(base.corridor.link_at(np.array([INCIDENT["to_m"]]))[0])
            keys["incidents"] = [{"link": link} | {name: INCIDENT[name] for name in ("start_s", "end_s")}]
        return base.changed(keys | self.keys | more)

    def run(self, probes: bool = True, keys: Keys | None = None) -> Outcome:
        """`keys` are the filter's."""
        fed = {"filter.feed": "all" if probes else "loops"}
        tables = run_in_memory(simulation_job(self.scenario(fed | (keys or {}))))
        truth = {name: column(tables["truth"], name) for name in ("time_s", "position_m", SPEED)}
        return self._outcome(truth, functools.partial(column, tables["estimate"]))

    def estimate(self, probes: bool = True, keys: Keys | None = None) -> tuple[Outcome, Outcome]:
        """In real time and with hindsight, from files as an agency would have them."""
        truth, loops, fixes = self.recording
        case = Case(self.world, truth, loops, fixes if probes else None, {"filter.particles": PARTICLES})
        tables, _ = case.run(keys)

        def reader(table: pa.Table) -> Any:
            return lambda name: roads.interpolated(table, name)(truth["time_s"], truth["position_m"])

        return self._outcome(truth, reader(tables["estimate"])), self._outcome(truth, reader(tables["hindsight"]))

    @functools.cached_property
    def recording(self) -> tuple[Columns, Columns, Columns]:
        """The truth, the loops' readings and the fixes."""
        scenario, parts = self.scenario({"probes.noise": _PROBE_NOISE}), []
        source, places = simulation_of(scenario, counting=True), scenario.corridor.centres_m
        for emission in map(source.emit, range(update_count(scenario))):
            flows, speeds, fixes = (emission.reports[name] for name in (LOOP_FLOW, LOOP_SPEED, PROBE))
            by_link = np.full(len(places), np.nan)
            by_link[speeds.site] = speeds.value
            loops = {"station": flows.site, "start_s": flows.start_s, "end_s": flows.time_s}
            loops |= {"position_m": flows.position_m, FLOW: flows.value, SPEED: by_link[flows.site]}
            probes = {
                "device": fixes.sensor,
                "time_s": fixes.time_s,
                "position_m": fixes.position_m,
                SPEED: fixes.value,
            }
            probes |= {} if fixes.source is None else {"source": fixes.sources()}
            truth = {"time_s": np.full(len(places), flows.time_s[0]), "position_m": places}
            if self.world != "ctm" or flows.time_s[0] > scenario.settings.time.start_s + _FILLING_S:
                parts.append((truth | {SPEED: emission.truth[QUANTITIES.index(SPEED)]}, loops, probes))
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

"""From a scenario to a simulated day, and the job that filters it."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs.road_job import road_job
from roadfuse.experiments.results.measures import measures_output
from roadfuse.experiments.results.run_tables import TRUTH
from roadfuse.experiments.results.scores import ERRORS, LABEL_ERRORS, ROC_AREA
from roadfuse.experiments.scenario.filters import (
    gate_name,
    gate_names,
    healthy_model,
    input_noise,
    interval_s,
    loop_count,
    simulation_setup,
)
from roadfuse.experiments.scenario.parts import OWN, own_copy
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import LoopKeys, Settings
from roadfuse.experiments.units import chosen
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.network import ROAD_SPACING_M
from roadfuse.sensors.kinds.faults import LOOP_FAULTS, PROBE_FAULTS, Fault, Faults
from roadfuse.sensors.source import LOOP_DENSITY, PROBE, Feed
from roadfuse.sensors.worlds.attacks import Attack
from roadfuse.sensors.worlds.simulated_loops import SimulatedLoops, evenly_spaced
from roadfuse.sensors.worlds.simulated_probes import Probes, SnapshotProbes
from roadfuse.sensors.worlds.trips import TripProbes
from roadfuse.sensors.worlds.world import Incident, Simulation, World

_MOST_FLOOR_PARTICLES = 8192


def simulation_job(
    scenario: Scenario, groups: Mapping[str, SensorGroup] | None = None, units: str | None = None
) -> Job[Scenario]:
    """`groups` replace the scenario's. `units` are those of the report."""
    settings, updates = scenario.settings, update_count(scenario)
    sourced = bool(settings.probes.sources) or any(attack.source for attack in settings.attacks)
    feed = Feed(simulation_of(scenario), updates, settings.filter.feed, sourced=sourced)
    setup = simulation_setup(scenario, groups, tracked=settings.probes.mode == "trips")
    counted = loop_count(settings.loops) > 0 and settings.filter.feed not in ("probes", "nothing")
    job = Job(
        "simulation",
        scenario,
        setup,
        feed,
        [TRUTH, ERRORS, LABEL_ERRORS, ROC_AREA, measures_output("estimate", counted)],
        {"command": "run"} | scenario.identity(),
        scenario.files,
        {"units": chosen(units) or "metric", "gates": gate_names(scenario, setup.groups, gate_name)},
        clean_floor=_wants_clean_floor(settings),
    )
    return road_job(job, {})


def update_count(scenario: Scenario) -> int:
    duration_s = scenario.settings.time.duration_s
    if duration_s < interval_s(scenario):
        raise scenario.error(
            f"time.duration_s is {duration_s:g}. Make it at least one interval, {interval_s(scenario):g}."
        )
    return int(duration_s / interval_s(scenario) + 1e-9)


def day_key(scenario: Scenario) -> str:
    """The same for scenarios that simulate the same truth and reports."""
    judging = {"gate", "alpha", "prior_odds", "fault_model", "memory_s", "surprise", "spread_m_s", "trusted_sources"}
    judging |= {"model"}
    apart: Any = {"name": True, "filter": True, "drift": True, "correction": True, "loops": judging, "probes": judging}
    return scenario.settings.model_dump_json(exclude=apart)


def simulation_of(scenario: Scenario) -> Simulation:
    settings, road = scenario.settings, scenario.corridor
    own = {name: copy.deepcopy(part) for name, part in scenario.parts.items() if isinstance(part, Fault)}
    loops, keys, time = settings.loops, settings.probes, settings.time
    incidents = [Incident(**incident.model_dump()) for incident in settings.incidents]
    world = World(
        road, input_noise(scenario), time.step_s, time.start_s, interval_s(scenario), settings.world.seed, incidents
    )
    loop_faults, at = _faults(scenario, "loops", LOOP_FAULTS | own), _loop_links(scenario)
    fixed = SimulatedLoops(world, at, healthy_model(loops), loop_faults)
    probes = Probes(
        keys.penetration,
        healthy_model(keys),
        _faults(scenario, "probes", PROBE_FAULTS | own, keys.part_way),
        tuple(keys.sources),
    )
    if keys.mode == "trips":
        if keys.every_s < time.step_s:
            raise scenario.error(
                f"probes.every_s is {keys.every_s:g}. A device reports at most once a step: raise it, or lower "
                f"time.step_s from {time.step_s:g}."
            )
        attacks = [_attack(scenario, attack.model_dump()) for attack in settings.attacks]
        trips = TripProbes(world, probes, keys.every_s, keys.devices, attacks)
        return Simulation(world, {LOOP_DENSITY: fixed, PROBE: trips})
    needs_trips = [f"the fault {name}" for name in keys.faults if probes.faults.library[name].lasting]
    needs_trips += ["an attack"] * len(settings.attacks) + ["probes.devices"] * (keys.devices is not None)
    if needs_trips:
        raise scenario.error(f"{needs_trips[0]} needs devices that persist. Set probes.mode to trips.")
    return Simulation(world, {LOOP_DENSITY: fixed, PROBE: SnapshotProbes(world, probes)})


def _loop_links(scenario: Scenario) -> Array:
    keys, links = scenario.settings.loops, scenario.corridor.links
    if keys.positions_m is None:
        if keys.count > links and keys.count != LoopKeys().count:  # the default shrinks to fit
            raise scenario.error(f"loops.count is {keys.count}. Give at most one for each of the {links} links.")
        return evenly_spaced(min(keys.count, links), links)
    roads: Sequence[str | None] = keys.roads or scenario.roads[:1] * len(keys.positions_m)
    if (
        len(roads) != len(keys.positions_m)
        or not set(roads) <= set(scenario.roads)
        or (len(scenario.roads) > 1 and not keys.roads)
    ):
        raise scenario.error("loops.roads must name a network's road for each of loops.positions_m, and only there.")
    at = np.array([scenario.link_at(*place) for place in zip(keys.positions_m, roads, strict=True)], np.int64)
    for road, link in zip(roads, at, strict=True):
        if link < 0 or (at == link).sum() > 1:
            low, high = scenario.ends_m(road)
            raise scenario.error(
                f"loops.positions_m must lie from {low:.0f} to {high:.0f}, with at most one on a link."
            )
    return np.sort(at)


def _attack(scenario: Scenario, keys: dict[str, Any]) -> Attack:
    own = own_copy(scenario.parts, keys["kind"]) if keys["kind"].startswith(OWN) else None
    start_m = ROAD_SPACING_M * scenario.road_number(keys.pop("road"))
    keys |= {"kind": keys["kind"].removeprefix(OWN)} | {name: start_m + keys[name] for name in ("from_m", "to_m")}
    return Attack(**keys, own=own, road_start_m=start_m)


def _faults(scenario: Scenario, section: str, library: Mapping[str, Fault], part_way: float = 0.0) -> Faults:
    keys: Any = getattr(scenario.settings, section)
    if unknown := keys.faults.keys() - library.keys():
        raise scenario.error(f"{section}.faults names {min(unknown)!r}. Choose from: {', '.join(library)}.")
    start_s = -np.inf if keys.fault_start_s is None else keys.fault_start_s
    end_s = np.inf if keys.fault_end_s is None else keys.fault_end_s
    return Faults(keys.fault_rate, keys.faults, library, start_s, end_s, part_way)


def _wants_clean_floor(settings: Settings) -> bool:
    faulty = settings.probes.fault_rate or settings.loops.fault_rate or settings.attacks
    cheap = settings.filter.particles <= _MOST_FLOOR_PARTICLES and settings.probes.devices is None
    wanted = bool(faulty) and cheap if settings.filter.clean_floor is None else settings.filter.clean_floor
    return wanted and settings.filter.feed == "all"

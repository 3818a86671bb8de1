"""From a scenario to a simulated day, and the job that filters it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from roadfuse.experiments.running.filters import healthy_model, input_noise, interval_s, simulation_setup
from roadfuse.experiments.running.job import Job
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import LoopKeys, Settings
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.sensors.simulated.attacks import Attack
from roadfuse.sensors.simulated.faults import LOOP_FAULTS, PROBE_FAULTS, Fault, Faults
from roadfuse.sensors.simulated.loops import SimulatedLoops, evenly_spaced
from roadfuse.sensors.simulated.probes import Probes, SnapshotProbes
from roadfuse.sensors.simulated.trips import TripProbes
from roadfuse.sensors.simulated.world import Incident, World
from roadfuse.sensors.source import Feed, Source

_MOST_FLOOR_PARTICLES = 8192


def simulation_job(
    scenario: Scenario, faults: Mapping[str, Fault] | None = None, groups: Mapping[str, SensorGroup] | None = None
) -> Job:
    """`faults` add to the library, and `groups` replace the scenario's."""
    updates, sources = update_count(scenario), simulated_sources(scenario, faults)
    sourced = bool(scenario.settings.probes.sources) or any(attack.source for attack in scenario.settings.attacks)
    feed = Feed(sources, updates, scenario.settings.filter.feed, sourced=sourced)
    identity = {"command": "run"} | scenario.identity()
    tracked = scenario.settings.probes.mode == "trips"
    counted = scenario.settings.loops.count > 0 and scenario.settings.filter.feed not in ("probes", "nothing")
    return Job(scenario, simulation_setup(scenario, groups, tracked), feed, identity, scenario.files, counted)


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
    apart: Any = {"name": True, "filter": True, "drift": True, "correction": True, "loops": judging, "probes": judging}
    return scenario.settings.model_dump_json(exclude=apart)


def simulated_sources(scenario: Scenario, own_faults: Mapping[str, Fault] | None = None) -> list[Source]:
    if not isinstance(own_faults or {}, Mapping) or not all(isinstance(f, Fault) for f in (own_faults or {}).values()):
        raise InputError("faults takes a Fault under each name, as in {'halved': Fault(...)}.")
    settings, road, own = scenario.settings, scenario.corridor, dict(own_faults or {})
    loops, keys, time = settings.loops, settings.probes, settings.time
    incidents = [Incident(**incident.model_dump()) for incident in settings.incidents]
    world = World(
        road, input_noise(scenario), time.step_s, time.start_s, interval_s(scenario), settings.world.seed, incidents
    )
    if loops.count > road.links and loops.count != LoopKeys().count:  # the default shrinks to fit
        raise scenario.error(f"loops.count is {loops.count}. Give at most one for each of the {road.links} links.")
    loop_faults = _faults(scenario, "loops", LOOP_FAULTS | own)
    at = evenly_spaced(min(loops.count, road.links), road.links)
    sources: list[Source] = [SimulatedLoops(world, at, healthy_model(loops), loop_faults)]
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
        attacks = [Attack(**attack.model_dump()) for attack in settings.attacks]
        return [*sources, TripProbes(world, probes, keys.every_s, keys.devices, attacks)]
    needs_trips = [f"the fault {name}" for name in keys.faults if probes.faults.library[name].lasting]
    needs_trips += ["an attack"] * len(settings.attacks) + ["probes.devices"] * (keys.devices is not None)
    if needs_trips:
        raise scenario.error(f"{needs_trips[0]} needs devices that persist. Set probes.mode to trips.")
    return [*sources, SnapshotProbes(world, probes)]


def _faults(scenario: Scenario, section: str, library: Mapping[str, Fault], part_way: float = 0.0) -> Faults:
    keys: Any = getattr(scenario.settings, section)
    if unknown := keys.faults.keys() - library.keys():
        raise scenario.error(f"{section}.faults names {min(unknown)!r}. Choose from: {', '.join(library)}.")
    start_s = -np.inf if keys.fault_start_s is None else keys.fault_start_s
    end_s = np.inf if keys.fault_end_s is None else keys.fault_end_s
    return Faults(keys.fault_rate, keys.faults, library, start_s, end_s, part_way)


def wants_clean_floor(settings: Settings) -> bool:
    """Whether to run the same filter again, fed only the healthy reports."""
    faulty = settings.probes.fault_rate or settings.loops.fault_rate or settings.attacks
    cheap = settings.filter.particles <= _MOST_FLOOR_PARTICLES and settings.probes.devices is None
    wanted = bool(faulty) and cheap if settings.filter.clean_floor is None else settings.filter.clean_floor
    return wanted and settings.filter.feed == "all"

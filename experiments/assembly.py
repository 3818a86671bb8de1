"""From a scenario to the objects that run it: the filter's set-up and the simulated sensors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from roadfuse.experiments.scenario import Scenario
from roadfuse.experiments.settings import LoopKeys, ProbeKeys
from roadfuse.fusion.gates import AcceptAll, Fisher, NeymanPearson, Predictive, Soft
from roadfuse.fusion.layout import Setup
from roadfuse.fusion.protocols import FaultModel, Gate, SensorGroup
from roadfuse.fusion.traffic.adaptive import AdaptiveModel, Drift
from roadfuse.fusion.traffic.model import DENSITY, SPEED, InputNoise, TrafficModel
from roadfuse.fusion.trust import Trust
from roadfuse.sensors import models
from roadfuse.sensors.faults import LOOP_FAULTS, PROBE_FAULTS, Fault, Faults
from roadfuse.sensors.loops import SimulatedLoops, evenly_spaced
from roadfuse.sensors.models import Gaussian
from roadfuse.sensors.probes import Probes, SnapshotProbes
from roadfuse.sensors.source import LOOP_DENSITY, PROBE, Source
from roadfuse.sensors.trips import Attack, TripProbes
from roadfuse.sensors.world import Incident, World

_NAMED_MODELS: dict[str, tuple[FaultModel, ...]] = {
    "right": models.PAPER_FAULTS,
    "wrong": (models.ZERO_SPEED,),
    "broad": models.BROAD_SPEED_FAULTS,
}


def interval_s(scenario: Scenario) -> float:
    settings = scenario.settings
    return settings.time.interval_s or (60.0 if settings.probes.mode == "trips" else 300.0)


def update_count(scenario: Scenario) -> int:
    duration_s = scenario.settings.time.duration_s
    if duration_s < interval_s(scenario):
        raise scenario.error(
            f"time.duration_s is {duration_s:g}. Make it at least one interval, {interval_s(scenario):g}."
        )
    return int(duration_s / interval_s(scenario) + 1e-9)


def input_noise(scenario: Scenario, every_s: float = 60.0) -> InputNoise:
    keys = scenario.settings.noise
    spreads = keys.scale * keys.upstream, keys.scale * keys.ramps
    return InputNoise(*spreads, keys.correlation_per_min, keys.scale * keys.unknown_ramps, every_s)


def healthy_model(keys: LoopKeys | ProbeKeys) -> Gaussian:
    return Gaussian(keys.noise_floor, keys.noise)


def gate_name(scenario: Scenario, keys: LoopKeys | ProbeKeys, recorded: bool = False) -> str:
    shared = scenario.settings.filter.gate or ("trust" if recorded else "fisher")
    tested = isinstance(keys, ProbeKeys) or shared == "trust" or recorded or keys.fault_rate > 0
    return keys.gate or (shared if tested else "none")


def make_gate(scenario: Scenario, keys: LoopKeys | ProbeKeys, recorded: bool = False, loop_high: float = 0) -> Gate:
    """`loop_high` is the greatest value that a loop of this group could truly read."""
    name, alpha = gate_name(scenario, keys, recorded), keys.alpha or scenario.settings.filter.alpha
    faults: tuple[FaultModel, ...]
    if isinstance(keys.fault_model, list):
        faults = tuple(Gaussian(f.sd, f.relative, f.gain, f.mean, f.name, f.share) for f in keys.fault_model)
    elif isinstance(keys, LoopKeys):
        faults = models.broad_loop_faults(loop_high)
    else:
        faults = _NAMED_MODELS[keys.fault_model or ("right" if name == "np" else "broad")]
    match name:
        case "fisher":
            return Fisher(alpha)
        case "predictive":
            return Predictive(alpha)
        case "np":
            return NeymanPearson(faults, alpha, keys.prior_odds)
        case "soft":
            return Soft(faults)
        case "trust":
            return Trust(faults, memory_s=keys.memory_s, fixed=isinstance(keys, LoopKeys))
    return AcceptAll()


def make_setup(
    scenario: Scenario,
    groups: dict[str, SensorGroup],
    start_s: float,
    interval: float,
    recorded: bool = False,
    midnight_s: float = 0,
) -> Setup:
    """The corridor's profiles count from `midnight_s`."""
    settings, keys = scenario.settings, scenario.settings.filter
    noise = input_noise(scenario, min(60.0, interval) if recorded else 60.0)
    model = scenario.corridor, noise, settings.time.step_s, start_s - midnight_s
    drift, trusting = Drift(**settings.drift.model_dump()), any(isinstance(g.gate, Trust) for g in groups.values())
    adaptive = recorded or drift != Drift() or (trusting if keys.incidents is None else keys.incidents)
    return Setup(
        AdaptiveModel(*model, drift, filled=recorded) if adaptive else TrafficModel(*model),
        groups,
        keys.particles,
        interval,
        keys.seed,
        start_s,
        keys.block_links if keys.kind == "local" else None,
        keys.taper_links,
        keys.resample_below,
    )


def simulation_setup(scenario: Scenario, own: Mapping[str, SensorGroup] | None = None) -> Setup:
    loops, probes = scenario.settings.loops, scenario.settings.probes
    jam = 1000 * float(scenario.corridor.jam_density_veh_m.max())
    groups = {
        LOOP_DENSITY: SensorGroup(DENSITY, healthy_model(loops), make_gate(scenario, loops, loop_high=jam)),
        PROBE: SensorGroup(SPEED, healthy_model(probes), make_gate(scenario, probes)),
    }
    return make_setup(scenario, groups | dict(own or {}), scenario.settings.time.start_s, interval_s(scenario))


def day_key(scenario: Scenario) -> str:
    """The same for scenarios that simulate the same truth and reports."""
    judging = {"gate", "alpha", "prior_odds", "fault_model", "memory_s"}
    apart: Any = {"name": True, "filter": True, "drift": True, "loops": judging, "probes": judging}
    return scenario.settings.model_dump_json(exclude=apart)


def simulated_sources(scenario: Scenario, own_faults: Mapping[str, Fault] | None = None) -> list[Source]:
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
        keys.penetration, healthy_model(keys), _faults(scenario, "probes", PROBE_FAULTS | own, keys.part_way)
    )
    if keys.mode == "trips":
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

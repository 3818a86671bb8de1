"""From a scenario to a simulated day: its world, and the sensors that watch it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from roadfuse.experiments.scenario.filters import healthy_model, input_noise, interval_s
from roadfuse.experiments.scenario.parts import OWN, own_copy
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.simulated_stations import loop_links
from roadfuse.experiments.scenario.sumo_config import configured_road
from roadfuse.fusion.filter.part_copies import copied
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.network import ROAD_SPACING_M
from roadfuse.sensors.kinds.faults import LOOP_FAULTS, PROBE_FAULTS, Fault, Faults
from roadfuse.sensors.source import Kept, Source
from roadfuse.sensors.worlds.attacks import ON_LOOPS, Attack
from roadfuse.sensors.worlds.ctm import CtmWorld
from roadfuse.sensors.worlds.own_world import OwnWorld
from roadfuse.sensors.worlds.simulated_loops import CountingLoops, DensityLoops
from roadfuse.sensors.worlds.simulated_probes import Probes, SnapshotProbes
from roadfuse.sensors.worlds.simulation import Incident, SimulatedSensors, Simulation
from roadfuse.sensors.worlds.sumo.process import sumo_home
from roadfuse.sensors.worlds.sumo.sumo_roads import BuiltRoad
from roadfuse.sensors.worlds.sumo.sumo_world import SumoWorld
from roadfuse.sensors.worlds.trips import TripProbes
from roadfuse.sensors.worlds.vendor import Vendor
from roadfuse.sensors.worlds.world import DayPlan, World

_SUMO_SPREAD = 0.1


def update_count(scenario: Scenario) -> int:
    duration_s = scenario.settings.time.duration_s
    if duration_s < interval_s(scenario):
        raise scenario.error(
            f"time.duration_s is {duration_s:g}. Make it at least one interval, {interval_s(scenario):g}."
        )
    return int(duration_s / interval_s(scenario) + 1e-9)


def has_sources(scenario: Scenario) -> bool:
    """Whether some of the day's reports name their provider."""
    return bool(scenario.settings.probes.sources) or any(attack.source for attack in scenario.settings.attacks)


def day_source(scenario: Scenario) -> Source:
    """The `ctm` world is quick to replay. Any other is run once, and its day is kept."""
    if scenario.settings.world.model == "ctm":
        return simulation_of(scenario, counting=False)
    return Kept(simulation_of(scenario, counting=True))


def simulation_of(scenario: Scenario, counting: bool) -> Simulation:
    """With `counting`, the loops count vehicles as real ones do. Otherwise they measure density, as the paper's do."""
    settings, interval = scenario.settings, interval_s(scenario)
    trips = settings.probes.mode == "trips"
    controlled = bool(settings.incidents or settings.world.capacity_drop)
    plan = DayPlan(
        _true_corridor(scenario),
        scenario.road.links["lanes"],
        input_noise(scenario),
        settings.time.start_s,
        update_count(scenario) * interval,
        settings.time.step_s if counting or trips or controlled else interval,
        interval,
        settings.world.seed,
    )
    own = {name: copied(part) for name, part in scenario.parts.items() if isinstance(part, Fault)}
    faults = _faults(scenario, "loops", LOOP_FAULTS | own)
    attacks = [_attack(scenario, each.model_dump()) for each in settings.attacks if each.kind.startswith(ON_LOOPS)]
    loops = (CountingLoops if counting else DensityLoops)(
        plan, loop_links(scenario), healthy_model(settings.loops), faults, attacks
    )
    sensors = [loops, _probes(scenario, plan, PROBE_FAULTS | own)]
    incidents = [Incident(**incident.model_dump()) for incident in settings.incidents]
    return Simulation(_world(scenario, plan, controlled), plan, sensors, incidents, settings.world.capacity_drop)


def _true_corridor(scenario: Scenario) -> Corridor:
    """The scenario's, times the world's factors."""
    road, keys = scenario.corridor, scenario.settings.world
    return replace(
        road.with_capacities(keys.capacity),
        free_speed_m_s=keys.free_speed * road.free_speed_m_s,
        demand_veh_s=keys.demand * road.demand_veh_s,
    )


def _world(scenario: Scenario, plan: DayPlan, controlled: bool) -> World:
    """Where a higher free speed would cross a link within the scenario's step, the model takes shorter steps."""
    keys, step_s = scenario.settings.world, scenario.settings.time.step_s
    model_step_s = step_s / np.ceil(step_s / plan.corridor.crossing_s.min() * (1 - 2e-9))
    if keys.model.startswith(OWN):
        return OwnWorld(own_copy(scenario.parts, keys.model))
    if keys.model == "ctm":
        return CtmWorld(model_step_s, controlled)
    sumo_home()
    if keys.config:
        return SumoWorld(configured_road(scenario))
    return SumoWorld(BuiltRoad(model_step_s, _spread(scenario), keys.trucks))


def _spread(scenario: Scenario) -> float:
    keys = scenario.settings.world
    if keys.spread is not None:
        return keys.spread
    return _SUMO_SPREAD if keys.model == "sumo" else 0.0


def _probes(scenario: Scenario, plan: DayPlan, library: Mapping[str, Fault]) -> SimulatedSensors:
    keys = scenario.settings.probes
    attacks = [each for each in scenario.settings.attacks if not each.kind.startswith(ON_LOOPS)]
    probes = Probes(
        keys.penetration,
        healthy_model(keys),
        _faults(scenario, "probes", library, keys.part_way),
        tuple(keys.sources),
        tuple(np.atleast_1d(keys.every_s)),
        _spread(scenario),
        keys.speed_error_m_s,
    )
    devices: SimulatedSensors
    if keys.mode == "trips":
        devices = TripProbes(plan, probes, keys.devices, [_attack(scenario, each.model_dump()) for each in attacks])
    else:
        needs_trips = [f"the fault {name}" for name in keys.faults if library[name].lasting]
        if attacks:
            needs_trips.append("an attack")
        if keys.devices is not None:
            needs_trips.append("probes.devices")
        if needs_trips:
            raise scenario.error(f"{needs_trips[0]} needs devices that persist. Set probes.mode to trips.")
        devices = SnapshotProbes(plan, probes)
    return Vendor(plan, devices, keys.ids, keys.id_life_s, keys.position_error_m, keys.delay_s)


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

"""From a scenario to a filter's set-up: its dynamics, sensor models and gates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from roadfuse.experiments.scenario.parts import OWN, own_copy
from roadfuse.experiments.scenario.real_roads import as_real_road
from roadfuse.experiments.scenario.scenario import DATED_FROM_S, Scenario
from roadfuse.experiments.scenario.settings import FilterKeys, LoopKeys, ProbeKeys, StationKeys
from roadfuse.experiments.scenario.simulated_stations import loop_stations
from roadfuse.experiments.units import Clock
from roadfuse.fusion.capabilities import capabilities_of
from roadfuse.fusion.defence.guard import RoadGuard
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Dynamics, SensorGroup
from roadfuse.fusion.forecast.usual import since_monday_s
from roadfuse.fusion.gates.model_error import LearnedSpeeds
from roadfuse.fusion.gates.protocols import FaultModel, Gate, SensorModel
from roadfuse.fusion.gates.single_report import AcceptAll, Fisher, NeymanPearson, Predictive, Soft
from roadfuse.fusion.gates.spread import DriverSpread
from roadfuse.fusion.gates.trust import Trust
from roadfuse.fusion.smoothing.correction import Waves, station_scales
from roadfuse.fusion.smoothing.real_time import RealTime
from roadfuse.fusion.smoothing.shape import Shape
from roadfuse.fusion.traffic.adaptive import AdaptiveModel, Drift
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED, InputNoise, TrafficModel
from roadfuse.fusion.traffic.ramp_model import RAMP_FLOW, RampModel
from roadfuse.sensors.kinds import models
from roadfuse.sensors.kinds.models import Gaussian
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, PROBE, RAMP

Naming = Callable[[Scenario, LoopKeys | ProbeKeys], str]  # gives the name of a group's gate
_GATE_NAMES: dict[type, str] = {
    AcceptAll: "none",
    Fisher: "fisher",
    NeymanPearson: "np",
    Predictive: "predictive",
    Soft: "soft",
    Trust: "trust",
}
RECORDED_INTERVAL_S = 30.0
LEAST_SPREAD_M_S, REAL_SPREAD_M_S = 3.0, 10.0
_MOST_NOISE_FLOOR_M_S = 3.5  # for the defence: the filter's is fitted to devices, so attackers could raise it
_REFERENCE_PARTICLES, _REAL_REFERENCE_PARTICLES = 1024, 256  # at the most
MEASURES = {PROBE: SPEED, LOOP_FLOW: FLOW, LOOP_SPEED: SPEED, LOOP_DENSITY: DENSITY}  # the groups of a real road
_MOST_OVER_CAPACITY, _FASTEST_LOOP_M_S = 1.5, 45.0
_BUSY_RAMP_VEH_H, _MOST_RAMP_VEH_H, _RAMP_NOISE = 900.0, 5000.0, 0.2
_WIDENING_POWER, _WIDENING_LINKS = 0.75, 1.65
_NAMED_MODELS: dict[str, tuple[FaultModel, ...]] = {
    "right": models.PAPER_FAULTS,
    "wrong": (models.ZERO_SPEED,),
    "broad": models.BROAD_SPEED_FAULTS,
}


def interval_s(scenario: Scenario) -> float:
    settings = scenario.settings
    return settings.time.interval_s or (60.0 if settings.probes.mode == "trips" else 300.0)


def recorded_interval_s(scenario: Scenario) -> float:
    return scenario.settings.time.interval_s or RECORDED_INTERVAL_S


def input_noise(scenario: Scenario, every_s: float = 60.0) -> InputNoise:
    keys = scenario.settings.noise
    spreads = keys.scale * keys.upstream, keys.scale * keys.ramps
    return InputNoise(*spreads, keys.correlation_per_min, keys.scale * keys.unknown_ramps, every_s)


def healthy_model(keys: LoopKeys | ProbeKeys) -> Gaussian:
    return Gaussian(keys.noise_floor, keys.noise)


def expected_model(scenario: Scenario, keys: LoopKeys | ProbeKeys, usual: Gaussian | None = None) -> SensorModel:
    """The filter's. Simulated reports keep to the `healthy_model` whatever this is."""
    return own_copy(scenario.parts, keys.model) if keys.model.startswith(OWN) else usual or healthy_model(keys)


def gate_name(scenario: Scenario, keys: LoopKeys | ProbeKeys) -> str:
    """In a simulation, where loops that cannot fail need no test."""
    shared = scenario.settings.filter.gate or "fisher"
    tested = isinstance(keys, ProbeKeys) or shared == "trust" or keys.fault_rate > 0
    return keys.gate or (shared if tested else "none")


def recorded_gate_name(scenario: Scenario, keys: LoopKeys | ProbeKeys) -> str:
    return keys.gate or scenario.settings.filter.gate or "trust"


def make_gate(scenario: Scenario, keys: LoopKeys | ProbeKeys, naming: Naming, loop_high: float = 0) -> Gate:
    """`loop_high` is the greatest value that a loop of this group could truly read."""
    name, alpha = naming(scenario, keys), keys.alpha or scenario.settings.filter.alpha
    if name.startswith(OWN):
        return own_copy(scenario.parts, name)
    faults: tuple[FaultModel, ...]
    if str(keys.fault_model).startswith(OWN):
        faults = own_copy(scenario.parts, keys.fault_model)
    elif isinstance(keys.fault_model, list):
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
            return Trust(faults, memory_s=keys.memory_s, fixed=isinstance(keys, LoopKeys), surprise=keys.surprise)
    return AcceptAll()


def _setup(
    scenario: Scenario, dynamics: Dynamics, groups: dict[str, SensorGroup], start_s: float, interval: float
) -> Setup:
    keys = scenario.settings.filter
    return Setup(
        dynamics,
        groups,
        keys.particles,
        interval,
        keys.seed,
        start_s,
        keys.block_links if keys.kind == "local" else None,
        keys.taper_links,
        keys.resample_below,
        None,
        (PROBE,) if PROBE in groups and _is_smooth(groups[PROBE]) else (),
    )


def _modelled_road(scenario: Scenario) -> Corridor:
    factor = scenario.settings.filter.capacity
    return scenario.corridor if factor == 1 else scenario.corridor.with_capacities(factor)


def _learning(scenario: Scenario, setup: Setup) -> Setup:
    """With the devices' healthy model learned, from the scenario's as a first guess. A user's own stays as it is."""
    first = healthy_model(scenario.settings.probes)
    if PROBE not in setup.groups or setup.groups[PROBE].model != first:
        return setup
    return replace(setup, learners={PROBE: LearnedSpeeds(DriverSpread(scenario.corridor.centres_m, first.spread))})


def _guarded(scenario: Scenario, setup: Setup, spread_m_s: float, reference_particles: int) -> Setup:
    """With the defence against attacks, if devices are fed to a `trust` gate. `spread_m_s` is the default."""
    keys, devices = scenario.settings.probes, setup.groups.get(PROBE)
    if not (devices and isinstance(devices.gate, Trust) and scenario.settings.filter.feed in ("all", "probes")):
        return setup
    reference = replace(
        setup,
        particles=min(setup.particles, reference_particles),
        correction=setup.correction and RealTime(reference_waves(scenario)),
    )
    spread_m_s = max(keys.spread_m_s or spread_m_s, LEAST_SPREAD_M_S)
    noise = Gaussian(min(keys.noise_floor, _MOST_NOISE_FLOOR_M_S), keys.noise).spread
    if keys.model.startswith(OWN):
        noise = capabilities_of(devices.model).spread or noise
    guard = RoadGuard(scenario.corridor, reference, PROBE, spread_m_s, noise, tuple(keys.trusted_sources))
    return replace(setup, guard=guard)


def loop_count(keys: LoopKeys) -> int:
    return keys.count if keys.positions_m is None else len(keys.positions_m)


def taper_links(scenario: Scenario) -> float:
    """A larger ensemble can bear more reports in one weight, so each reaches further: the more so, the sparser the
    loops. That takes away the bias of fixed blocks, which would otherwise be the floor of the error.
    """
    keys, usual = scenario.settings.filter, FilterKeys()
    if not (keys.taper_links == usual.taper_links if keys.widen is None else keys.widen):
        return keys.taper_links
    growth = max(keys.particles / usual.particles, 1) ** _WIDENING_POWER - 1
    spacing = scenario.corridor.links / max(loop_count(scenario.settings.loops), 1)
    return float(keys.taper_links + growth * _WIDENING_LINKS * max(spacing, 1) ** _WIDENING_POWER)


def _is_smooth(group: SensorGroup) -> bool:
    """Whether it is known that rounding a value a little changes its gate's terms only a little."""
    model, gate = group.model, group.gate
    plain = type(model) is Gaussian and (model.gain, model.offset) == (1, 0)
    return plain and isinstance(gate, Trust | Soft) and gate.mixture.faults in _NAMED_MODELS.values()


def simulation_setup(scenario: Scenario, own: Mapping[str, SensorGroup] | None = None, tracked: bool = True) -> Setup:
    """Unless devices can be `tracked`, the defence has nothing to do."""
    settings, loops, probes = scenario.settings, scenario.settings.loops, scenario.settings.probes
    if settings.world.model != "ctm":
        return _other_world_setup(scenario, named_groups({} if own is None else own), tracked)
    jam = 1000 * float(scenario.corridor.jam_density_veh_m.max())
    groups = {
        LOOP_DENSITY: SensorGroup(DENSITY, expected_model(scenario, loops), make_gate(scenario, loops, gate_name, jam)),
        PROBE: SensorGroup(SPEED, expected_model(scenario, probes), make_gate(scenario, probes, gate_name)),
    } | named_groups({} if own is None else own)
    model = _modelled_road(scenario), input_noise(scenario), settings.time.step_s, settings.time.start_s
    drift, trusting = Drift(**settings.drift.model_dump()), any(isinstance(g.gate, Trust) for g in groups.values())
    adaptive = drift != Drift() or (trusting if settings.filter.incidents is None else settings.filter.incidents)
    dynamics = AdaptiveModel(*model, drift, filled=False) if adaptive else TrafficModel(*model)
    setup = _setup(scenario, dynamics, groups, settings.time.start_s, interval_s(scenario))
    setup = replace(setup, taper_sites=taper_links(scenario))
    if probes.learn_model:
        setup = _learning(scenario, setup)
    alike = not (settings.world.spread or settings.probes.position_error_m)
    spread_m_s = LEAST_SPREAD_M_S if alike else REAL_SPREAD_M_S
    return _guarded(scenario, setup, spread_m_s, _REFERENCE_PARTICLES) if tracked else setup


def _other_world_setup(scenario: Scenario, own: dict[str, SensorGroup], tracked: bool) -> Setup:
    """A world that is not the filter's own model is filtered as a real road is."""
    stations = loop_stations(scenario, interval_s(scenario))
    gates = {f"{kind}.gate": gate_name(scenario, getattr(scenario.settings, kind)) for kind in ("probes", "loops")}
    scenario = as_real_road(scenario, stations, interval_s(scenario)).changed(gates)
    groups = {name: recorded_group(scenario, name, stations) for name in (PROBE, LOOP_FLOW, LOOP_SPEED)}
    return recorded_setup(scenario, groups | own, scenario.settings.time.start_s, 0, tracked, filled=False)


def recorded_setup(
    scenario: Scenario,
    groups: dict[str, SensorGroup],
    start_s: float,
    midnight_s: float,
    tracked: bool = True,
    filled: bool = True,
) -> Setup:
    """The corridor's profiles count from `midnight_s`, unless they are weekly. A road not `filled` starts empty."""
    settings, interval = scenario.settings, recorded_interval_s(scenario)
    corridor, profile_s = _modelled_road(scenario), start_s - midnight_s
    if corridor.weekly:
        profile_s = float(since_monday_s(scenario.local_s(np.array([start_s])))[0])
        changes = Clock(start_s > DATED_FROM_S, settings.reading.timezone).changes(start_s)
        corridor = replace(corridor, clock_changes=tuple((profile_s + at_s - start_s, by_s) for at_s, by_s in changes))
    model = corridor, input_noise(scenario, min(60.0, interval)), settings.time.step_s, profile_s
    drift = Drift(**settings.drift.model_dump())
    dynamics = (RampModel if RAMP in groups else AdaptiveModel)(*model, drift, filled=filled)
    setup = _setup(scenario, dynamics, groups, start_s, interval)
    if settings.probes.learn_model is not False:
        setup = _learning(scenario, setup)
    if settings.correction.enabled:
        setup = replace(setup, correction=RealTime(waves_of(scenario)))
    return _guarded(scenario, setup, REAL_SPREAD_M_S, _REAL_REFERENCE_PARTICLES) if tracked else setup


def waves_of(scenario: Scenario) -> Waves:
    keys, road, offsets = scenario.settings.correction, scenario.corridor, np.zeros(scenario.corridor.links)
    for station in scenario.settings.stations:
        if (link := scenario.link_at(station.position_m, station.road)) >= 0:
            offsets[link] = np.maximum(station.offset_m_s, -road.free_speed_m_s[link] / 2)
    return Waves(
        road,
        MEASURES,
        PROBE,
        Shape(**keys.shape),
        keys.scale_m,
        keys.scale_s,
        keys.sd_factor,
        keys.filter_weight,
        offsets,
        first_width=keys.first_width,
    )


def reference_waves(scenario: Scenario) -> Waves:
    """With none of the numbers that were fitted to devices, which attackers may have had a part in."""
    waves, stations = waves_of(scenario), scenario.settings.stations
    scales = waves.scale_m, waves.scale_s
    if stations:
        places_m = scenario.station_distances_m(stations) if scenario.road_names else [s.position_m for s in stations]
        scales = station_scales(np.array(places_m), np.array([each.interval_s for each in stations]))
    return replace(
        waves,
        shape=Shape(),
        scale_m=scales[0],
        scale_s=scales[1],
        sd_factor=1,
        first_width=None,
        offsets=0 * waves.offsets,
    )


def recorded_group(scenario: Scenario, name: str, stations: Sequence[StationKeys]) -> SensorGroup:
    """One of `MEASURES`, for these stations."""
    settings, road = scenario.settings, scenario.corridor
    if name == PROBE:
        return SensorGroup(
            SPEED, expected_model(scenario, settings.probes), make_gate(scenario, settings.probes, recorded_gate_name)
        )
    keys, capacity = settings.loops, 3600 * float(road.capacity_veh_s.max())
    windows = np.array([station.interval_s for station in stations] or [0.0])
    counting = np.sqrt(
        capacity / 2 * 3600 / max(float(np.median(windows)), settings.time.step_s)
    )  # Poisson, at half capacity
    model, high = {
        LOOP_FLOW: (Gaussian(float(counting), keys.flow_noise), _MOST_OVER_CAPACITY * capacity),
        LOOP_SPEED: (Gaussian(keys.speed_noise), _FASTEST_LOOP_M_S),
        LOOP_DENSITY: (healthy_model(keys), 1000 * float(road.jam_density_veh_m.max())),
    }[name]
    expected = expected_model(scenario, keys, model) if name == LOOP_SPEED else model
    links = road.link_at(scenario.station_distances_m([each for each in stations if each.interval_s]))
    tested = recorded_gate_name(scenario, keys) != "none"
    barred = tuple(station.name for station in settings.stations if station.faulty and tested)
    sites = tuple(np.unique(links[links >= 0]).tolist())
    return SensorGroup(
        MEASURES[name],
        expected,
        make_gate(scenario, keys, recorded_gate_name, high),
        sites,
        float(windows.max()),
        barred,
    )


def ramp_group(scenario: Scenario) -> SensorGroup:
    ramps, keys = scenario.settings.ramps, scenario.settings.loops
    window_s = max(*(ramp.interval_s for ramp in ramps), scenario.settings.time.step_s)
    model = Gaussian(float(np.sqrt(_BUSY_RAMP_VEH_H * 3600 / window_s)), _RAMP_NOISE)
    gate = make_gate(scenario, keys, recorded_gate_name, _MOST_RAMP_VEH_H)
    return SensorGroup(RAMP_FLOW, model, gate, tuple(sorted({ramp.link for ramp in ramps})), window_s)


def live_setup(scenario: Scenario, own: Mapping[str, SensorGroup] | None) -> Setup:
    if not scenario.settings.recorded:
        return simulation_setup(scenario, own)
    groups = {name: recorded_group(scenario, name, scenario.settings.stations) for name in MEASURES}
    groups |= named_groups({} if own is None else own)
    return recorded_setup(scenario, groups, scenario.settings.time.start_s, scenario.settings.time.midnight_s)


def gate_names(scenario: Scenario, groups: Mapping[str, SensorGroup], naming: Naming) -> dict[str, str]:
    """Of the probes and of the loops, as a scenario calls them. A user's own goes by its class."""
    names = {kind: naming(scenario, getattr(scenario.settings, kind)) for kind in ("probes", "loops")}
    kinds = {"probes" if name == PROBE else "loops": type(group.gate) for name, group in groups.items()}
    names |= {kind: _GATE_NAMES.get(gate, gate.__name__) for kind, gate in kinds.items() if OWN not in names[kind]}
    return {kind: name.removeprefix(OWN) for kind, name in names.items()}


def named_groups(groups: Mapping[str, SensorGroup]) -> dict[str, SensorGroup]:
    if not isinstance(groups, Mapping):
        raise InputError("groups takes a SensorGroup under each name, as in {'probe': SensorGroup(...)}.")
    return dict(groups)

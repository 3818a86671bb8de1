"""From a scenario to a filter's set-up: its dynamics, sensor models and gates."""

from collections.abc import Mapping

from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import LoopKeys, ProbeKeys
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.fusion.gates.protocols import FaultModel, Gate
from roadfuse.fusion.gates.single_report import AcceptAll, Fisher, NeymanPearson, Predictive, Soft
from roadfuse.fusion.gates.trust import Trust
from roadfuse.fusion.traffic.adaptive import AdaptiveModel, Drift
from roadfuse.fusion.traffic.model import DENSITY, SPEED, InputNoise, TrafficModel
from roadfuse.sensors import models
from roadfuse.sensors.models import Gaussian
from roadfuse.sensors.source import LOOP_DENSITY, PROBE

_GATE_NAMES: dict[type, str] = {
    AcceptAll: "none",
    Fisher: "fisher",
    NeymanPearson: "np",
    Predictive: "predictive",
    Soft: "soft",
    Trust: "trust",
}
_NAMED_MODELS: dict[str, tuple[FaultModel, ...]] = {
    "right": models.PAPER_FAULTS,
    "wrong": (models.ZERO_SPEED,),
    "broad": models.BROAD_SPEED_FAULTS,
}


def interval_s(scenario: Scenario) -> float:
    settings = scenario.settings
    return settings.time.interval_s or (60.0 if settings.probes.mode == "trips" else 300.0)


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
    return make_setup(
        scenario,
        groups | named_groups({} if own is None else own),
        scenario.settings.time.start_s,
        interval_s(scenario),
    )


def name_of(gate: Gate) -> str:
    """As a scenario calls it. A user's own goes by its class."""
    return _GATE_NAMES.get(type(gate), type(gate).__name__)


def named_groups(groups: Mapping[str, SensorGroup]) -> dict[str, SensorGroup]:
    if not isinstance(groups, Mapping):
        raise InputError("groups takes a SensorGroup under each name, as in {'probe': SensorGroup(...)}.")
    return dict(groups)

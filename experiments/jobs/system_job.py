"""From a `System` to the job that filters its simulation."""

from dataclasses import replace

from roadfuse.experiments.job import Job
from roadfuse.experiments.results.run_tables import LOG_EVIDENCE, UPDATES
from roadfuse.experiments.results.system_tables import STATES
from roadfuse.experiments.scenario.parts import OWN, own_copy
from roadfuse.experiments.scenario.system import System
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.part_copies import copied
from roadfuse.fusion.gates.protocols import Gate
from roadfuse.fusion.gates.single_report import AcceptAll, Fisher, Predictive
from roadfuse.sensors.kinds.faults import Faults
from roadfuse.sensors.source import Feed
from roadfuse.sensors.worlds.simulated_system import SimulatedSystem


def system_job(system: System) -> Job[System]:
    settings, keys, sensors = system.settings, system.settings.filter, system.settings.sensors
    groups = {name: replace(group, gate=_gate(system) or group.gate) for name, group in copied(system.groups).items()}
    setup = Setup(
        copied(system.dynamics),
        groups,
        keys.particles,
        settings.time.steps * system.dynamics.step_s,
        keys.seed,
        block_sites=keys.block_sites,
        taper_sites=keys.taper_sites,
        resample_below=keys.resample_below,
        jitter=keys.jitter,
    )
    if sensors.fault_rate and not sensors.faults:
        raise InputError("system: sensors.fault_rate needs sensors.faults, as in {'wild': Fault(...)}.")
    faults = Faults(sensors.fault_rate, sensors.faults, {name: own_copy(system.parts, name) for name in sensors.faults})
    source = SimulatedSystem(copied(setup), system.sites, faults, settings.world.seed)
    feed = Feed(source, settings.time.updates, keys.feed)
    return Job("system", system, setup, feed, [STATES, UPDATES, LOG_EVIDENCE], system.identity())


def _gate(system: System) -> Gate | None:
    name, alpha = system.settings.filter.gate or "", system.settings.filter.alpha
    plain: dict[str, Gate] = {"none": AcceptAll(), "fisher": Fisher(alpha), "predictive": Predictive(alpha)}
    return own_copy(system.parts, name) if name.startswith(OWN) else plain.get(name)

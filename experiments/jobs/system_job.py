"""From a `System` to the job that filters its simulation, and that job's tables."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.results.run_tables import LEVELS, update_table
from roadfuse.experiments.scenario.parts import OWN, own_copy
from roadfuse.experiments.scenario.system import System
from roadfuse.experiments.storage.parquet import Tables
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.gates.protocols import Gate
from roadfuse.fusion.gates.single_report import AcceptAll, Fisher, Predictive
from roadfuse.sensors.kinds.faults import Faults
from roadfuse.sensors.source import Emission, Feed
from roadfuse.sensors.worlds.simulated_system import SimulatedSystem


@dataclass(frozen=True)
class SystemJob:
    system: System
    setup: Setup
    feed: Feed

    def tables(self, updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
        names, sites = self.setup.dynamics.quantities, self.setup.dynamics.sites
        grid = {
            "time_s": np.repeat([update.time_s for update in updates], len(names) * sites),
            "quantity": pa.array(names).take(np.tile(np.repeat(range(len(names)), sites), len(updates))),
            "site": np.tile(np.arange(sites), len(updates) * len(names)),
        }
        mean = np.concatenate([update.mean[name] for update in updates for name in names])
        levels = np.hstack([update.quantiles[name] for update in updates for name in names])
        return {
            "estimate": pa.table(grid | {"mean": mean} | dict(zip(LEVELS, levels, strict=True))),
            "truth": pa.table(grid | {"value": np.ravel([np.asarray(each.truth) for each in emissions])}),
            "decisions": _decisions(updates, emissions),
            "updates": update_table(updates, emissions),
        }


def _decisions(updates: Sequence[Update], emissions: Sequence[Emission]) -> pa.Table:
    kinds = {
        "time_s": float,
        "group": str,
        "site": int,
        "value": float,
        "statistic": float,
        "accepted": bool,
        "faulty": bool,
    }
    parts: list[tuple[Any, ...]] = [tuple(np.empty(0, kind) for kind in kinds.values())]
    for update, emission in zip(updates, emissions, strict=True):
        for name, reports in emission.reports.items():
            verdict, faulty = update.verdicts[name], emission.labels[name].fault >= 0
            when = np.full(len(reports), update.time_s), np.full(len(reports), name)
            parts.append((*when, reports.site, reports.value, verdict.statistic, verdict.accepted, faulty))
    return pa.table(dict(zip(kinds, map(np.concatenate, zip(*parts, strict=True)), strict=True)))


def system_job(system: System) -> SystemJob:
    settings, keys, sensors = system.settings, system.settings.filter, system.settings.sensors
    groups = {
        name: replace(group, gate=_gate(system) or group.gate) for name, group in copy.deepcopy(system.groups).items()
    }
    setup = Setup(
        copy.deepcopy(system.dynamics),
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
    source = SimulatedSystem(copy.deepcopy(setup), system.sites, faults, settings.world.seed)
    return SystemJob(system, setup, Feed(source, settings.time.updates, keys.feed))


def _gate(system: System) -> Gate | None:
    name, alpha = system.settings.filter.gate or "", system.settings.filter.alpha
    plain: dict[str, Gate] = {"none": AcceptAll(), "fisher": Fisher(alpha), "predictive": Predictive(alpha)}
    return own_copy(system.parts, name) if name.startswith(OWN) else plain.get(name)

"""A system that is not a road, with its sensors and settings, for twin experiments."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from roadfuse.experiments.scenario.keys import merge, validated
from roadfuse.experiments.scenario.parts import described, separated
from roadfuse.experiments.scenario.settings import Alpha, Section, Seed, Share, Size, WorldKeys, key, or_own
from roadfuse.fusion.capabilities import capabilities_of
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup, checked_dynamics
from roadfuse.fusion.filter.protocols import Dynamics, SensorGroup
from roadfuse.fusion.numerics.arrays import Array

PlainGate: Any = or_own(Literal["none", "fisher", "predictive"] | None)


class SystemTime(Section):
    updates: int = key(1000, "How many there are", ge=1, le=10**8)
    steps: int = key(1, "Steps of the dynamics in an update", ge=1)
    spin_up: int = key(0, "The first updates, which are not scored", ge=0)


class SystemSensors(Section):
    fault_rate: Share = key(0.0, "Share of the readings that are faulty")
    faults: dict[str, Annotated[float, Field(gt=0)]] = key({}, "Their faults: a Fault under each name")


class SystemFilter(Section):
    particles: int = key(1024, "Size of the ensemble", ge=1, lt=2**31)
    seed: Seed = key(0, "Seed of the filter")
    gate: PlainGate = key(None, "In place of every group's own: none, fisher, predictive or any gate object")
    alpha: Alpha = key(0.01, "Level of fisher and predictive")
    block_sites: int | None = key(None, "Sites in a block. Unset: one block, which is the bootstrap filter", ge=1)
    taper_sites: Size = key(4.0, "How far a report reaches into other blocks")
    resample_below: Share = key(0.5, "Resample a block whose effective size falls under this share")
    jitter: Share = key(0.0, "The share of the ensemble's spread that noise replaces after resampling")
    feed: Literal["all", "clean", "nothing"] = key("all", "The reports to use; clean is a floor")


class SystemSettings(Section):
    name: str = key(..., "Shown in the report")
    time: SystemTime = SystemTime()
    world: WorldKeys = WorldKeys()
    sensors: SystemSensors = SystemSensors()
    filter: SystemFilter = SystemFilter()


class System:
    """Any `Dynamics` and the `groups` of sensors that see it, to `simulate` and `sweep` as a scenario is.

    `changes` are dotted keys, as in `{"filter.jitter": 0.9}`. At every update each group reads all sites, or those
    that `sites` lists under its name. Its model must have `sample`.
    """

    files: Sequence[Path] = ()

    def __init__(
        self,
        dynamics: Dynamics,
        groups: Mapping[str, SensorGroup],
        changes: Mapping[str, Any] | None = None,
        *,
        sites: Mapping[str, Sequence[int]] | None = None,
    ) -> None:
        if not isinstance(groups, Mapping) or not groups or not isinstance(sites or {}, Mapping):
            raise InputError("System: give a SensorGroup under each name, and any sites under those names.")
        Setup(dynamics, dict(groups), 1, checked_dynamics(dynamics).step_s)  # which checks them
        self.dynamics, self.groups, self.parts = dynamics, dict(groups), dict[str, Any]()
        self.sites = {
            name: _sites(name, (sites or {}).get(name), dynamics.sites) for name in {**groups, **(sites or {})}
        }
        for name in self.sites:
            if name not in groups or not capabilities_of(groups[name].model).sample:
                raise InputError(
                    f"System: {name!r} must be a group whose model has sample(true, random), as Gaussian has."
                )
        self.settings = SystemSettings(name=type(dynamics).__name__)
        vars(self).update(vars(self.changed({} if changes is None else changes)))

    def changed(self, changes: Mapping[str, Any]) -> "System":
        """A copy with these dotted keys set."""
        (plain, parts), new = separated(changes), copy.copy(self)
        new.settings = validated(SystemSettings, merge(self.settings.model_dump(), plain), "system")
        new.parts = self.parts | parts
        if new.settings.time.spin_up >= new.settings.time.updates:
            raise InputError("system: time.spin_up leaves no update to score. Make it less than time.updates.")
        return new

    def identity(self) -> dict[str, Any]:
        given = {"dynamics": self.dynamics, "sites": self.sites, **self.groups, **self.parts}
        return self.settings.model_dump(mode="json") | {"own parts": {n: described(p) for n, p in given.items()}}

    def texts(self, suffix: str = "") -> dict[str, str]:
        """It is made of code, so it has no files."""
        return {}


def _sites(name: str, given: Sequence[int] | None, count: int) -> Array:
    sites = np.arange(count) if given is None else np.asarray(given)
    if sites.ndim != 1 or sites.dtype.kind not in "iu" or not ((sites >= 0) & (sites < count)).all():
        raise InputError(f"System: the sites of {name!r} must be a list of whole numbers from 0 to {count - 1}.")
    return sites

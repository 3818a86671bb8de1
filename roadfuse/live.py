"""A filter that a program feeds one interval at a time."""

import contextlib
import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import numpy as np

from roadfuse.experiments.runner.hosts import Placement, hosting_one
from roadfuse.experiments.runner.stepping import Runner
from roadfuse.experiments.scenario.filters import live_setup, named_groups
from roadfuse.experiments.scenario.scenario import Scenario, require_scenario
from roadfuse.experiments.storage import checksummed
from roadfuse.experiments.storage.versions import require_same
from roadfuse.fusion.capabilities import settings_of
from roadfuse.fusion.errors import InputError, number, user_path, whole_number
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.layout import Setup, checked_dynamics
from roadfuse.fusion.filter.particles import Particles
from roadfuse.fusion.filter.protocols import Dynamics, SensorGroup
from roadfuse.fusion.gates.reports import Reports


class Filter:
    """Any `Dynamics`, seen by named groups of sensors. Close it, or use it in a `with` block, to end its actors.

    An update lasts `interval_s`, by default one step. `block_sites` makes it a local filter; None is the bootstrap.
    A report then counts in other blocks up to about `taper_sites` away. `jitter` is for dynamics with no noise.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        groups: Mapping[str, SensorGroup],
        *,
        particles: int = 1024,
        interval_s: float | None = None,
        seed: int = 0,
        block_sites: int | None = None,
        taper_sites: float = 4.0,
        jitter: float = 0.0,
        engine: str = "ray",
        shards: int | None = None,
        address: str | None = None,
    ) -> None:
        step_s = checked_dynamics(dynamics).step_s
        setup = Setup(
            dynamics,
            named_groups(groups),
            whole_number("particles", particles, 1, 2**31 - 1),
            step_s if interval_s is None else number("interval_s", interval_s, 0, above=True),
            whole_number("seed", seed, -(2**63), 2**63 - 1),
            block_sites=None if block_sites is None else whole_number("block_sites", block_sites, 0, 2**31),
            taper_sites=taper_sites,
            jitter=jitter,
        )
        self._open(setup, Placement(engine, shards, address), {})

    @classmethod
    def for_scenario(
        cls,
        scenario: Scenario,
        *,
        groups: Mapping[str, SensorGroup] | None = None,
        engine: str = "ray",
        shards: int | None = None,
        address: str | None = None,
    ) -> Self:
        """The scenario's road, with the groups `loop` (veh/km) and `probe` (m/s). `groups` replaces or adds some.

        A scenario that `estimate` derived also has `loop_flow` (veh/h) and `loop_speed` (m/s), and gives its estimate.
        """
        require_scenario(scenario)
        made = cls.__new__(cls)
        made._open(live_setup(scenario, groups), Placement(engine, shards, address), scenario.identity())
        return made

    def _open(self, setup: Setup, placement: Placement, identity: dict[str, Any]) -> None:
        shape = {
            name: np.asarray(getattr(setup, name)).item()
            for name in ("particles", "interval_s", "seed", "start_s", "blocks", "taper_sites", "jitter")
        }
        groups = {name: [group.quantity, type(group.gate).__name__] for name, group in setup.groups.items()}
        self._identity = identity | {"live": shape | {"rows": len(setup.row_sites), "groups": groups}}
        self._identity["sensors"] = {
            f"{name}.{part}": settings_of(getattr(group, part))
            for name, group in setup.groups.items()
            for part in ("model", "gate")
        }
        self._closed, self._layout = False, _layout(setup.dynamics)
        with contextlib.ExitStack() as stack:
            host = stack.enter_context(hosting_one(setup, placement, dict, logging.getLogger("roadfuse").warning))
            self._runner = stack.enter_context(contextlib.closing(Runner(setup, host, placement.shards)))
            self._stack = stack.pop_all()

    @property
    def time_s(self) -> float:
        """The end of the last update."""
        return self._runner.setup.start_s + self._runner.done * self._runner.setup.interval_s

    def step(self, reports: Mapping[str, Reports] | None = None) -> Update:
        """Run one interval on, and fuse its reports, given by group. With none it is a forecast.

        Changes to the dynamics or to a sensor model since the last step take effect, on either engine.
        If a gate or model raises part of the way, the filter refuses to go on until a state is loaded.
        """
        self._require_open()
        reports = {} if reports is None else reports
        if not isinstance(reports, Mapping) or not all(isinstance(each, Reports) for each in reports.values()):
            raise InputError("step takes the reports by group, as in {'probe': Reports(...)}.")
        self._follow_changes()
        return self._runner.step([reports])[0]

    def particles(self) -> Particles:
        """A copy of the particles and their weights, as the last update left them."""
        self._require_open()
        return self._runner.particles()

    def save(self, path: str | Path) -> None:
        """Write the whole state to one file, atomically. It replaces no file but an earlier state."""
        self._require_open()
        file = user_path(path)
        if os.path.lexists(file) and not checksummed.is_ours(file):
            raise InputError(f"{file} is a link, or was not written by roadfuse. Choose another name.")
        self._runner.save(file, {"identity": self._identity})

    def load(self, path: str | Path) -> None:
        """Take up a state that a filter with the same settings saved, on any engine."""
        self._require_open()
        header = checksummed.verify(file := user_path(path))
        if "identity" not in header:
            raise InputError(f"{file} belongs to a run. Go on with that run by --resume.")
        require_same(file, header["identity"], self._identity, "Make the filter as it was then.")
        self._follow_changes()
        self._runner.load(file, header)

    def _follow_changes(self) -> None:
        if _layout(self._runner.setup.dynamics) != self._layout:
            raise InputError("The dynamics' sites, row_sites or quantities have changed. Make a new filter for them.")
        self._runner.follow_changes()

    def _require_open(self) -> None:
        if self._closed:
            raise InputError("This filter is closed. Make a new one, and load its state.")

    def close(self) -> None:
        self._closed = True
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()


def _layout(dynamics: Dynamics) -> tuple[Any, ...]:
    return dynamics.sites, np.asarray(dynamics.row_sites, np.int64).tobytes(), tuple(dynamics.quantities)

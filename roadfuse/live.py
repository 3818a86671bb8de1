"""A filter that a program feeds one interval at a time."""

import contextlib
import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from roadfuse.experiments.running.filters import simulation_setup
from roadfuse.experiments.running.hosts import Placement, hosting_one
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage import checkpoints, sealed
from roadfuse.experiments.storage.versions import require_same
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Dynamics, SensorGroup
from roadfuse.fusion.gates.reports import Reports


class Filter:
    """Any `Dynamics`, seen by named groups of sensors. Close it, or use it in a `with` block, to end its actors.

    An update lasts `interval_s`, by default one step. `block_sites` makes it a local filter; None is the bootstrap.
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
        engine: str = "ray",
        shards: int | None = None,
        address: str | None = None,
    ) -> None:
        setup = Setup(dynamics, dict(groups), particles, interval_s or dynamics.step_s, seed, block_sites=block_sites)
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
        """The scenario's road, with the groups `loop` (veh/km) and `probe` (m/s). `groups` replaces or adds some."""
        made = cls.__new__(cls)
        made._open(simulation_setup(scenario, groups), Placement(engine, shards, address), scenario.identity())
        return made

    def _open(self, setup: Setup, placement: Placement, identity: dict[str, Any]) -> None:
        shape = {name: getattr(setup, name) for name in ("particles", "interval_s", "seed", "start_s", "blocks")}
        groups = {name: [group.quantity, type(group.gate).__name__] for name, group in setup.groups.items()}
        self._identity = identity | {"live": shape | {"rows": len(setup.row_sites), "groups": groups}}
        self._setup, self._updates, self._closed = setup, 0, False
        with contextlib.ExitStack() as stack:
            host = stack.enter_context(hosting_one(setup, placement, {}, logging.getLogger("roadfuse").warning))
            self._engine = stack.enter_context(contextlib.closing(host.engine(setup, placement.shards, {})))
            self._stack = stack.pop_all()

    @property
    def time_s(self) -> float:
        """The end of the last update."""
        return self._setup.start_s + self._updates * self._setup.interval_s

    def step(self, reports: Mapping[str, Reports] | None = None) -> Update:
        """Run one interval on, and fuse its reports, given by group. With none it is a forecast."""
        if self._closed:
            raise InputError("This filter is closed. Make a new one, and load its state.")
        if not isinstance(reports or {}, Mapping) or not all(isinstance(r, Reports) for r in (reports or {}).values()):
            raise InputError("step takes the reports by group, as in {'probe': Reports(...)}.")
        (update,) = self._engine.run([reports or {}])
        self._updates += 1
        return update

    def save(self, path: str | Path) -> None:
        """Write the whole state to one file, atomically."""
        checkpoints.save(Path(path), self._engine, {"identity": self._identity, "done": self._updates})

    def load(self, path: str | Path) -> None:
        """Take up a state that a filter with the same settings saved, on any engine."""
        header = sealed.verify(Path(path))
        if "identity" not in header:
            raise InputError(f"{path} belongs to a run. Go on with that run by --resume.")
        require_same(Path(path), header["identity"], self._identity, "Make the filter as it was then.")
        checkpoints.restore(Path(path), self._engine, header)
        self._updates = header["done"]

    def close(self) -> None:
        self._closed = True
        self._stack.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

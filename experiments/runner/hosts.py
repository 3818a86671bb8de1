"""Where a filter runs: the choice of engine, and what must hold before anything starts."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

from roadfuse.fusion.capabilities import Capable
from roadfuse.fusion.errors import InputError, whole_number
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.machine import free_memory_bytes, usable_cores
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.parallel.engine import Engine, InlineEngine, warm_up
from roadfuse.fusion.parallel.pool import InlinePool, Pool
from roadfuse.sensors.source import InlineSensors, Sensors, Source

Tell = Callable[[str], None]
_MOST_LOCAL_SHARDS_A_CORE = 8


@dataclass(frozen=True)
class Placement:
    """None of this changes a result. An actor that is silent for `timeout_s` counts as lost."""

    engine: str = "ray"
    shards: int | None = None
    address: str | None = None
    timeout_s: float = 30.0
    cores: int | None = None  # for inline, if not all

    def __post_init__(self) -> None:
        if not isinstance(self.engine, str) or self.engine not in ("ray", "inline"):
            raise InputError(f"The engine is {self.engine!r}. Choose ray or inline.")
        if self.shards is not None:
            object.__setattr__(self, "shards", whole_number("--shards", self.shards, 1, 2**20))
        if not isinstance(self.address, str | None):
            raise InputError(f"The address is {self.address!r}. Give HOST:PORT.")
        if not isinstance(self.timeout_s, int | float) or not 0 < self.timeout_s < 1e6:
            raise InputError(f"--timeout is {self.timeout_s}. Give a number of seconds above 0, such as 30.")
        if self.address and self.engine == "inline":
            raise InputError("--address needs --engine ray. Leave out one of them.")

    @property
    def on_this_machine(self) -> bool:
        if self.engine == "inline":
            return True
        from roadfuse.cluster.startup import is_private

        return is_private(self.address)


class Host(Protocol):
    def engine(self, setup: Setup, shards: int | None, sample: Batch) -> Engine: ...

    def sensors(self, source: Source) -> Sensors: ...

    def pool(self, runs: int) -> Pool: ...


@dataclass(frozen=True)
class InlineHost:
    """By default with all the cores."""

    cores: int | None = None

    def engine(self, setup: Setup, shards: int | None, sample: Batch) -> Engine:
        return InlineEngine(setup, shards, self.cores)

    def sensors(self, source: Source) -> Sensors:
        return InlineSensors(source)

    def pool(self, runs: int) -> Pool:
        return InlinePool(self.cores or usable_cores())


def check_memory(particles: int, bytes_needed: int, placement: Placement) -> None:
    """A cluster's nodes are checked when they are known."""
    if not placement.on_this_machine:
        return
    if bytes_needed > (free := free_memory_bytes()):
        raise InputError(
            f"{particles:,} particles need {bytes_needed / 2**30:,.1f} GiB of memory, and {free / 2**30:,.1f} GiB is "
            f"free. Lower --particles to {int(0.8 * free / bytes_needed * particles):,}, or give a cluster's --address."
        )
    if min(placement.shards or 1, -(-particles // TILE)) > _MOST_LOCAL_SHARDS_A_CORE * usable_cores():
        raise InputError(f"--shards is {placement.shards}, but there are {usable_cores()} cores. Ask for one a core.")


@contextlib.contextmanager
def hosting(placement: Placement, workers: int, tell: Tell, recorded: bool = False) -> Iterator[Host]:
    """Ray starts in the background, with that many `workers` if it is a private one. The host's first use waits."""
    if placement.engine == "inline":
        yield InlineHost(placement.cores)
        return
    from roadfuse.cluster import private
    from roadfuse.cluster.engine import Cluster
    from roadfuse.cluster.startup import connecting

    if placement.on_this_machine and not private.is_quiet():
        tell(
            f"This Ray is not release {private.RELEASE}, so it starts in its ordinary way: more slowly, and it may ask "
            "cloud metadata addresses. The results are the same. --engine inline starts no Ray."
        )
    with connecting(placement.address, workers) as opened:
        yield Cluster(opened, placement.timeout_s, tell, recorded)


def starting(placement: Placement, workers: int) -> contextlib.AbstractContextManager[object]:
    """Within it, Ray is already starting, for whoever comes to need it."""
    return hosting(placement, min(workers, usable_cores()), lambda message: None)


@contextlib.contextmanager
def hosting_one(
    setup: Setup, placement: Placement, sample: Callable[[], Batch], tell: Tell, recorded: bool = False
) -> Iterator[Host]:
    """Compiles here while Ray starts, so that actors find the kernels cached and a bad model fails in this process."""
    check_memory(setup.particles, setup.bytes_needed, placement)
    large = setup.declared.edges is not None and setup.dynamics.sites > (setup.zone_sites or math.inf)
    if large and isinstance(setup.dynamics, Capable) and not setup.declared.divisible:
        tell(
            f"{type(setup.dynamics).__name__} overrides a method of its base, so its network is not cut into zones. If "
            "its part(sites) gives the model of those links alone, set divisible = True in the class."
        )
    shards = setup.usable_shards(placement.shards or 1)
    actors = shards if recorded else shards + min(shards, setup.zones) + 1  # with coordinators and sensors
    with hosting(placement, actors, tell, recorded) as host:
        warm_up(setup, sample())
        yield host

"""Where a filter runs: the choice of engine, and what must hold before anything starts."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import psutil

from roadfuse.fusion.engine import Engine, InlineEngine, usable_cores, warm_up
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.layout import Setup
from roadfuse.fusion.reports import Batch
from roadfuse.sensors.source import InlineSensors, Sensors, Source

Tell = Callable[[str], None]
ACTOR_BYTES = 300 * 2**20  # a process that has loaded numba and Ray
_MOST_LOCAL_SHARDS_A_CORE = 8


@dataclass(frozen=True)
class Placement:
    """None of this changes a result. An actor that is silent for `timeout_s` counts as lost."""

    engine: str = "ray"
    shards: int | None = None
    address: str | None = None
    timeout_s: float = 30.0

    def __post_init__(self) -> None:
        if self.engine not in ("ray", "inline"):
            raise InputError(f"The engine is {self.engine!r}. Choose ray or inline.")
        if self.shards is not None and self.shards < 1:
            raise InputError(f"--shards is {self.shards}. Give 1 or more.")
        if not 0 < self.timeout_s < 1e6:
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

    def sensors(self, sources: Sequence[Source]) -> Sensors: ...


class InlineHost:
    def engine(self, setup: Setup, shards: int | None, sample: Batch) -> Engine:
        return InlineEngine(setup, shards)

    def sensors(self, sources: Sequence[Source]) -> Sensors:
        return InlineSensors(sources)


def free_memory_bytes() -> int:
    """What the machine has free, within the limit of its container if it is in one."""
    free = int(psutil.virtual_memory().available)
    for limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path(limit).read_text()))
    return free


def check_fits(setup: Setup, placement: Placement) -> None:
    """A cluster's nodes are checked when they are known."""
    if not placement.on_this_machine:
        return
    if setup.bytes_needed > (free := free_memory_bytes()):
        raise InputError(
            f"{setup.particles:,} particles need {setup.bytes_needed / 2**30:,.1f} GiB of memory, and "
            f"{free / 2**30:,.1f} GiB is free. "
            f"Lower --particles to {int(0.8 * free / setup.bytes_needed * setup.particles):,}, "
            "or give a cluster's --address."
        )
    if min(placement.shards or 1, setup.tiles) > _MOST_LOCAL_SHARDS_A_CORE * usable_cores():
        raise InputError(f"--shards is {placement.shards}, but there are {usable_cores()} cores. Ask for one a core.")


@contextlib.contextmanager
def hosting(setup: Setup, placement: Placement, sample: Batch, tell: Tell) -> Iterator[Host]:
    """Compiles here first, once, so that actors find the kernels cached and a bad model fails before Ray starts."""
    check_fits(setup, placement)
    warm_up(setup, sample)
    if placement.engine == "inline":
        yield InlineHost()
        return
    from roadfuse.cluster.engine import Cluster
    from roadfuse.cluster.startup import connected

    cores = max(usable_cores(), min(placement.shards or 1, setup.tiles))
    with connected(placement.address, cores, setup.bytes_needed // 2) as private:
        yield Cluster(private, placement.timeout_s, tell)

"""How an ensemble is cut: particles into tiles and shards, and sites into blocks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.protocols import Dynamics, SensorGroup
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.simd import TILE

_LEAST_TAPER = 0.02


@dataclass(frozen=True)
class Setup:
    """All that fixes a filter's results. `block_sites` of None is the bootstrap filter: one block."""

    dynamics: Dynamics
    groups: dict[str, SensorGroup]
    particles: int
    interval_s: float
    seed: int = 0
    start_s: float = 0.0
    block_sites: int | None = 10
    taper_sites: float = 4.0
    resample_below: float = 0.5

    def __post_init__(self) -> None:
        if not 1 <= self.particles < 2**31:
            raise InputError(f"particles is {self.particles}. Give a count from 1 to {2**31 - 1}.")
        if self.steps < 1 or abs(self.steps * self.dynamics.step_s - self.interval_s) > 1e-6:
            raise InputError(
                f"The interval of {self.interval_s:g} s is not a whole number of {self.dynamics.step_s:g} s steps. "
                "Change one of them."
            )
        for name, group in self.groups.items():
            if group.quantity not in self.dynamics.quantities:
                known = ", ".join(self.dynamics.quantities)
                raise InputError(f"Group {name!r} measures {group.quantity!r}. Choose one of: {known}.")

    @cached_property
    def steps(self) -> int:
        """Steps in an update."""
        return round(self.interval_s / self.dynamics.step_s)

    @property
    def tiles(self) -> int:
        return -(-self.particles // TILE)

    def split(self, shards: int) -> list[range]:
        """Whole tiles for each shard. There are never more shards than tiles."""
        count = min(shards, self.tiles)
        return [range(self.tiles * i // count, self.tiles * (i + 1) // count) for i in range(count)]

    @cached_property
    def blocks(self) -> int:
        return max(1, round(self.dynamics.sites / self.block_sites)) if self.block_sites else 1

    @cached_property
    def site_blocks(self) -> Array:
        return np.arange(self.dynamics.sites) * self.blocks // self.dynamics.sites

    @cached_property
    def taper(self) -> tuple[Array, Array]:
        """`reach[site]`, the first and stop block that a report there touches, and `strength[site, block]`.

        Strength is 1 inside the report's block and falls as a Gaussian of the distance to another's nearest site.
        """
        sites, blocks = np.arange(self.dynamics.sites)[:, None], np.arange(self.blocks)
        first = np.searchsorted(self.site_blocks, blocks)
        last = np.searchsorted(self.site_blocks, blocks, side="right") - 1
        distance = np.maximum(np.maximum(first - sites, sites - last), 0)
        strength = np.exp(-0.5 * (distance / max(self.taper_sites, 1e-9)) ** 2)
        near = strength >= _LEAST_TAPER
        reach = np.stack([near.argmax(axis=1), near.argmax(axis=1) + near.sum(axis=1)], axis=1)
        return reach, strength

    @cached_property
    def watched(self) -> Array:
        """The outputs (quantity x sites + site) whose recent means each particle remembers, rising."""
        outputs = {self.output(group, site) for group in self.groups.values() for site in group.averaged_sites}
        return np.array(sorted(outputs), np.int64)

    @cached_property
    def memory_updates(self) -> int:
        """How many past updates a window can reach into."""
        longest = max((group.window_s for group in self.groups.values()), default=0.0)
        return int(np.ceil(longest / self.interval_s - 1e-9))

    @cached_property
    def row_sites(self) -> Array:
        """The site of each row of a particle: the dynamics' rows, then a ring of past means of `watched`."""
        remembered = np.tile(self.watched % self.dynamics.sites, self.memory_updates)
        return np.concatenate([np.asarray(self.dynamics.row_sites, np.int64), remembered])

    def output(self, group: SensorGroup, site: Array | int) -> Array | int:
        return self.dynamics.quantities.index(group.quantity) * self.dynamics.sites + site

    @property
    def bytes_needed(self) -> int:
        """A bound on the ensemble's memory: state, as much again for predictions, and weights."""
        return self.tiles * TILE * (8 * len(self.row_sites) + 16 * self.blocks)

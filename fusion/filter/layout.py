"""How an ensemble is cut: particles into tiles and shards, and sites into blocks."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from roadfuse.fusion.errors import InputError, number, require_parts, whole_number
from roadfuse.fusion.filter.protocols import Correction, Dynamics, Guard, SensorGroup
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.simd import TILE

SHARD_TILES = 128  # the fewest that are worth the calls to another shard
_LEAST_TAPER = 0.02
_MOST_STEPS = 1_000_000  # in an update, and updates in a window


@dataclass(frozen=True)
class Setup:
    """All that fixes a filter's results. `block_sites` of None is the bootstrap filter: one block.

    In a crowded update, the reports of the groups in `pooled` are rounded to a small part of their model's spread.
    `jitter` is the share of the ensemble's spread that noise replaces in a block after it is resampled.
    """

    dynamics: Dynamics
    groups: dict[str, SensorGroup]
    particles: int
    interval_s: float
    seed: int = 0
    start_s: float = 0.0
    block_sites: int | None = 10
    taper_sites: float = 4.0
    resample_below: float = 0.5
    correction: Correction | None = None
    pooled: tuple[str, ...] = ()
    guard: Guard | None = None
    jitter: float = 0.0

    def __post_init__(self) -> None:
        _check_dynamics(self.dynamics)
        number("The interval", self.interval_s, 0, above=True)
        number("The start", self.start_s)
        number("jitter", self.jitter, 0, 1)
        number("taper_sites", self.taper_sites, 0)
        if (
            not 0.5 < self.interval_s / self.dynamics.step_s <= _MOST_STEPS
            or abs(self.steps * self.dynamics.step_s - self.interval_s) > 1e-6
        ):
            raise InputError(
                f"The interval of {self.interval_s:g} s is not a whole number of {self.dynamics.step_s:g} s steps, "
                f"from 1 to {_MOST_STEPS:,}. Change one of them."
            )
        for name, group in self.groups.items():
            if not isinstance(name, str) or not isinstance(group, SensorGroup):
                raise InputError(f"Group {name!r} is {group!r}. Give a SensorGroup under each name.")
            if not isinstance(group.quantity, str) or group.quantity not in self.dynamics.quantities:
                known = ", ".join(self.dynamics.quantities)
                raise InputError(f"Group {name!r} measures {group.quantity!r}. Choose one of: {known}.")
            for site in group.averaged_sites:
                whole_number(f"An averaged site of group {name!r}", site, 0, self.dynamics.sites - 1)
            number(f"The window_s of group {name!r}", group.window_s, 0, _MOST_STEPS * self.interval_s)

    @cached_property
    def steps(self) -> int:
        """Steps in an update."""
        return round(self.interval_s / self.dynamics.step_s)

    @property
    def tiles(self) -> int:
        return -(-self.particles // TILE)

    def split(self, shares: Sequence[int]) -> list[range]:
        """Whole tiles for each shard, by its share and at least one. There must be no more shards than tiles."""
        ends = (self.tiles - len(shares)) * np.cumsum([0, *shares]) // sum(shares) + np.arange(len(shares) + 1)
        return list(itertools.starmap(range, itertools.pairwise(ends.tolist())))

    @cached_property
    def blocks(self) -> int:
        return max(1, round(self.dynamics.sites / self.block_sites)) if self.block_sites else 1

    @cached_property
    def site_blocks(self) -> Array:
        return np.arange(self.dynamics.sites) * self.blocks // self.dynamics.sites

    @cached_property
    def taper(self) -> tuple[Array, Array, Array]:
        """The blocks that a report at each site reaches, and its strength in them, as a sparse matrix's three arrays.
        The strength is a Gaussian of the steps from the site to the block's nearest.
        """
        sites = self.dynamics.sites
        strength = np.exp(-0.5 * (np.arange(sites) / max(self.taper_sites, 1e-9)) ** 2)
        reached = sparse.csr_array((np.ones(sites), (np.arange(sites), self.site_blocks)), (sites, self.blocks))
        taper = reached
        for each in strength[1 : np.count_nonzero(strength >= _LEAST_TAPER) if self.blocks > 1 else 1]:
            reached = (self._neighbours @ reached).sign()
            taper = taper.maximum(each * reached)
        taper.sort_indices()
        return taper.indptr.astype(np.int64), taper.indices.astype(np.int64), taper.data

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        sites = np.arange(self.dynamics.sites)
        one, other = np.asarray(getattr(self.dynamics, "edges", np.stack([sites[:-1], sites[1:]], axis=1)), int).T
        return sparse.csr_array((np.ones(2 * len(one)), (np.r_[one, other], np.r_[other, one])), (len(sites),) * 2)

    @cached_property
    def block_rows(self) -> tuple[Array, Array]:
        """The rows of a particle that each block resamples, padded to `[blocks, most]`; and how many each has."""
        blocks = self.site_blocks[self.row_sites]
        counts = np.bincount(blocks, minlength=self.blocks)
        rows = np.zeros((self.blocks, counts.max()), np.int64)
        rows[np.arange(counts.max()) < counts[:, None]] = np.argsort(blocks, kind="stable")
        return rows, counts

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

    @cached_property
    def thread_safe(self) -> bool:
        """Whether threads may share its parts. A user's may keep scratch arrays, so it must say if they can."""
        parts: list[object] = [self.dynamics]
        for group in self.groups.values():
            parts += [group.model, group.gate, *getattr(getattr(group.gate, "mixture", None), "faults", ())]
        return all(is_built_in(part) or getattr(part, "thread_safe", False) for part in parts)

    def lone_shards(self, cores: int) -> int:
        """The number of shards of one thread each that these cores are worth."""
        return max(1, min(cores, self.tiles // SHARD_TILES))

    @property
    def bytes_needed(self) -> int:
        """A bound on the ensemble's memory: state, as much again for predictions, and weights."""
        rows = len(self.dynamics.row_sites) + len(self.watched) * self.memory_updates
        return self.tiles * TILE * (8 * rows + 20 * self.blocks)


def is_built_in(part: object) -> bool:
    return type(part).__module__.startswith("roadfuse.")


def _check_dynamics(dynamics: Dynamics) -> None:
    parts = ("start", "advance", "observe", "quantities", "sites", "row_sites", "step_s")
    require_parts("The dynamics", dynamics, "an object that follows roadfuse.Dynamics", *parts)
    number("The dynamics' step_s", dynamics.step_s, 0, above=True)
    sites, row_sites = whole_number("The dynamics' sites", dynamics.sites, 1, 2**31), np.asarray(dynamics.row_sites)
    if row_sites.ndim != 1 or row_sites.dtype.kind not in "iuf" or not ((row_sites >= 0) & (row_sites < sites)).all():
        raise InputError(f"The dynamics' row_sites must give a site from 0 to {sites - 1} for each row of the state.")
    edges = np.asarray(getattr(dynamics, "edges", [[0, 0]]))
    if edges.shape[1:] != (2,) or edges.dtype.kind not in "iu" or not ((edges >= 0) & (edges < sites)).all():
        raise InputError(f"The dynamics' edges must be pairs of sites from 0 to {sites - 1}, in an array [pairs, 2].")

"""How an ensemble is cut: particles into tiles, and sites into blocks and zones."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from roadfuse.fusion.capabilities import Capabilities, capabilities_of, is_thread_safe
from roadfuse.fusion.errors import InputError, number, require_parts, whole_number
from roadfuse.fusion.filter import partition
from roadfuse.fusion.filter.protocols import Correction, Divisible, Dynamics, Guard, ModelLearner, SensorGroup
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.simd import TILE

SHARD_TILES = 128  # the fewest that are worth the calls to another shard
_THREAD_TILES, _THREAD_ROWS = 8, 16_384  # either is worth a thread
_LEAST_TAPER = 0.02
_MOST_STEPS = 1_000_000  # in an update, and updates in a window


class ZoneBlocks(NamedTuple):
    """A zone's number, the block of each site that it holds, and by block, whether that is the zone's own."""

    number: int
    site_blocks: Array
    own: Array


@dataclass(frozen=True)
class Setup:
    """All that fixes a filter's results. `block_sites` of None is the bootstrap filter: one block.

    In a crowded update, the reports of the groups in `pooled` are rounded to a small part of their model's spread.
    A group that has one of the `learners` takes its healthy model from it.
    `jitter` is the share of the ensemble's spread that noise replaces in a block after it is resampled.
    Dynamics that are `divisible` are cut into zones of up to `zone_sites`. Each has a set-up of its own, with a `zone`.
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
    zone_sites: int | None = 2048
    zone: ZoneBlocks | None = None
    learners: dict[str, ModelLearner] = field(default_factory=dict)

    def __post_init__(self) -> None:
        checked_dynamics(self.dynamics)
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
    def declared(self) -> Capabilities:
        """What the dynamics can do."""
        return capabilities_of(self.dynamics)

    @cached_property
    def steps(self) -> int:
        """Steps in an update."""
        return round(self.interval_s / self.dynamics.step_s)

    @property
    def tiles(self) -> int:
        return -(-self.particles // TILE)

    @property
    def thread_tiles(self) -> int:
        """The fewest that are worth a thread."""
        return min(_THREAD_TILES, -(-_THREAD_ROWS * self.zones // len(self.row_sites)))

    @cached_property
    def blocks(self) -> int:
        return int(self.site_blocks[-1]) + 1

    @cached_property
    def site_blocks(self) -> Array:
        """Rising. No block reaches from one of the dynamics' `chains` to the next."""
        if self.zone or not self.block_sites:
            return self.zone.site_blocks if self.zone else np.zeros(self.dynamics.sites, np.int64)
        parts, first = list[Array](), 0
        for sites in self._divisible.chains if self._divisible else [self.dynamics.sites]:
            count = max(1, round(sites / self.block_sites))
            parts, first = [*parts, first + np.arange(sites) * count // sites], first + count
        return np.concatenate(parts)

    @property
    def _divisible(self) -> Divisible | None:
        dynamics = cast(Divisible, self.dynamics)
        return dynamics if self.declared.divisible and dynamics.couplings is not None else None

    @cached_property
    def _strengths(self) -> Array:
        """Of a report, by the hops from its site, as far as it reaches."""
        strength = np.exp(-0.5 * (np.arange(self.dynamics.sites) / max(self.taper_sites, 1e-9)) ** 2)
        return np.asarray(strength[strength >= _LEAST_TAPER])

    @property
    def heard_hops(self) -> int:
        """A zone takes the reports up to this far beyond its own sites."""
        return max(
            len(self._strengths) - 1, *(each.reach_sites if each else 0 for each in (self.correction, self.guard))
        )

    @property
    def held_hops(self) -> int:
        """And holds the sites up to this far, so that in one update nothing from outside gets to those reports."""
        return self.heard_hops + self.steps + 1

    @cached_property
    def site_zones(self) -> Array:
        if not (self.zone_sites and self._divisible):
            return np.zeros(self.dynamics.sites, np.int64)
        couplings = np.asarray(self._divisible.couplings)
        return partition.zones_of(couplings, self.site_blocks, self.held_hops, self.zone_sites)

    @property
    def zones(self) -> int:
        return int(self.site_zones.max()) + 1

    def usable_shards(self, wanted: int) -> int:
        """Shards take whole zones. Beyond one for each, every zone has its particles split among as many."""
        return wanted if wanted <= self.zones else self.zones * min(wanted // self.zones, self.tiles)

    @cached_property
    def taper(self) -> tuple[Array, Array, Array]:
        """The blocks that a report at each site reaches, and its strength in them, as a sparse matrix's three arrays.
        The strength is a Gaussian of the steps from the site to the block's nearest.
        """
        sites = self.dynamics.sites
        reached = sparse.csr_array((np.ones(sites), (np.arange(sites), self.site_blocks)), (sites, self.blocks))
        taper = reached
        for each in self._strengths[1:] if self.blocks > 1 else ():
            reached = (self._neighbours @ reached).sign()
            taper = taper.maximum(each * reached)
        taper.sort_indices()
        return taper.indptr.astype(np.int64), taper.indices.astype(np.int64), taper.data

    @cached_property
    def times_heard(self) -> Array:
        """By site, the sum of a report's strengths in all the blocks."""
        starts, _, strength = self.taper
        return np.add.reduceat(strength, starts[:-1])

    @cached_property
    def _neighbours(self) -> sparse.csr_array:
        sites, edges = np.arange(self.dynamics.sites), self.declared.edges
        return partition.graph_of(np.stack([sites[:-1], sites[1:]], axis=1) if edges is None else edges, len(sites))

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
        parts = [part for group in self.groups.values() for part in (group.model, group.gate)]
        return all(map(is_thread_safe, [self.dynamics, *parts]))

    def lone_shards(self, cores: int) -> int:
        """The number of shards that are worth having, with that many cores or nodes for them."""
        return self.usable_shards(min(cores, self.zones * max(self.tiles // SHARD_TILES, 1)))

    @property
    def bytes_needed(self) -> int:
        """A bound on the ensemble's memory: state, as much again for predictions, and weights."""
        rows = len(self.dynamics.row_sites) + len(self.watched) * self.memory_updates
        return self.tiles * TILE * (8 * rows + 20 * self.blocks)


def checked_dynamics(dynamics: Dynamics) -> Dynamics:
    parts = ("start", "advance", "observe", "quantities", "sites", "row_sites", "step_s")
    require_parts("The dynamics", dynamics, "an object that follows roadfuse.Dynamics", *parts)
    number("The dynamics' step_s", dynamics.step_s, 0, above=True)
    sites, row_sites = whole_number("The dynamics' sites", dynamics.sites, 1, 2**31), np.asarray(dynamics.row_sites)
    if row_sites.ndim != 1 or row_sites.dtype.kind not in "iuf" or not ((row_sites >= 0) & (row_sites < sites)).all():
        raise InputError(f"The dynamics' row_sites must give a site from 0 to {sites - 1} for each row of the state.")
    declared = capabilities_of(dynamics)
    if declared.divisible:
        require_parts("The dynamics", dynamics, "one with that, or leave out divisible", "part", "couplings", "chains")
    edges = np.asarray([[0, 0]] if declared.edges is None else declared.edges)
    if edges.shape[1:] != (2,) or edges.dtype.kind not in "iu" or not ((edges >= 0) & (edges < sites)).all():
        raise InputError(f"The dynamics' edges must be pairs of sites from 0 to {sites - 1}, in an array [pairs, 2].")
    return dynamics

"""A large network as zones, each a filter of its own: their set-ups, their reports, and their results as one.

A zone owns some blocks. It also hears the reports around them, and holds the sites around those. The zones depend on
the set-up alone, so the results do not depend on which shard has which.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from roadfuse.fusion.filter import partition
from roadfuse.fusion.filter.coordinator import PHASES, Update
from roadfuse.fusion.filter.layout import Setup, ZoneBlocks
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.gates.protocols import Verdict
from roadfuse.fusion.gates.reports import Batch, Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.borders import Overlap


@dataclass(frozen=True)
class Zone:
    number: int
    setup: Setup
    lent: list[Overlap] = field(default_factory=list)
    borrowed: list[Overlap] = field(default_factory=list)


class Route(NamedTuple):
    """The `rows` of one group's reports that a zone hears, and which of those it gives the verdict on."""

    rows: Array
    own: Array


Routes = list[dict[str, Route]]  # by zone and group


class Zoning:
    def __init__(self, setup: Setup) -> None:
        self._setup, self.zones = setup, [Zone(0, setup)]
        if setup.zones == 1:
            return
        dynamics: Any = setup.dynamics
        graph, owners = partition.graph_of(dynamics.couplings, dynamics.sites), setup.site_zones
        self._held, heard = list[Array](), list[Array]()
        for number in range(setup.zones):
            hops = partition.hops_from(graph, np.flatnonzero(owners == number), setup.held_hops)
            self._held.append(np.flatnonzero(np.isfinite(hops)))
            heard.append(np.flatnonzero(hops <= setup.heard_hops))
        self.zones = [
            Zone(n, _narrowed(setup, n, *each, owners)) for n, each in enumerate(zip(self._held, heard, strict=True))
        ]
        self._join_borders(heard)
        pairs = np.concatenate(heard), np.repeat(range(setup.zones), [*map(len, heard)])
        self._hearing = sparse.csr_array((np.ones(len(pairs[0]), bool), pairs), (dynamics.sites, setup.zones))
        self._site_order = _own_entries(self._held, [owners[each] == n for n, each in enumerate(self._held)])
        blocks = [np.unique(setup.site_blocks[each]) for each in self._held]
        self._block_order = _own_entries(blocks, [each.setup.zone.own for each in self.zones if each.setup.zone])

    def _join_borders(self, heard: Sequence[Array]) -> None:
        whole = self._setup
        rows = [_rows_in(whole, zone.setup, held) for zone, held in zip(self.zones, self._held, strict=True)]
        blocks = [np.unique(whole.site_blocks[held]) for held in self._held]
        for zone, held in zip(self.zones, self._held, strict=True):
            for owner in np.setdiff1d(whole.site_zones[held], zone.number).tolist():
                sites = held[whole.site_zones[held] == owner]
                shared = rows[zone.number][np.isin(whole.row_sites[rows[zone.number]], sites)]
                outer = shared[~np.isin(whole.row_sites[shared], heard[zone.number])]
                for one, other, overlaps in (
                    (zone.number, owner, zone.borrowed),
                    (owner, zone.number, self.zones[owner].lent),
                ):
                    own_blocks = blocks[one].searchsorted(np.unique(whole.site_blocks[sites]))
                    overlaps.append(
                        Overlap(other, rows[one].searchsorted(shared), rows[one].searchsorted(outer), own_blocks)
                    )

    def places(self, zone: int) -> list[tuple[Array, Array]]:
        """For a zone's rows and then for its blocks: which of the whole's each is, and whether the zone owns it."""
        whole, part = self._setup, self.zones[zone].setup
        if not part.zone:
            return [(np.arange(count), np.ones(count, bool)) for count in (len(whole.row_sites), whole.blocks)]
        rows, blocks = _rows_in(whole, part, self._held[zone]), np.unique(whole.site_blocks[self._held[zone]])
        return [(rows, whole.site_zones[whole.row_sites[rows]] == zone), (blocks, part.zone.own)]

    def split(self, batch: Batch) -> tuple[list[Batch], Routes]:
        """Each zone's reports. Those that lie on no site go to the first, to be rejected there."""
        batches, routes = [dict[str, Reports]() for _ in self.zones], [dict[str, Route]() for _ in self.zones]
        for name, reports in batch.items():
            inside = (reports.site >= 0) & (reports.site < self._setup.dynamics.sites)
            sites = np.where(inside, reports.site, self._setup.site_zones.argmin())
            heard = self._hearing[sites].tocsc()
            for zone in np.flatnonzero(np.diff(heard.indptr)).tolist():
                rows = heard.indices[heard.indptr[zone] : heard.indptr[zone + 1]]
                batches[zone][name] = own = reports.take(rows)
                own.site = np.where(inside[rows], self._held[zone].searchsorted(own.site), -1)
                routes[zone][name] = Route(rows, self._setup.site_zones[sites[rows]] == zone)
        return list(batches), routes

    def gathered(self, updates: Sequence[Update], batch: Batch, routes: Routes) -> Update:
        """Every site, block and report as the zone that owns it has it."""

        def gather(parts: Sequence[Array]) -> Array:
            return np.hstack(parts).take(self._site_order, axis=-1)

        own = [Estimate(each.mean, each.quantiles) for each in updates]
        estimate, guard = Estimate.joined(own, gather), self._setup.guard
        uncorrected = [update.uncorrected or each for update, each in zip(updates, own, strict=True)]
        judged = {
            name: [
                (each[name], update.verdicts[name])
                for each, update in zip(routes, updates, strict=True)
                if name in each
            ]
            for name in batch
        }
        return Update(
            time_s=updates[0].time_s,
            mean=estimate.mean,
            quantiles=estimate.quantiles,
            verdicts={name: _verdict(len(batch[name]), parts) for name, parts in judged.items()},
            effective_size=np.concatenate([each.effective_size for each in updates])[self._block_order],
            seconds={phase: sum(each.seconds[phase] for each in updates) for phase in PHASES},
            bytes_moved=sum(each.bytes_moved for each in updates),
            uncorrected=Estimate.joined(uncorrected, gather) if any(each.uncorrected for each in updates) else None,
            finding=guard.gathered([each.finding for each in updates], gather) if guard else None,
            log_evidence=sum(each.log_evidence for each in updates),
        )


def _narrowed(setup: Setup, number: int, held: Array, heard: Array, owners: Array) -> Setup:
    dynamics: Any = setup.dynamics
    _, first, blocks = np.unique(setup.site_blocks[held], return_index=True, return_inverse=True)
    groups = {
        name: replace(
            group, averaged_sites=tuple(held.searchsorted(np.intersect1d(group.averaged_sites, heard)).tolist())
        )
        for name, group in setup.groups.items()
    }
    return replace(
        setup,
        dynamics=dynamics.part(held),
        groups=groups,
        correction=setup.correction and setup.correction.part(held),
        guard=setup.guard and setup.guard.part(held, lambda other: _narrowed(other, number, held, heard, owners)),
        learners={name: learner.part(held) for name, learner in setup.learners.items()},
        zone_sites=None,
        zone=ZoneBlocks(number, blocks, owners[held[first]] == number),
    )


def _rows_in(whole: Setup, part: Setup, held: Array) -> Array:
    """The row of the whole that each of the part's is, rising."""
    quantity, site = np.divmod(part.watched, len(held))
    columns = whole.watched.searchsorted(quantity * whole.dynamics.sites + held[site])
    ring = len(whole.dynamics.row_sites) + len(whole.watched) * np.arange(whole.memory_updates)[:, None] + columns
    return np.append(np.flatnonzero(np.isin(whole.dynamics.row_sites, held)), ring)


def _own_entries(numbers: Sequence[Array], own: Sequence[Array]) -> Array:
    """For each number in turn, where its owner has it in the zones' arrays laid end to end."""
    entries = np.flatnonzero(np.concatenate(own))
    return entries[np.concatenate(numbers)[entries].argsort()]


def _verdict(count: int, parts: Sequence[tuple[Route, Verdict]]) -> Verdict:
    causes = tuple(dict.fromkeys(cause for _, each in parts for cause in each.causes))
    whole = Verdict(np.empty(count), np.empty(count, bool), causes or Verdict.causes, np.empty(count, np.int64))
    for (rows, own), each in parts:
        numbered = replace(each, cause=np.array([causes.index(cause) for cause in each.causes])[each.cause])
        for name in ("statistic", "accepted", "cause", "power", "floor", "trust"):
            if (values := getattr(numbered, name)) is not None:
                if getattr(whole, name) is None:
                    setattr(whole, name, np.full(count, np.nan))
                getattr(whole, name)[rows[own]] = values[own]
    return whole

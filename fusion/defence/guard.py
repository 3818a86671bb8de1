"""The filter's `Guard` on a road: a reference that devices cannot reach, and a bracket from their tracks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from roadfuse.fusion.capabilities import capabilities_of
from roadfuse.fusion.defence import bracket, disputes, tracks
from roadfuse.fusion.defence.bracket import Bracket
from roadfuse.fusion.defence.disputes import Evidence
from roadfuse.fusion.filter.coordinator import Coordinator, Update
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.messages import Root
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.gates.reports import Batch, Reports, name_keys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, SPEED

_NOISE_SDS = 3.0  # a single report may be this far from the truth
_TRACK_M = 4000.0  # two hops of a minute each, which a device needs to show that it overtakes
_CAUGHT_BEYOND_M_S = 5.0  # past the loop's interval and the drivers' spread


@dataclass(frozen=True)
class RoadFinding:
    """One update's. `withheld` marks, by group, the reports that the filter must not see."""

    road: Corridor
    bracket: Bracket
    reference: Estimate
    reference_quartiles: Array  # of speed, from its filter alone
    withheld: dict[str, Array]

    @property
    def disputed(self) -> Array:
        return self.bracket.disputed

    @property
    def contested(self) -> Array:
        return self.bracket.contested

    def bounded(self, estimate: Estimate) -> Estimate:
        return bracket.bounded(self.road, estimate, self.reference, self.bracket)


class RoadGuard:
    """`reference` is the set-up of a filter that sees no `devices` but those of the `trusted` sources."""

    def __init__(
        self, road: Corridor, reference: Setup, devices: str, spread_m_s: float, trusted: tuple[str, ...] = ()
    ) -> None:
        self.road, self.setup, self.devices, self.spread_m_s = (
            road,
            replace(reference, zone_sites=None),
            devices,
            spread_m_s,
        )
        self.trusted = trusted
        self._trusted, self._hops = name_keys(pa.array(trusted, pa.string())), tracks.NO_HOPS
        self._at_loops = np.full((2, road.links), np.nan)  # the reference's interval when each link's loop last read

    def attach(self, root: Root) -> None:
        self._reference = Coordinator(self.setup, root)

    @property
    def reach_sites(self) -> int:
        return int(np.ceil(_TRACK_M / np.median(self.road.length_m)))

    def part(self, sites: Array, narrowed: Callable[[Setup], Setup]) -> "RoadGuard":
        return RoadGuard(self.road.part(sites), narrowed(self.setup), self.devices, self.spread_m_s, self.trusted)

    def gathered(self, findings: Sequence[RoadFinding], gather: Callable[[Sequence[Array]], Array]) -> RoadFinding:
        found = Bracket(*map(gather, zip(*(each.bracket for each in findings), strict=True)))
        reference = Estimate.joined([each.reference for each in findings], gather)
        return RoadFinding(self.road, found, reference, gather([each.reference_quartiles for each in findings]), {})

    def own_reports(self, batch: Batch) -> dict[str, Reports]:
        """Those that the reference may see."""
        own = {name: reports for name, reports in batch.items() if name != self.devices and len(reports)}
        if len(self._trusted) and (fixes := batch.get(self.devices)):
            own[self.devices] = fixes.take(np.flatnonzero(np.isin(fixes.source_keys(), self._trusted)))
        return own

    def check(self, batch: Batch) -> RoadFinding:
        own, fixes = self.own_reports(batch), batch.get(self.devices)
        (reference,) = self._reference.run([own])
        evidence = disputes.observed(
            Evidence(self._hops, self.road.edges_m, reference.time_s, self.spread_m_s), fixes, self.setup.interval_s
        )
        self._hops = evidence.hops
        self._catch_at_loops(evidence, own, reference)
        found, ignored = disputes.bracket_of(evidence, self._noise)
        withheld = {self.devices: np.empty(0, bool)}
        if fixes:
            theirs = ignored[fixes.site] == tracks.numbers(fixes.source_keys())
            withheld[self.devices] = found.disputed[fixes.site] | theirs | disputes.were_caught(evidence, fixes)
        quartiles = (reference.uncorrected or reference).quantiles[SPEED][1:4]
        return RoadFinding(self.road, found, Estimate(reference.mean, reference.quantiles), quartiles, withheld)

    def _noise(self, speeds: Array) -> Array:
        spread = capabilities_of(self.setup.groups[self.devices].model).spread or np.zeros_like
        return self.spread_m_s + _NOISE_SDS * spread(speeds)

    def _catch_at_loops(self, evidence: Evidence, batch: Batch, reference: Update) -> None:
        """A loop's reading is a mean, so a device is held against the reference both before and after it."""
        read = [
            reports.take(np.flatnonzero(reference.verdicts[name].accepted))
            for name, reports in batch.items()
            if name != self.devices and self.setup.groups[name].quantity in (SPEED, DENSITY)
        ]
        now = reference.quantiles[SPEED][[0, -1]]
        least, most = np.fmin(now[0], self._at_loops[0]), np.fmax(now[1], self._at_loops[1])
        for each in read:
            self._at_loops[:, each.site] = now[:, each.site]
        if read and evidence.hops[:, tracks.LEAD].any():
            loops = Reports.join(read)
            place_m = np.where(np.isnan(loops.position_m), self.road.centres_m[loops.site], loops.position_m)
            start_s = np.fmin(loops.start_s, loops.time_s - self.setup.interval_s)
            ends = least[loops.site] - _CAUGHT_BEYOND_M_S, most[loops.site] + _CAUGHT_BEYOND_M_S
            disputes.catch(evidence, place_m, start_s, *ends)

    def start_from(self, memory: dict[str, Array]) -> None:
        """From the filter's own memory, which is all that a checkpoint with no reference has."""
        self._reference.recall(memory)

    def memory(self) -> dict[str, Array]:
        reference = {f"reference/{name}": value for name, value in self._reference.memory().items()}
        return reference | {"hops": self._hops, "loops": self._at_loops}

    def recall(self, memory: dict[str, Array]) -> None:
        prefix = "reference/"
        self._reference.recall({k.removeprefix(prefix): v for k, v in memory.items() if k.startswith(prefix)})
        self._hops, self._at_loops = memory["hops"], memory["loops"]

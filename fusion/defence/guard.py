"""The filter's `Guard` on a road: a reference that devices cannot reach, and a bracket from their claims."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from roadfuse.fusion.defence import bracket
from roadfuse.fusion.defence.bracket import Bracket
from roadfuse.fusion.defence.disputes import Noise, Watch
from roadfuse.fusion.defence.sides import Sides
from roadfuse.fusion.filter.coordinator import Coordinator
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.messages import Root
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.gates.reports import Batch, Reports, name_keys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import SPEED

_REACH_M = 4000.0  # a dispute's witnesses, the claims that they are compared with, and the queue upstream of it


@dataclass(frozen=True)
class RoadFinding:
    """What the guard found in one update. `withheld` marks, by group, the reports that the filter must not see."""

    road: Corridor
    bracket: Bracket
    reference: Estimate
    reference_quartiles: Array  # of speed, from its filter alone
    withheld: dict[str, Array]

    @property
    def contested(self) -> Array:
        return self.bracket.contested

    def bounded(self, estimate: Estimate) -> Estimate:
        return bracket.bounded(self.road, estimate, self.reference, self.bracket)


class RoadGuard:
    """`reference` is the set-up of a filter that sees no `devices` but those of the `trusted` sources."""

    def __init__(
        self, road: Corridor, reference: Setup, devices: str, spread_m_s: float, noise: Noise, trusted: Sequence[str]
    ) -> None:
        self.road, self.setup, self.devices = road, replace(reference, zone_sites=None), devices
        self._rules, self._trusted = (spread_m_s, noise, trusted), name_keys(pa.array(trusted, pa.string()))
        self._watch = Watch(road.centres_m, road.free_speed_m_s, spread_m_s, noise)
        self._sides = Sides(road, self._watch)

    def attach(self, root: Root) -> None:
        self._reference = Coordinator(self.setup, root)

    @property
    def reach_sites(self) -> int:
        return int(np.ceil(_REACH_M / np.median(self.road.length_m)))

    def part(self, sites: Array, narrowed: Callable[[Setup], Setup]) -> "RoadGuard":
        return RoadGuard(self.road.part(sites), narrowed(self.setup), self.devices, *self._rules)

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
        disputes = self._watch.observe(fixes, reference.time_s, self.setup.interval_s)
        found = self._sides.bracket(disputes, reference.quantiles[SPEED], self.setup.interval_s)
        withheld = {self.devices: found.contested[fixes.site] if fixes else np.empty(0, bool)}
        quartiles = (reference.uncorrected or reference).quantiles[SPEED][1:4]
        return RoadFinding(self.road, found, Estimate(reference.mean, reference.quantiles), quartiles, withheld)

    def start_from(self, memory: dict[str, Array]) -> None:
        """From the filter's own memory, which is all that a checkpoint with no reference has."""
        self._reference.recall(memory)

    def memory(self) -> dict[str, Array]:
        reference = {f"reference/{name}": value for name, value in self._reference.memory().items()}
        return reference | self._watch.memory() | {"past": self._sides.past}

    def recall(self, memory: dict[str, Array]) -> None:
        prefix = "reference/"
        self._reference.recall({k.removeprefix(prefix): v for k, v in memory.items() if k.startswith(prefix)})
        self._watch.recall(memory)
        self._sides.past = memory["past"]

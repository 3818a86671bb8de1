"""The one filter loop. It reaches its shards through `Shards`, and no particle passes through it."""

import copy
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from roadfuse.fusion.filter import resampling, weights
from roadfuse.fusion.filter.intake import Intake
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.filter.shard import Challenge, Summary
from roadfuse.fusion.gates.dissent import flanked
from roadfuse.fusion.gates.protocols import Learning, Reviewing, Verdict, checked
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics import histograms, sums
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import Stream, fractions

PHASES = ("intake", "predict", "decide", "weigh", "plan", "settle", "estimate")


class Shards(Protocol):
    tiles: list[range]

    def call(self, method: str, own: Sequence[Any] | None, *shared: Any) -> list[Any]:
        """Call a `Shard` method on all at once: with its item of `own` first, if given, and then `shared`."""


@dataclass(frozen=True)
class Update:
    """The result of one update. `mean[quantity]` is by site, and `quantiles[quantity]` is `[5, sites]`.

    The quantiles are at 5, 25, 50, 75 and 95%. `seconds` is the time of each phase.
    """

    time_s: float
    mean: dict[str, Array]
    quantiles: dict[str, Array]
    verdicts: dict[str, Verdict]
    effective_size: Array  # by block, before resampling
    seconds: dict[str, float]
    bytes_moved: int
    uncorrected: Estimate | None = None  # the particles' own, where a correction has changed the estimate


class Coordinator:
    def __init__(self, setup: Setup, shards: Shards) -> None:
        self.setup, self.shards, self.updates = setup, shards, 0
        self._gates = {name: copy.deepcopy(group.gate) for name, group in setup.groups.items()}
        self._reviewers = {name: gate for name, gate in self._gates.items() if isinstance(gate, Reviewing)}
        self._correction = copy.deepcopy(setup.correction)
        learning = {name: gate for name, gate in self._gates.items() if isinstance(gate, Learning)}
        self._learning: dict[str, Learning] = learning | (
            {"(correction)": self._correction} if self._correction else {}
        )
        self._deliveries: list[list[tuple[Any, Array]]] = [[] for _ in shards.tiles]
        wanted = getattr(setup.dynamics, "interval_quantities", setup.dynamics.quantities)
        self._bounded = np.repeat([name in wanted for name in setup.dynamics.quantities], setup.dynamics.sites)

    def step(self, batch: Batch) -> Update:
        setup, clock = self.setup, [time.perf_counter()]
        intake = Intake(setup, self.updates, batch)
        challenges = self._challenges()
        clock.append(time.perf_counter())

        predicted = self.shards.call(
            "predict", self._deliveries, self.updates, intake.cells, intake.readings, challenges
        )
        clock.append(time.perf_counter())

        verdicts = {
            name: checked(
                self._gates[name].decide(_means([totals[name] for totals, _ in predicted]), reports),
                len(reports),
                self._gates[name],
            )
            for name, reports in intake.usable.items()
        }
        clock.append(time.perf_counter())

        weighed = self.shards.call("weigh", None, {name: _factors(verdict) for name, verdict in verdicts.items()})
        clock.append(time.perf_counter())

        total = weights.normalise(np.concatenate([totals for totals, _ in weighed]))
        bounds = _merge_ranges([bounds for _, bounds in (predicted if weighed[0][1] is None else weighed)])
        binned = self._bounded & (bounds[0] < bounds[1])
        rows = binned.cumsum() * binned - 1
        resampled = (total.effective_size < setup.resample_below * setup.particles).nonzero()[0].tolist()
        offset = fractions(setup.seed, int(Stream.RESAMPLE), np.array([self.updates]))[0]
        reviewed = [name for name in verdicts if name in self._reviewers]
        edges = [total.cumulative[tiles.start : tiles.stop + 1] for tiles in self.shards.tiles]
        clock.append(time.perf_counter())

        scale = total.peak, total.log_total
        summaries: list[Summary] = self.shards.call("settle", edges, scale, bounds, rows, reviewed, resampled, offset)
        clock.append(time.perf_counter())

        self._route(summaries)
        for name in reviewed:
            means = _means([each.reviews[name] for each in summaries])
            gate, reports = self._reviewers[name], intake.usable[name]
            verdicts[name] = checked(gate.review(means, reports), len(reports), gate)
        names = setup.dynamics.quantities
        mean = (bounds[0] + _means([each.means for each in summaries])).reshape(len(names), -1)
        levels = histograms.quantiles(_add([each.counts for each in summaries]), bounds, rows)
        self.updates += 1
        time_s = setup.start_s + self.updates * setup.interval_s
        levels = levels.reshape(len(levels), len(names), -1).swapaxes(0, 1)
        estimate = own = Estimate(dict(zip(names, mean, strict=True)), dict(zip(names, levels, strict=True)))
        if self._correction:
            accepted = {
                name: intake.usable[name].take(np.flatnonzero(each.accepted)) for name, each in verdicts.items()
            }
            estimate = self._correction.correct(time_s, estimate, accepted)
        clock.append(time.perf_counter())
        return Update(
            time_s=time_s,
            mean=estimate.mean,
            quantiles=estimate.quantiles,
            verdicts=intake.for_all_reports(verdicts),
            effective_size=total.effective_size,
            seconds={phase: clock[i + 1] - clock[i] for i, phase in enumerate(PHASES)},
            bytes_moved=sum(each.parcel_bytes for each in summaries),
            uncorrected=own if self._correction else None,
        )

    def memory(self) -> dict[str, Array]:
        """All that a checkpoint needs beside the shards' tiles, which this brings up to date."""
        self.shards.call("receive", self._deliveries)
        self._deliveries = [[] for _ in self.shards.tiles]
        memory = {"updates": np.array([self.updates])}
        for name, part in self._learning.items():
            memory |= {f"{name}/{key}": value for key, value in part.memory().items()}
        return memory

    def recall(self, memory: dict[str, Array]) -> None:
        self.updates, self._deliveries = int(memory["updates"][0]), [[] for _ in self.shards.tiles]
        for name, part in self._learning.items():
            prefix = f"{name}/"
            part.recall({k.removeprefix(prefix): v.copy() for k, v in memory.items() if k.startswith(prefix)})

    def _challenges(self) -> list[Challenge]:
        """Where sensors dispute the whole ensemble, unless fixed ones on both sides have just borne it out."""
        groups, since_s = self.setup.groups, self.setup.start_s + (self.updates - 1) * self.setup.interval_s
        telling = getattr(self.setup.dynamics, "reseed_quantities", ())
        gates = {name: gate for name, gate in self._reviewers.items() if groups[name].quantity in telling}
        anchors = np.concatenate([np.empty(0, np.int64), *(gate.anchors(since_s) for gate in gates.values())])
        raised = []
        for name, gate in gates.items():
            sites, values = gate.challenges(since_s)
            if (stands := ~flanked(sites, anchors)).any():
                raised.append(Challenge(groups[name].quantity, sites[stands], values[stands]))
        return raised

    def _route(self, summaries: list[Summary]) -> None:
        self._deliveries = [[] for _ in summaries]
        if any(each.parcel_bytes for each in summaries):
            plan = resampling.routes(np.stack([s.deaths for s in summaries]), np.stack([s.copies for s in summaries]))
            self._deliveries = [[(summaries[sender].parcel, shift) for sender, shift in senders] for senders in plan]


def _add(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0])


def _means(parts: list[Array]) -> Array:
    return sums.to_floats(_add(parts))


def _merge_ranges(ranges: list[Array]) -> Array:
    bounds = ranges[0].copy()
    for other in ranges[1:]:
        bounds[0], bounds[1] = np.minimum(bounds[0], other[0]), np.maximum(bounds[1], other[1])
    return bounds


def _factors(verdict: Verdict) -> tuple[Array, Array]:
    """Each report's power and log floor."""
    power = np.asarray(verdict.accepted if verdict.power is None else verdict.power, np.float64)
    if verdict.floor is None:
        return power, np.full(len(power), -np.inf)
    return power, np.log(np.maximum(verdict.floor, 1e-300))

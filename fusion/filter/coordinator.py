"""The one filter loop. It calls the root of the tree of shards, and sees only sums."""

import itertools
import time
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from roadfuse.fusion.filter import weights
from roadfuse.fusion.filter.intake import Intake
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.likelihoods import SURVEYED, Survey
from roadfuse.fusion.filter.log_evidence import log_evidence
from roadfuse.fusion.filter.messages import Challenge, Plan, Root, Summary, Task
from roadfuse.fusion.filter.part_copies import GateCopy, copied
from roadfuse.fusion.filter.protocols import Estimate, Filtered, Finding, Judged
from roadfuse.fusion.gates.incident_detection import flanked
from roadfuse.fusion.gates.protocols import Learning, Reviewing, Verdict, checked
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics import histograms, sums
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import Stream, fractions

PHASES = ("intake", "predict", "decide", "weigh", "plan", "settle", "estimate")
GUARD = "(guard)"  # begins the names of its memory
_CORRECTED_SITES = 4096  # at a time, over several updates, which spares calls


@dataclass(frozen=True)
class Update:
    """The result of one update. `mean[quantity]` is by site, and `quantiles[quantity]` is `[5, sites]`.

    The quantiles are at 5, 25, 50, 75 and 95%. `seconds` is the time of each phase. `contested` is by site: with the
    `trust` gate on a road, whether devices there contradict each other. `log_evidence` is the log of the density that
    the filter gave the update's reports before it saw them.
    """

    time_s: float
    mean: dict[str, Array]
    quantiles: dict[str, Array]
    verdicts: dict[str, Verdict]
    effective_size: Array  # by block, before resampling
    seconds: dict[str, float]
    bytes_moved: int
    uncorrected: Estimate | None = None  # the particles' own, where a correction has changed the estimate
    finding: Finding | None = None
    log_evidence: float = 0.0

    @property
    def contested(self) -> Array:
        return self.finding.contested if self.finding else np.zeros(len(next(iter(self.mean.values()))), bool)


class Coordinator:
    """A guard's particles are at `reference`. With `overlap`, the guard works ahead of the filter and the correction
    behind it, on other threads.
    """

    def __init__(self, setup: Setup, root: Root, reference: Root | None = None, overlap: bool = False) -> None:
        self.setup, self._root, self._reference, self._overlap, self.updates = setup, root, reference, overlap, 0
        self._start_parts()
        wanted = setup.declared.interval_quantities
        wanted = setup.dynamics.quantities if wanted is None else wanted
        self._bounded = np.repeat([name in wanted for name in setup.dynamics.quantities], setup.dynamics.sites)

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        """One update for each batch."""
        if not ((self._correction or self._guard) and self._overlap and len(batches) > 1):
            return self.corrected(map(self.filter, batches))
        numbered = list(enumerate(batches, self.updates))
        with ThreadPoolExecutor(1) as ahead, ThreadPoolExecutor(1) as behind:
            intakes = ahead.map(self._intake, numbered) if self._guard else map(self._intake, numbered)
            corrected = [
                behind.submit(self.corrected, some) for some in self._runs(itertools.starmap(self._filter, intakes))
            ]
        return [update for each in corrected for update in each.result()]

    def filter(self, batch: Batch) -> tuple[Update, Judged]:
        """One update, still to be `corrected`."""
        return self._filter(*self._intake((self.updates, batch)))

    def _runs(self, filtered: Iterable[tuple[Update, Judged]]) -> Iterator[list[tuple[Update, Judged]]]:
        waiting, size = iter(filtered), max(_CORRECTED_SITES // self.setup.dynamics.sites, 1)
        return iter(lambda: list(itertools.islice(waiting, size)), [])

    def _intake(self, numbered: tuple[int, Batch]) -> tuple[Intake, float]:
        """And the seconds that it took."""
        began = time.perf_counter()
        return Intake(self.setup, *numbered, self._guard), time.perf_counter() - began

    def _filter(self, intake: Intake, intake_s: float) -> tuple[Update, Judged]:
        """The particles' own estimate and, for a correction, the reports that were judged."""
        setup, clock = self.setup, [time.perf_counter() - intake_s]
        task = self._task(intake)
        clock.append(time.perf_counter())

        totals, bounds = self._root.predict([], task)
        clock.append(time.perf_counter())

        verdicts = {
            name: checked(
                self._gates[name].decide(intake.means(name, totals[name]), each), len(each), self._gates[name]
            )
            for name, each in intake.usable.items()
        }
        for name in task.surveys:
            prior = verdicts[name].prior  # of a fault, before the report was set against the particles
            self._learners[name].learn(totals[SURVEYED + name], None if prior is None else prior > 0.5)
        clock.append(time.perf_counter())

        whole, moved = self._root.weigh({name: intake.factors(name, each) for name, each in verdicts.items()})
        clock.append(time.perf_counter())

        plan = self._plan(whole, bounds if moved is None else moved, verdicts)
        evidence = log_evidence(setup, plan.scale, intake.usable, verdicts)
        clock.append(time.perf_counter())

        settled = self._root.settle(whole[:0], plan)
        clock.append(time.perf_counter())

        for name in plan.reviewed:
            gate, reports = self._reviewers[name], intake.usable[name]
            means = intake.means(name, settled.summary.reviews[name])
            verdicts[name] = checked(gate.review(means, reports), len(reports), gate)
        estimate, self.updates = self._estimate(settled.summary, plan), self.updates + 1
        judged = {name: (intake.usable[name], verdict) for name, verdict in verdicts.items()}
        clock.append(time.perf_counter())
        return Update(
            time_s=setup.start_s + self.updates * setup.interval_s,
            mean=estimate.mean,
            quantiles=estimate.quantiles,
            verdicts=intake.for_all_reports(verdicts),
            effective_size=plan.scale.effective_size,
            seconds={phase: clock[i + 1] - clock[i] for i, phase in enumerate(PHASES)},
            bytes_moved=settled.bytes_moved,
            finding=intake.finding,
            log_evidence=evidence,
        ), judged

    def _task(self, intake: Intake) -> Task:
        models, surveys = {}, {}
        for name, learner in self._learners.items():
            if name in intake.usable:
                models[name] = learner.model()
                surveys[name] = Survey(intake.placed(name, learner.choose(intake.usable[name])), *learner.span)
        return Task(self.updates, intake.cells, intake.readings, self._challenges(intake.finding), models, surveys)

    def _plan(self, whole: Array, bounds: Array, judged: Iterable[str]) -> Plan:
        setup, scale, binned = self.setup, weights.normalise(whole), self._bounded & (bounds[0] < bounds[1])
        uneven = scale.effective_size < setup.resample_below * setup.particles
        return Plan(
            whole,
            scale,
            bounds,
            rows=binned.cumsum() * binned - 1,
            reviewed=[name for name in judged if name in self._reviewers],
            resampled=np.flatnonzero(uneven & setup.zone.own if setup.zone else uneven),
            offset=fractions(setup.seed, int(Stream.RESAMPLE), np.array([self.updates]))[0],
        )

    def _estimate(self, summary: Summary, plan: Plan) -> Estimate:
        names = self.setup.dynamics.quantities
        mean = (plan.bounds[0] + sums.to_floats(summary.means)).reshape(len(names), -1)
        levels = histograms.quantiles(summary.counts, plan.bounds, plan.rows)
        levels = levels.reshape(len(levels), len(names), -1).swapaxes(0, 1)
        return Estimate(dict(zip(names, mean, strict=True)), dict(zip(names, levels, strict=True)))

    def corrected(self, filtered: Iterable[tuple[Update, Judged]]) -> list[Update]:
        """As users get them: with the correction, and within the guard's bounds."""
        updates = []
        for run in self._runs(filtered):
            began, own = time.perf_counter(), [Estimate(update.mean, update.quantiles) for update, _ in run]
            steps = [
                Filtered(update.time_s, estimate, judged, update.finding.contested if update.finding else None)
                for (update, judged), estimate in zip(run, own, strict=True)
            ]
            estimates = self._correction.correct(steps) if self._correction else own
            share_s = (time.perf_counter() - began) / len(run)
            for (update, _), uncorrected, estimate in zip(run, own, estimates, strict=True):
                estimate = update.finding.bounded(estimate) if update.finding else estimate
                update.seconds[PHASES[-1]] += share_s
                changed = replace(update, mean=estimate.mean, quantiles=estimate.quantiles, uncorrected=uncorrected)
                updates.append(update if estimate is uncorrected and not self._correction else changed)
        return updates

    def memory(self) -> dict[str, Array]:
        """All that a checkpoint needs beside the shards' tiles, which this brings up to date."""
        self._root.receive([])
        memory = {"updates": np.array([self.updates])}
        for name, part in self._learning.items():
            memory |= {f"{name}/{key}": value for key, value in part.memory().items()}
        return memory

    def recall(self, memory: dict[str, Array]) -> None:
        self._root.forget()
        self.updates = int(memory["updates"][0])
        self._start_parts()
        for name, part in self._learning.items():
            prefix = f"{name}/"
            own = {k.removeprefix(prefix): v.copy() for k, v in memory.items() if k.startswith(prefix)}
            if self._guard and name == GUARD and not own:  # it was saved with no guard
                self._guard.start_from(memory)
            else:
                part.recall(own)

    def unsaved(self) -> list[str]:
        """What its gates have learned that `memory` does not hold, each as CLASS.ATTRIBUTE."""
        return [f"{type(each.gate).__name__}.{name}" for each in self._copies.values() for name in each.unsaved()]

    def _start_parts(self) -> None:
        """Its own copies of the gates, the learners, the correction and the guard, before they have learned."""
        self._copies = {name: GateCopy(group.gate) for name, group in self.setup.groups.items()}
        self._gates = {name: each.gate for name, each in self._copies.items()}
        self._reviewers = {name: gate for name, gate in self._gates.items() if isinstance(gate, Reviewing)}
        self._correction, self._guard = copied(self.setup.correction), copied(self.setup.guard)
        parts: dict[str, object] = {**self._gates, "(correction)": self._correction, GUARD: self._guard}
        self._learners = copied(self.setup.learners)
        parts |= {f"(model) {name}": learner for name, learner in self._learners.items()}
        self._learning = {name: part for name, part in parts.items() if isinstance(part, Learning)}
        if self._guard:
            self._guard.attach(self._reference)

    def _challenges(self, finding: Finding | None) -> list[Challenge]:
        """Where sensors dispute the whole ensemble, unless fixed ones on both sides have just agreed with it."""
        groups, since_s = self.setup.groups, self.setup.start_s + (self.updates - 1) * self.setup.interval_s
        telling = self.setup.declared.reseed_quantities
        gates = {name: gate for name, gate in self._reviewers.items() if groups[name].quantity in telling}
        raised = []
        for name, gate in gates.items():
            sites, values = gate.challenges(since_s)
            if not len(sites):
                continue
            stands = ~flanked(sites, np.concatenate([each.anchors(since_s) for each in gates.values()]))
            if finding and name in finding.withheld:
                stands &= ~finding.contested[sites]
            if stands.any():
                raised.append(Challenge(groups[name].quantity, sites[stands], values[stands]))
        return raised

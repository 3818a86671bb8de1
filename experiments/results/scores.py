"""Scores against the simulated truth, added up one batch of tables at a time. `docs/outputs.md` defines them."""

from collections import Counter
from typing import Any

import numpy as np
import pyarrow.compute as pc

from roadfuse.experiments.jobs.system_job import SystemJob
from roadfuse.experiments.results.system_scores import SystemScorer
from roadfuse.experiments.runner import batch_driver
from roadfuse.experiments.runner.hosts import Host
from roadfuse.experiments.runner.job import Job
from roadfuse.experiments.scenario.filters import healthy_model
from roadfuse.experiments.scenario.settings import Settings
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.gates.single_report import Soft
from roadfuse.fusion.gates.trust import Trust
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, SPEED
from roadfuse.sensors.kinds.oracle import oracle_rejects
from roadfuse.sensors.source import PROBE

EMPTY_VEH_KM = 0.01  # a percentage error means nothing on an empty link
_STATISTIC_EDGES = 1 / (1 + np.exp(-np.sinh(np.linspace(-4, 3.5, 151))))


class Scorer:
    def __init__(self, settings: Settings, setup: Setup) -> None:
        self.settings, self.setup, self.counts, self._simulated = settings, setup, Counter[str](), False
        self._sums = np.zeros(3)
        self._statistics = np.zeros((2, len(_STATISTIC_EDGES) + 1), np.int64)  # of healthy and faulty reports

    def append(self, tables: Tables) -> None:
        decisions = tables["decisions"]
        rejected, probe = ~column(decisions, "accepted"), pc.equal(decisions["kind"], "probe").to_numpy()
        self._count(reports=len(rejected), rejected=rejected, probes=probe, loops=~probe)
        self._simulated = "truth" in tables
        if self._simulated:
            self._add_estimate(tables)
            self._add_decisions(tables, rejected, probe)

    def _count(self, **flags: Any) -> None:
        self.counts.update({name: int(np.sum(flag)) for name, flag in flags.items()})

    def _add_estimate(self, tables: Tables) -> None:
        estimate, setup, links = tables["estimate"], self.setup, self.setup.dynamics.sites
        true, true_speed = column(tables["truth"], DENSITY), column(tables["truth"], SPEED)
        scored = (column(estimate, "time_s") > setup.start_s + 1.5 * setup.interval_s) & (true > EMPTY_VEH_KM)
        error = np.abs(column(estimate, DENSITY) - true)
        errors = [error / np.maximum(true, EMPTY_VEH_KM), error, np.abs(column(estimate, SPEED) - true_speed)]
        by_update = np.where(scored, errors, 0).reshape(3, -1, links).sum(axis=2)
        self._sums = np.column_stack([self._sums, by_update]).cumsum(axis=1)[:, -1]  # the same however it is batched
        low, quarter, three_quarters, high = (column(estimate, f"{DENSITY}_p{p:02}") for p in (5, 25, 75, 95))
        inside, middle = (low <= true) & (true <= high), (quarter <= true) & (true <= three_quarters)
        self._count(cells=scored, inside=scored & inside, middle=scored & middle)

    def _add_decisions(self, tables: Tables, rejected: Array, probe: Array) -> None:
        decisions, settings = tables["decisions"], self.settings
        faulty = column(decisions, "faulty")
        self._count(loop_errors=(rejected != faulty) & ~probe)
        rejected, faulty, keys = rejected[probe], faulty[probe], settings.probes
        self._count(tp=rejected & faulty, fp=rejected & ~faulty, tn=~rejected & ~faulty, fn=~rejected & faulty)
        value, true, statistic = (column(decisions, name)[probe] for name in ("value", "true_value", "statistic"))
        oracle = oracle_rejects(value, true, healthy_model(keys), keys.faults, keys.fault_rate)
        if oracle is not None and not settings.attacks:
            self._count(oracle_cases=len(oracle), oracle_errors=oracle != faulty)
        known = np.isfinite(statistic)
        np.add.at(self._statistics, (faulty[known].astype(int), _STATISTIC_EDGES.searchsorted(statistic[known])), 1)

    def scores(self) -> dict[str, Any]:
        """None where there is nothing to score."""
        counts = self.counts

        def share(part: float, whole: str, unit: float = 1.0) -> float | None:
            return float(unit * part / counts[whole]) if counts[whole] else None

        scores = {"reports": counts["reports"], "rejected_pct": share(counts["rejected"], "reports", 100)}
        if not self._simulated:
            return scores
        return {
            "mape_pct": share(self._sums[0], "cells", 100),
            "label_error_pct": share(counts["fp"] + counts["fn"], "probes", 100),
            "oracle_label_error_pct": share(counts["oracle_errors"], "oracle_cases", 100),
            "coverage_90": share(counts["inside"], "cells"),
            "coverage_50": share(counts["middle"], "cells"),
            "density_error_veh_km": share(self._sums[1], "cells"),
            "speed_error_m_s": share(self._sums[2], "cells"),
            "loop_label_error_pct": share(counts["loop_errors"], "loops", 100),
            **{name: counts[name] for name in ("tp", "fp", "tn", "fn")},
            **scores,
        }

    def roc(self) -> dict[str, list[float]]:
        """The probes' rejection rates, healthy and faulty, as the gate's threshold moves. Empty without both kinds."""
        counts = self._statistics[:, :: -1 if type(self.setup.groups[PROBE].gate) in (Soft, Trust) else 1]
        if not counts.sum(axis=1).all():
            return {"roc_false": [], "roc_true": []}
        rates = np.pad(counts.cumsum(axis=1) / counts.sum(axis=1, keepdims=True), ((0, 0), (1, 0)))
        return {"roc_false": rates[0].tolist(), "roc_true": rates[1].tolist()}


def score_job(job: Job | SystemJob, host: Host, shards: int | None) -> dict[str, Any]:
    """Run a simulation for its scores alone."""
    recorder = batch_driver.Unsaved(
        lambda: Scorer(job.scenario.settings, job.setup) if isinstance(job, Job) else SystemScorer(job)
    )
    facts = batch_driver.run(job, host, shards, recorder, batch_driver.Watcher(), {})
    return (
        recorder.sink.scores()
        | (recorder.sink.roc() if isinstance(job, Job) else {})
        | {"filter_seconds": facts["filter_seconds"]}
    )

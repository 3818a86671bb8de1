"""A system's scores against its simulated truth, added up one batch of tables at a time."""

from collections import Counter
from typing import Any

import numpy as np

from roadfuse.experiments.jobs.system_job import SystemJob
from roadfuse.experiments.storage.parquet import Tables, column


class SystemScorer:
    """`rmse` is the root mean square error over sites and quantities, averaged over the updates after the spin-up."""

    def __init__(self, job: SystemJob) -> None:
        self._from_s = (job.system.settings.time.spin_up + 0.5) * job.setup.interval_s
        self._outputs = len(job.setup.dynamics.quantities) * job.setup.dynamics.sites
        self._errors, self._counts = list[float](), Counter[str]()

    def append(self, tables: Tables) -> None:
        estimate, truth, decisions = (
            tables[name].filter(column(tables[name], "time_s") > self._from_s)
            for name in ("estimate", "truth", "decisions")
        )
        true, rejected, faulty = column(truth, "value"), ~column(decisions, "accepted"), column(decisions, "faulty")
        self._errors += np.sqrt(
            np.square(column(estimate, "mean") - true).reshape(-1, self._outputs).mean(axis=1)
        ).tolist()
        low, high = column(estimate, "p05"), column(estimate, "p95")
        flags = {"bounded": np.isfinite(low), "inside": (low <= true) & (true <= high)}
        flags |= {
            "tp": rejected & faulty,
            "fp": rejected & ~faulty,
            "tn": ~rejected & ~faulty,
            "fn": ~rejected & faulty,
        }
        self._counts.update({name: int(each.sum()) for name, each in flags.items()})

    def scores(self) -> dict[str, Any]:
        counts, labels = self._counts, {name: self._counts[name] for name in ("tp", "fp", "tn", "fn")}
        reports, rmse = sum(labels.values()), float(np.mean(self._errors))
        return labels | {
            "rmse": rmse if np.isfinite(rmse) else None,
            "coverage_90": counts["inside"] / counts["bounded"] if counts["bounded"] else None,
            "label_error_pct": 100 * (counts["fp"] + counts["fn"]) / reports if reports else None,
            "reports": reports,
        }

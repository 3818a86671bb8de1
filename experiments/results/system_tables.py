"""The tables of a system that is not a road, and its scores against the simulated truth."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.job import Job, Keys, Output, Totals
from roadfuse.experiments.results.roc import Tally
from roadfuse.experiments.results.run_tables import LEVELS
from roadfuse.experiments.results.scores import LABELS, counts, label_counts, share
from roadfuse.experiments.scenario.system import System
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.sensors.source import Emission

_TABLES = ("estimate", "truth", "decisions")


def _rows(job: Job[System], updates: Sequence[Update], emissions: Sequence[Emission]) -> Tables:
    names, sites = job.setup.dynamics.quantities, job.setup.dynamics.sites
    grid = {
        "time_s": np.repeat([update.time_s for update in updates], len(names) * sites),
        "quantity": pa.array(names).take(np.tile(np.repeat(range(len(names)), sites), len(updates))),
        "site": np.tile(np.arange(sites), len(updates) * len(names)),
    }
    mean = np.concatenate([update.mean[name] for update in updates for name in names])
    levels = np.hstack([update.quantiles[name] for update in updates for name in names])
    return {
        "estimate": pa.table(grid | {"mean": mean} | dict(zip(LEVELS, levels, strict=True))),
        "truth": pa.table(grid | {"value": np.ravel([np.asarray(each.truth) for each in emissions])}),
        "decisions": _decisions(updates, emissions),
    }


def _decisions(updates: Sequence[Update], emissions: Sequence[Emission]) -> pa.Table:
    kinds = {
        "time_s": float,
        "group": str,
        "site": int,
        "value": float,
        "statistic": float,
        "accepted": bool,
        "faulty": bool,
    }
    parts: list[tuple[Any, ...]] = [tuple(np.empty(0, kind) for kind in kinds.values())]
    for update, emission in zip(updates, emissions, strict=True):
        for name, reports in emission.reports.items():
            verdict, faulty = update.verdicts[name], emission.labels[name].fault >= 0
            when = np.full(len(reports), update.time_s), np.full(len(reports), name)
            parts.append((*when, reports.site, reports.value, verdict.statistic, verdict.accepted, faulty))
    return pa.table(dict(zip(kinds, map(np.concatenate, zip(*parts, strict=True)), strict=True)))


def _take(job: Job[System], part: Tables) -> Keys:
    """Only the updates after the spin-up are scored."""
    from_s, dynamics = (job.scenario.settings.time.spin_up + 0.5) * job.setup.interval_s, job.setup.dynamics
    estimate, truth, decisions = (part[name].filter(column(part[name], "time_s") > from_s) for name in _TABLES)
    true, low, high = column(truth, "value"), column(estimate, "p05"), column(estimate, "p95")
    squares = np.square(column(estimate, "mean") - true).reshape(-1, len(dynamics.quantities) * dynamics.sites)
    found = counts(bounded=np.isfinite(low), inside=(low <= true) & (true <= high), reports=len(decisions))
    found |= label_counts(~column(decisions, "accepted"), column(decisions, "faulty"))
    tallies = {
        f"statistics of {name}": Tally.of(decisions.filter(pc.field("group") == name)) for name in job.setup.groups
    }
    return found | tallies | {"errors": np.sqrt(squares.mean(axis=1)).tolist()}


def _scores(job: Job[System], totals: Totals) -> Keys:
    """`rmse` is the root mean square error over sites and quantities, averaged over the updates."""
    rmse = float(np.mean(totals["errors"]))
    areas = [area for name in job.setup.groups if (area := totals[f"statistics of {name}"].area()) is not None]
    return {name: totals[name] for name in (*LABELS, "reports")} | {
        "rmse": rmse if np.isfinite(rmse) else None,
        "roc_area": float(np.mean(areas)) if areas else None,  # each group's gate has its own scale
        "coverage_90": share(totals, totals["inside"], "bounded"),
        "label_error_pct": share(totals, totals["fp"] + totals["fn"], "reports", 100),
    }


STATES = Output(_TABLES, _rows, _take, _scores)

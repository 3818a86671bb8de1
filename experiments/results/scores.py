"""Scores against the simulated truth, added up a part of the rows at a time. `docs/outputs.md` defines them."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.job import Job, Keys, Output, Totals
from roadfuse.experiments.results.roc import Tally
from roadfuse.experiments.scenario.filters import healthy_model
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.filter.intake import CONTESTED
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, SPEED
from roadfuse.sensors.kinds.oracle import oracle_rejects

LABELS = ("tp", "fp", "tn", "fn")
EMPTY_VEH_KM = 0.01  # a percentage error means nothing on an empty link


def counts(**flags: Any) -> dict[str, int]:
    return {name: int(np.sum(flag)) for name, flag in flags.items()}


def label_counts(rejected: Array, faulty: Array) -> dict[str, int]:
    """True and false positives and negatives. A positive is a rejection."""
    return counts(tp=rejected & faulty, fp=rejected & ~faulty, tn=~rejected & ~faulty, fn=~rejected & faulty)


def share(totals: Totals, part: float, whole: str, unit: float = 1.0) -> float | None:
    """None where there is nothing to score."""
    return float(unit * part / totals[whole]) if totals[whole] else None


def set_aside(decisions: pa.Table) -> Array:
    """Marks the reports from contested places. They were never judged, so they are neither accepted nor rejected."""
    return np.asarray(pc.equal(decisions["reason"], CONTESTED).to_numpy())


def _take_reports(job: Job[Scenario], part: Tables) -> Keys:
    rejected, contested = ~column(part["decisions"], "accepted"), set_aside(part["decisions"])
    return counts(reports=len(rejected), rejected=rejected & ~contested, set_aside=contested)


def _rejections(job: Job[Scenario], totals: Totals) -> Keys:
    found = {"reports": totals["reports"], "rejected_pct": share(totals, totals["rejected"], "reports", 100)}
    if job.setup.guard:
        found["contested_pct"] = share(totals, totals["set_aside"], "reports", 100)
    return found


def _take_errors(job: Job[Scenario], part: Tables) -> Keys:
    """Errors are kept by update and added at the end, so that their sum is the same however the rows are split."""
    estimate, setup, links = part["estimate"], job.setup, job.setup.dynamics.sites
    true, true_speed = column(part["truth"], DENSITY), column(part["truth"], SPEED)
    scored = (column(estimate, "time_s") > setup.start_s + 1.5 * setup.interval_s) & (true > EMPTY_VEH_KM)
    error = np.abs(column(estimate, DENSITY) - true)
    errors = [error / np.maximum(true, EMPTY_VEH_KM), error, np.abs(column(estimate, SPEED) - true_speed)]
    by_update = np.where(scored, errors, 0).reshape(3, -1, links).sum(axis=2)
    low, quarter, three_quarters, high = (column(estimate, f"{DENSITY}_p{p:02}") for p in (5, 25, 75, 95))
    inside, middle = (low <= true) & (true <= high), (quarter <= true) & (true <= three_quarters)
    return {"errors": [by_update]} | counts(cells=scored, inside=scored & inside, middle=scored & middle)


def _errors(job: Job[Scenario], totals: Totals) -> Keys:
    relative, density, speed = np.hstack(totals["errors"]).cumsum(axis=1)[:, -1]
    return {
        "mape_pct": share(totals, relative, "cells", 100),
        "coverage_90": share(totals, totals["inside"], "cells"),
        "coverage_50": share(totals, totals["middle"], "cells"),
        "density_error_veh_km": share(totals, density, "cells"),
        "speed_error_m_s": share(totals, speed, "cells"),
    }


def _take_labels(job: Job[Scenario], part: Tables) -> Keys:
    decisions, keys = part["decisions"].filter(~set_aside(part["decisions"])), job.scenario.settings.probes
    rejected, faulty = ~column(decisions, "accepted"), column(decisions, "faulty")
    probe = pc.equal(decisions["kind"], "probe").to_numpy()
    found = counts(probes=probe, loops=~probe, loop_errors=(rejected != faulty) & ~probe)
    value, true = (column(decisions, name)[probe] for name in ("value", "true_value"))
    oracle = (
        oracle_rejects(value, true, healthy_model(keys), keys.faults, keys.fault_rate) if _has_oracle(job) else None
    )
    if oracle is not None:
        found |= counts(oracle_cases=len(oracle), oracle_errors=oracle != faulty[probe])
    return found | label_counts(rejected[probe], faulty[probe])


def _has_oracle(job: Job[Scenario]) -> bool:
    """Only where a healthy report is its link's speed plus the scenario's noise, and no attacker reports."""
    settings = job.scenario.settings
    plain = settings.world.model == "ctm" and not settings.world.spread and not settings.attacks
    return plain and not job.about.get("day_settings", {}).keys() & {"probes.noise", "probes.noise_floor"}


def _label_errors(job: Job[Scenario], totals: Totals) -> Keys:
    return {
        "label_error_pct": share(totals, totals["fp"] + totals["fn"], "probes", 100),
        "oracle_label_error_pct": share(totals, totals["oracle_errors"], "oracle_cases", 100),
        "loop_label_error_pct": share(totals, totals["loop_errors"], "loops", 100),
    } | {name: totals[name] for name in LABELS}


def _take_statistics(job: Job[Scenario], part: Tables) -> Keys:
    return {"statistics": Tally.of(part["decisions"].filter(pc.field("kind") == "probe"))}


REJECTIONS = Output(take=_take_reports, scores=_rejections)
ERRORS = Output(take=_take_errors, scores=_errors)
LABEL_ERRORS = Output(take=_take_labels, scores=_label_errors)
ROC_AREA = Output(take=_take_statistics, scores=lambda job, totals: {"roc_area": totals["statistics"].area()})
ROC_CURVE = Output[Scenario](scores=lambda job, totals: totals["statistics"].curve())  # from the totals of ROC_AREA

"""Means over seeds with their confidence intervals, and differences paired by seed."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

Row = dict[str, Any]
_FITTED_SIZES = 3  # the largest
SCORES = (
    "mape_pct",
    "label_error_pct",
    "oracle_label_error_pct",
    "roc_area",
    "coverage_90",
    "speed_error_m_s",
    "log_evidence",
    "tp",
    "fp",
    "tn",
    "fn",
)
_OCCASIONAL = (  # scores that only some runs have
    "rmse",
    "attack_error_m_s",
    "attack_coverage_90",
    "attack_marked_share",
    "attack_marked_after_s",
    "false_contest_share",
)


def summarise(rows: Sequence[Row], own_scores: Sequence[str] = ()) -> list[Row]:
    """A row for each group. `_change` is the paired difference from `baseline`, the first group on the same days."""
    groups: dict[str, dict[tuple[int, int], Row]] = defaultdict(dict)
    for row in rows:
        if row["error"] is None:
            groups[row["group"]][row["day"], row["seed"]] = row
    summaries = []
    for name, runs in groups.items():
        baseline = next(other for other in groups if groups[other].keys() & runs.keys())
        pairs = groups[baseline] if baseline != name else {}
        summary: Row = {"group": name, "runs": len(runs), "baseline": baseline if pairs else None}
        for score in (name for name in (*SCORES, *_OCCASIONAL, *own_scores) if name in rows[0]):
            values = {key: row[score] for key, row in runs.items() if row[score] is not None}
            changes = {k: v - pairs[k][score] for k, v in values.items() if pairs.get(k, {}).get(score) is not None}
            summary[score], summary[f"{score}_ci95"] = mean_and_margin(values)
            summary[f"{score}_sd"] = float(np.std(list(values.values()), ddof=1)) if len(values) > 1 else None
            summary[f"{score}_change"], summary[f"{score}_change_ci95"] = mean_and_margin(changes)
        summaries.append(summary)
    return summaries


def floors(rows: Sequence[Row]) -> list[Row]:
    """For settings that were run with three ensemble sizes or more: the MAPE that endless particles would give, which
    is the exact posterior's if the filter converges to that. It is where a line in one over the root of the size ends.
    """
    errors: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        if row["mape_pct"] is not None:
            others = [part for part in row["group"].split(", ") if not part.startswith("filter.particles")]
            errors[", ".join(others) or "all runs"][row["particles"]].append(row["mape_pct"])
    found = []
    for name, by_size in errors.items():
        if len(sizes := np.array(sorted(by_size)[-_FITTED_SIZES:])) == _FITTED_SIZES:
            means = [float(np.mean(by_size[size])) for size in sizes]
            floor = float(np.clip(np.polyfit(sizes**-0.5, means, 1)[1], 0, min(means)))
            found.append({"group": name, "particles": int(sizes[-1]), "mape_pct": means[-1], "floor_mape_pct": floor})
    return found


def mean_and_margin(values: dict[tuple[int, int], float]) -> tuple[float | None, float | None]:
    """Student's 95% half-width, for values by day and seed. Runs on one day are not independent of each other, so
    with several days each day's mean counts once.
    """
    by_day = defaultdict(list)
    for (day, _), value in values.items():
        by_day[day].append(value)
    cases = [np.mean(each) for each in by_day.values()] if len(by_day) > 1 else list(values.values())
    if len(cases) < 2:
        return float(cases[0]) if cases else None, None
    return float(np.mean(cases)), float(stdtrit(len(cases) - 1, 0.975) * np.std(cases, ddof=1) / np.sqrt(len(cases)))

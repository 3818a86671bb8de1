"""The figures of a sweep: scores against settings, and ROC curves."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roadfuse.experiments.report.drawing import COLOURS, measured_grid
from roadfuse.experiments.results.roc import FALSE_RATES
from roadfuse.experiments.studies.statistics import Row, mean_and_margin

_SCORES = {
    "label_error_pct": "Label error (%)",
    "coverage_90": "Coverage of 90% intervals",
}
_MOST_LINES = 14
_MARKERS = "osD^vP"


def scores_against(rows: Sequence[Row], swept: Sequence[str]) -> Figure:
    """A row of panels for each key, with a line for each choice of the others if they are few."""
    scores = ({"rmse": "RMSE"} if "rmse" in rows[0] else {"mape_pct": "Density MAPE (%)"}) | _SCORES
    figure, axes = measured_grid(len(swept), len(scores), 3.0 * len(swept), 12)
    for at, key in enumerate(swept):
        others = [other for other in swept if other != key]
        lines = defaultdict(list)
        for row in rows:
            lines[", ".join(f"{other.rpartition('.')[2]} {row[other]}" for other in others)].append(row)
        if len(lines) > _MOST_LINES:
            lines = defaultdict(list, {"mean over the other settings": list(rows)})
        panels = axes[at * len(scores) : (at + 1) * len(scores)]
        for panel, (score, label) in zip(panels, scores.items(), strict=True):
            _lines(panel, lines, key, score)
            panel.set(xlabel=key, ylabel=label)
        if others:
            panels[-1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=7)
    return figure


def _look(line: int, dashes: str) -> dict[str, Any]:
    return {"color": COLOURS[line % len(COLOURS)], "marker": _MARKERS[line % len(_MARKERS)], "linestyle": dashes}


def _lines(axes: Axes, lines: dict[str, list[Row]], key: str, score: str) -> None:
    values: list[Any] = list(dict.fromkeys(row[key] for line in lines.values() for row in line))
    numeric = all(type(value) in (int, float) for value in values)
    values = sorted(values) if numeric else values
    for i, (label, line) in enumerate(lines.items()):
        points = [mean_and_margin(_by_seeds([row for row in line if row[key] == value], score)) for value in values]
        mean, margin = np.array(points, float).T
        x = values if numeric else np.arange(len(values)) + 0.5 * (i - (len(lines) - 1) / 2) / len(lines)
        look = _look(i, "-" if numeric else "")
        axes.errorbar(x, mean, np.nan_to_num(margin), markersize=4, capsize=2, label=label[:60], **look)
    if numeric and values[0] > 0 and values[-1] / values[0] >= 16:
        axes.set_xscale("log")
        axes.minorticks_off()
        axes.xaxis.set_major_formatter("{x:g}")
    if not numeric or len(values) <= 8:
        labels = [str(value)[:24] for value in values]
        rotation = 30 if len("".join(labels)) > 36 else 0
        axes.set_xticks(values if numeric else range(len(values)), labels, rotation=rotation)


def _by_seeds(rows: Sequence[Row], score: str) -> dict[tuple[int, int], float]:
    """The score for each pair of seeds, as a mean over the rows' other settings."""
    schema = pa.schema({"world_seed": pa.int64(), "seed": pa.int64(), score: pa.float64()})
    means = (
        pa.Table.from_pylist(rows, schema)
        .drop_null()
        .group_by(["world_seed", "seed"], use_threads=False)
        .aggregate([(score, "mean")])
    )
    return {(row["world_seed"], row["seed"]): row[f"{score}_mean"] for row in means.to_pylist()}


def roc_curves(rows: Sequence[Row]) -> Figure | None:
    """Each group's mean curve, with a dot at the threshold that it ran with."""
    groups = defaultdict(list)
    for row in rows:
        if row.get("roc_false"):
            groups[row["group"]].append(row)
    if not groups:
        return None
    figure, axes = measured_grid(1, 2, 4)
    for i, (name, runs) in enumerate(itertools.islice(groups.items(), 2 * _MOST_LINES)):
        true_rates = np.mean([np.interp(FALSE_RATES, run["roc_false"], run["roc_true"]) for run in runs], axis=0)
        tp, fp, tn, fn = (sum(run[count] for run in runs) for count in ("tp", "fp", "tn", "fn"))
        look = _look(i, ("-", "--", ":", "-.")[i // len(COLOURS)])
        for panel in axes:
            panel.plot(100 * FALSE_RATES, 100 * true_rates, linewidth=1, markevery=[], **look)
            dot = [100 * fp / (fp + tn)], [100 * tp / (tp + fn)]
            panel.plot(*dot, markersize=5, label=name[:60], **look)
    for panel, title, right in zip(axes, ("ROC curves", "The same, enlarged"), (100, 12), strict=True):
        panel.set(title=title, xlabel="Healthy reports rejected (%)", ylabel="Faulty reports rejected (%)")
        panel.set(xlim=(-right / 50, right), ylim=(0, 101))
    axes[1].legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=7)
    return figure

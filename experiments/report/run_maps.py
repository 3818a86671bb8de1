"""The time-space figures of one run."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roadfuse.experiments.report import drawing
from roadfuse.experiments.report.drawing import Clock, dot_size, frame, grid, paint, top
from roadfuse.experiments.storage.parquet import Maps, column, read_maps, sample_rows
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, SPEED

_LOOKS = {
    DENSITY: ("Density", "veh/km", drawing.DENSITY_COLOURS),
    SPEED: ("Speed", "m/s", drawing.SPEED_COLOURS),
}


@dataclass(frozen=True)
class RunData:
    estimate: Maps  # with the forecast, if there is one, after `forecast_s`
    truth: Maps | None
    reports: pa.Table
    share: float  # of all the reports
    clock: Clock
    forecast_s: float | None
    hindsight: bool

    def probes(self) -> Array:
        return np.asarray(column(self.reports, "kind") == "probe")

    def speed_reports(self) -> Array:
        """The probes' or, if there are none, the loops' reports."""
        return self.probes() if self.probes().any() else np.ones(len(self.reports), bool)


def read_run(folder: Path, clock: Clock, simulated: bool, forecast_s: float | None, hindsight: bool) -> RunData:
    names = ["hindsight" if hindsight else "estimate", *["forecast"] * bool(forecast_s)]
    estimate = read_maps([folder / f"{name}.parquet" for name in names])
    truth = read_maps([folder / "truth.parquet"]) if simulated else None
    return RunData(estimate, truth, *sample_rows(folder / "decisions.parquet"), clock, forecast_s, hindsight)


def dots(axes: Axes, reports: pa.Table, chosen: Array, **look: Any) -> None:
    time_s, km = column(reports, "time_s")[chosen], column(reports, "position_m")[chosen] / 1000
    axes.scatter(time_s, km, **{"s": dot_size(len(reports)), "linewidths": 0, "rasterized": True, **look})


def _verdicts(axes: Axes, run: RunData, chosen: Array) -> None:
    accepted = column(run.reports, "accepted")
    dots(axes, run.reports, chosen & accepted, color="#bbbbbb", label="accepted")
    size = 1.6 * dot_size(len(run.reports))
    dots(
        axes,
        run.reports,
        chosen & ~accepted,
        color=drawing.VERMILION,
        marker="x",
        s=size,
        linewidths=0.6,
        label="rejected",
    )
    legend = axes.legend(
        loc="lower right", bbox_to_anchor=(1, 0.98), ncols=2, handletextpad=0, columnspacing=0.5, borderpad=0
    )
    for handle in legend.legend_handles:
        handle.set_sizes([20])  # type: ignore[union-attr]


def _mark_forecast(axes: Axes, run: RunData) -> None:
    if run.forecast_s:
        axes.axvline(run.forecast_s, color="black", linestyle="--", linewidth=1)


def overview(run: RunData) -> Figure:
    """Truth, estimate and rejected reports. Recorded data has no truth, and is shown by its speed."""
    name = DENSITY if run.truth else SPEED
    word, unit, colours = _LOOKS[name]
    shown = [("True", run.truth)] * bool(run.truth) + [("Estimated", run.estimate)]
    figure, axes = grid(1, len(shown) + 1, 3.7, sharey=True)
    high = top(*(maps[name] for _, maps in shown if maps))
    for panel, (title, maps) in zip(axes, shown, strict=False):
        assert maps
        image = paint(panel, maps, maps[name], colours, 0, high)
        frame(panel, maps, run.clock, f"{title} {word.lower()}" + ", with hindsight" * run.hindsight, 5)
        _mark_forecast(panel, run)
    figure.colorbar(image, ax=axes[-2], label=f"{word} ({unit})", pad=0.02)
    _verdicts(axes[-1], run, run.speed_reports())
    frame(axes[-1], run.estimate, run.clock, "Reports", 5)
    return figure


def quantity_maps(run: RunData, name: str) -> Figure:
    (word, unit, colours), estimate = _LOOKS[name], run.estimate
    width = estimate[f"{name}_p95"] - estimate[f"{name}_p05"]
    high = top(estimate[name], *([run.truth[name]] if run.truth else []))
    panels: list[tuple[Any, ...]] = [
        ("Estimate" + ", with hindsight" * run.hindsight, estimate[name], colours, 0.0, high)
    ]
    if run.truth:
        error = estimate[name] - run.truth[name]
        panels.insert(0, ("Truth", run.truth[name], colours, 0, high))
        panels.append(("Error: estimate minus truth", error, drawing.ERROR_COLOURS, -top(error), top(error)))
    panels.append(("Uncertainty: width of the 90% interval", width, drawing.SPREAD_COLOURS, 0, top(width)))
    figure, axes = grid(len(panels) // 2, 2, 1 + 1.35 * len(panels), sharex=True, sharey=True)
    for panel, (title, *look) in zip(axes, panels, strict=True):
        figure.colorbar(paint(panel, estimate, *look), ax=panel, label=f"{word} ({unit})", pad=0.02)
        frame(panel, estimate, run.clock, title)
        _mark_forecast(panel, run)
    return figure


def speeds(axes: Axes, reports: pa.Table, chosen: Array, high: float) -> Any:
    dots(axes, reports, chosen, c=column(reports, "value")[chosen], cmap=drawing.SPEED_COLOURS, vmin=0, vmax=high)
    return axes.collections[-1]


def report_maps(run: RunData) -> Figure:
    """Only the panels that have something to show."""
    reported = run.speed_reports() & (column(run.reports, "quantity") == SPEED)
    kinds = {"Speeds as reported": reported, "Probes": run.probes(), "Loops": ~run.probes()}
    kinds = {title: chosen for title, chosen in kinds.items() if chosen.any()} or {"No reports": reported}
    figure, axes = grid(1, len(kinds), 3.7, sharey=True)
    for panel, (title, chosen) in zip(axes, kinds.items(), strict=True):
        if chosen is reported:
            image = speeds(panel, run.reports, chosen, 1.2 * top(run.estimate[SPEED]))
            figure.colorbar(image, ax=panel, label="Reported speed (m/s)", pad=0.02)
        else:
            _verdicts(panel, run, chosen)
        frame(panel, run.estimate, run.clock, title, 5)
    return figure


def paper_figure(folder: Path) -> Figure:
    """The paper's three panels."""
    truth, (reports, _) = read_maps([folder / "truth.parquet"]), sample_rows(folder / "reports.parquet")
    probe = column(reports, "kind") == "probe"
    figure, axes = grid(1, 3, 3.9, sharey=True)
    image = paint(axes[0], truth, truth[DENSITY], drawing.DENSITY_COLOURS, 0, top(truth[DENSITY]))
    figure.colorbar(image, ax=axes[0], label="Density (veh/km)", pad=0.02)
    loops = np.unique(column(reports, "position_m")[~probe]) / 1000
    axes[0].plot(
        np.full(len(loops), truth.time_edges[0]), loops, ">", color=drawing.BLUE, markersize=3.5, clip_on=False
    )
    for panel, chosen in zip(axes[1:], (probe, probe & ~column(reports, "faulty")), strict=True):
        image = speeds(panel, reports, chosen, 1.2 * top(truth[SPEED]))
    figure.colorbar(image, ax=axes[2], label="Reported speed (m/s)", pad=0.02)
    titles = ("True density, and the loops (triangles)", "All speed reports", "The healthy reports")
    for panel, title in zip(axes, titles, strict=True):
        frame(panel, truth, Clock(), title, 5)
    return figure

"""The time-space figures of one run."""

from typing import Any

import numpy as np
import pyarrow as pa
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from roadfuse.experiments.report import drawing
from roadfuse.experiments.report.drawing import colour_bar, dot_size, frame, grid, paint, top
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.storage.parquet import column
from roadfuse.experiments.units import Unit
from roadfuse.fusion.filter.intake import CONTESTED
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, SPEED

_MOST_BOXES = 200
_LOOKS = {
    DENSITY: ("Density", drawing.DENSITY_COLOURS),
    SPEED: ("Speed", drawing.SPEED_COLOURS),
}


def dots(axes: Axes, reports: pa.Table, chosen: Array, **look: Any) -> None:
    time_s, position_m = column(reports, "time_s")[chosen], column(reports, "position_m")[chosen]
    axes.scatter(time_s, position_m, **{"s": dot_size(len(reports)), "linewidths": 0, "rasterized": True, **look})


def _verdicts(axes: Axes, run: RunData, chosen: Array) -> None:
    accepted = column(run.reports, "accepted")
    dots(axes, run.reports, chosen & accepted, color="#bbbbbb", label="accepted")
    if (contested := chosen & (column(run.reports, "reason") == CONTESTED)).any():
        dots(axes, run.reports, contested, color=drawing.BLUE, marker="s", label=CONTESTED)
    crosses = {"marker": "x", "s": 1.6 * dot_size(len(run.reports)), "linewidths": 0.6}
    dots(axes, run.reports, chosen & ~accepted & ~contested, color=drawing.VERMILION, label="rejected", **crosses)
    legend = drawing.legend_above(axes, 3, 0.98, fontsize=7.5, handletextpad=0, columnspacing=0.2)
    for handle in legend.legend_handles:
        handle.set_sizes([20])


def _mark(axes: Axes, run: RunData) -> None:
    """Box each contest, and draw a line where the forecast starts."""
    for row in run.contests[:_MOST_BOXES]:
        corner, size = (row["start_s"], row["from_m"]), (row["end_s"] - row["start_s"], row["to_m"] - row["from_m"])
        for colour, style in (("white", "-"), ("black", "--")):
            axes.add_patch(Rectangle(corner, *size, fill=False, edgecolor=colour, linestyle=style, linewidth=1.2))
    if run.forecast_s:
        axes.axvline(run.forecast_s, color="black", linestyle="--", linewidth=1)


def _titled(run: RunData, title: str) -> str:
    return f"{title}, with hindsight" if run.hindsight else title


def overview(run: RunData) -> Figure:
    """Truth, estimate and rejected reports. Recorded data has no truth, and is shown by its speed."""
    name = DENSITY if run.truth else SPEED
    (word, colours), unit = _LOOKS[name], run.units.of(name)
    shown = [("True", run.truth), ("Estimated", run.estimate)] if run.truth else [("Estimated", run.estimate)]
    figure, axes = grid(1, len(shown) + 1, 3.7, maps=True, bars=[len(shown) - 1])
    high = top(*(maps[name] for _, maps in shown)) / unit.size
    for panel, (title, maps) in zip(axes, shown, strict=False):
        image = paint(panel, maps, maps[name] / unit.size, colours, 0, high)
        frame(panel, maps, run.clock, run.units, _titled(run, f"{title} {word.lower()}"), 5)
        _mark(panel, run)
    colour_bar(axes[-2], image, f"{word} ({unit.label})")
    _verdicts(axes[-1], run, run.speed_reports())
    frame(axes[-1], run.estimate, run.clock, run.units, "Reports", 5)
    return figure


def quantity_maps(run: RunData, name: str) -> Figure:
    (word, colours), unit = _LOOKS[name], run.units.of(name)
    estimate, low, high = (run.estimate[name + end] / unit.size for end in ("", "_p05", "_p95"))
    true = run.truth[name] / unit.size if run.truth else estimate
    most = top(estimate, true)
    panels: list[tuple[Any, ...]] = [(_titled(run, "Estimate"), estimate, colours, 0.0, most)]
    if run.truth:
        error = estimate - true
        panels.insert(0, ("Truth", true, colours, 0, most))
        panels.append(("Error: estimate minus truth", error, drawing.ERROR_COLOURS, -top(error), top(error)))
    panels.append(("Uncertainty: width of the 90% interval", high - low, drawing.SPREAD_COLOURS, 0, top(high - low)))
    figure, axes = grid(len(panels) // 2, 2, 1 + 1.35 * len(panels), maps=True, bars=[0, 1])
    for panel, (title, *look) in zip(axes, panels, strict=True):
        colour_bar(panel, paint(panel, run.estimate, *look), f"{word} ({unit.label})")
        frame(panel, run.estimate, run.clock, run.units, title)
        _mark(panel, run)
    return figure


def _speeds(axes: Axes, reports: pa.Table, chosen: Array, high: float, unit: Unit) -> Any:
    values = column(reports, "value")[chosen] / unit.size
    dots(axes, reports, chosen, c=values, cmap=drawing.SPEED_COLOURS, vmin=0, vmax=high / unit.size)
    return axes.collections[-1]


def report_maps(run: RunData) -> Figure:
    """The reported speeds, and the verdicts on probes and on loops. Empty panels are left out."""
    reported = run.speed_reports() & (column(run.reports, "quantity") == SPEED)
    kinds = {"Speeds as reported": reported, "Probes": run.probes(), "Loops": ~run.probes()}
    kinds = {title: chosen for title, chosen in kinds.items() if chosen.any()} or {"No reports": reported}
    figure, axes = grid(1, len(kinds), 3.7, maps=True, bars=[0] if next(iter(kinds.values())) is reported else [])
    for panel, (title, chosen) in zip(axes, kinds.items(), strict=True):
        if chosen is reported:
            image = _speeds(panel, run.reports, chosen, 1.2 * top(run.estimate[SPEED]), run.units.speed)
            colour_bar(panel, image, f"Reported speed ({run.units.speed.label})")
        else:
            _verdicts(panel, run, chosen)
        frame(panel, run.estimate, run.clock, run.units, title, 5)
    return figure


def paper_figure(run: RunData) -> Figure | None:
    """The paper's three panels. A network has no single axis of positions to draw them on."""
    truth, reports, units = run.maps("truth"), run.sample("reports"), run.units
    if "road" in reports.column_names:
        return None
    probe, density = column(reports, "kind") == "probe", truth[DENSITY] / units.density.size
    figure, axes = grid(1, 3, 3.9, maps=True, bars=[0, 2])
    image = paint(axes[0], truth, density, drawing.DENSITY_COLOURS, 0, top(density))
    colour_bar(axes[0], image, f"Density ({units.density.label})")
    loops = np.unique(column(reports, "position_m")[~probe])
    axes[0].plot(
        np.full(len(loops), truth.time_edges[0]), loops, ">", color=drawing.BLUE, markersize=3.5, clip_on=False
    )
    for panel, chosen in zip(axes[1:], (probe, probe & ~column(reports, "faulty")), strict=True):
        image = _speeds(panel, reports, chosen, 1.2 * top(truth[SPEED]), units.speed)
    colour_bar(axes[2], image, f"Reported speed ({units.speed.label})")
    titles = ("True density, and the loops (triangles)", "All speed reports", "The healthy reports")
    for panel, title in zip(axes, titles, strict=True):
        frame(panel, truth, run.clock, units, title, 5)
    return figure

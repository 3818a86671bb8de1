"""What all figures share: colours, axes with units and clock times, and saving."""

import io
import itertools
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from roadfuse.experiments.storage.parquet import Maps
from roadfuse.experiments.units import Clock, Units
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.text.times import DAY_S, time_zone

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#777777",
)  # fmt: skip
DENSITY_COLOURS, SPEED_COLOURS, ERROR_COLOURS, SPREAD_COLOURS = "magma_r", "viridis", "RdBu_r", "Purples"
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names may hold dollar signs
    "pdf.compression": 2,
}


_MARGINS = 0.72, 0.25, 0.62, 0.34  # left, right, bottom and top, in inches
_GAP, _LABELLED_GAP, _BAR_GAP, _ROW_GAP = 0.5, 0.85, 1.05, 0.58


def grid(
    rows: int, columns: int, height: float, width: float = 11.0, maps: bool = False, bars: Collection[int] = ()
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, with fixed margins, since fitting them to the text would draw it all twice. Panels of
    `maps` share their labels, and there is room for a colour bar after the columns in `bars`.
    """
    left, right, bottom, top = _MARGINS
    gaps = [_BAR_GAP if column in bars else _GAP if maps else _LABELLED_GAP for column in range(columns)]
    gaps[-1] = _BAR_GAP - 0.15 if columns - 1 in bars else right
    wide, high = (width - left - sum(gaps)) / columns, (height - top - bottom - (rows - 1) * _ROW_GAP) / rows
    figure, panels = Figure(figsize=(width, height)), []
    for row, column in itertools.product(range(rows), range(columns)):
        x, y = left + column * wide + sum(gaps[:column]), bottom + (rows - 1 - row) * (high + _ROW_GAP)
        panels.append(axes := figure.add_axes((x / width, y / height, wide / width, high / height)))
        axes.xaxis.set_label_coords(0.5, -0.3 / high)
        axes.yaxis.set_label_coords(-0.47 / wide, 0.5)
        axes.xaxis.label.set_visible(row == rows - 1)
        axes.yaxis.label.set_visible(not (maps and column))
        axes.tick_params(labelleft=not (maps and column))
    return figure, panels


def measured_grid(rows: int, columns: int, height: float, width: float = 11.0) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, with margins that fit labels and legends of any length."""
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def colour_bar(panel: Axes, image: Any, label: str) -> None:
    place, figure = panel.get_position(), panel.get_figure(root=True)
    assert figure
    inch = 1 / figure.get_figwidth()
    bar = figure.add_axes((place.x1 + 0.07 * inch, place.y0, 0.12 * inch, place.height))
    figure.colorbar(image, cax=bar, label=label, ticks=MaxNLocator(5))
    bar.yaxis.set_label_coords(4.6, 0.5)


def legend_above(axes: Axes, columns: int, height: float = 0.97, **look: Any) -> Any:
    """A legend in one row, level with the panel's title."""
    return axes.legend(loc="lower right", bbox_to_anchor=(1, height), ncols=columns, borderpad=0, **look)


def rendered(figure: Figure) -> tuple[bytes, bytes]:
    """The figure as PNG and as PDF."""
    png, pdf = io.BytesIO(), io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(png, format="png", dpi=120, pil_kwargs={"compress_level": 2})
        figure.set_layout_engine(None)  # laid out once is enough
        figure.savefig(pdf, format="pdf", dpi=150)
    return png.getvalue(), pdf.getvalue()


def label_time(axes: Axes, clock: Clock, first_s: float, last_s: float, ticks: int = 7) -> None:
    zone, span = time_zone(clock.zone or "UTC"), last_s - first_s
    first, last = (dates.num2date(seconds / DAY_S, zone) for seconds in (first_s, last_s))
    days = np.asarray(dates.AutoDateLocator(zone, minticks=2, maxticks=ticks).tick_values(first, last))
    of_day = "%H:%M" if np.allclose(days * 1440, np.round(days * 1440), rtol=0, atol=1e-3) else "%H:%M:%S"
    form = of_day if span <= DAY_S else f"%d %b {of_day}" if clock.dated else f"day %j {of_day}"
    form = form.removesuffix(f" {of_day}") if len(days) > 1 and days[1] - days[0] > 0.9 else form
    axes.set_xticks(days * DAY_S, dates.DateFormatter(form, zone).format_ticks(list(days)))
    day = f" on {clock.moment(first_s + span / 2):%d %b %Y}" if clock.dated and span <= DAY_S else ""
    axes.set(xlim=(first_s, last_s), xlabel=f"Time{day}" + (f" ({clock.zone})" if clock.zone else ""))


def frame(axes: Axes, maps: Maps, clock: Clock, units: Units, title: str, ticks: int = 7) -> None:
    """Time across, and the road upwards in the direction of travel. Positions are drawn in metres."""
    label_time(axes, clock, maps.time_edges[0], maps.time_edges[-1], ticks if np.ptp(maps.time_edges) <= DAY_S else 3)
    marks = MaxNLocator(6).tick_values(*sorted(maps.edges_m[[0, -1]] / units.length.size))
    axes.set_yticks(np.multiply(marks, units.length.size), [f"{mark:.6g}" for mark in marks])
    axes.set(ylim=maps.edges_m[[0, -1]], title=title, ylabel=f"Position ({units.length.label}), travel upwards")


def paint(axes: Axes, maps: Maps, values: Array, colours: str, low: float, high: float) -> Any:
    order = 1 if maps.edges_m[-1] > maps.edges_m[0] else -1
    rising = maps.time_edges, maps.edges_m[::order], values.T[::order]
    return axes.pcolorfast(*rising, cmap=colours, vmin=low, vmax=high if high > low else low + 1)


def top(*values: Array) -> float:
    """The end of a colour scale, which a few extremes do not set."""
    return max(float(np.quantile(np.abs(each), 0.998)) for each in values)


def dot_size(count: int) -> float:
    return float(np.clip(30_000 / max(count, 1), 0.6, 9))

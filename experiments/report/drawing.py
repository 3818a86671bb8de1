"""What all figures share: colours, axes with units and clock times, and saving."""

import base64
import io
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roadfuse.experiments.storage.folder import Folder
from roadfuse.experiments.storage.parquet import Maps
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.text.times import DAY_S, time_zone

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY = COLOURS = (
    "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7", "#56B4E9", "#777777",
)  # fmt: skip
DENSITY_COLOURS, SPEED_COLOURS, ERROR_COLOURS, SPREAD_COLOURS = "magma_r", "viridis", "RdBu_r", "Purples"
STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "text.parse_math": False,  # users' names may hold dollar signs
    "pdf.fonttype": 42,
}


@dataclass(frozen=True)
class Drawn:
    name: str
    caption: str
    png: str  # base64


def grid(rows: int, columns: int, height: float, width: float = 11.0, **sharing: Any) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())


def save(figure: Figure, folder: Folder, name: str, caption: str) -> Drawn:
    """As `figures/NAME.png` and `.pdf`."""
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(png, format="png", dpi=120, pil_kwargs={"compress_level": 3})
        figure.set_layout_engine(None)  # laid out once is enough
        with folder.writing(f"figures/{name}.pdf") as file:
            figure.savefig(file, format="pdf", dpi=150)
    folder.write(f"figures/{name}.png", png.getvalue())
    return Drawn(name, caption, base64.b64encode(png.getvalue()).decode())


@dataclass(frozen=True)
class Clock:
    """Seconds as the time of day. `dated` seconds count from 1970, and are shown in `zone`."""

    dated: bool = False
    zone: str | None = None

    def label(self, axes: Axes, first_s: float, last_s: float, ticks: int = 7, named: bool = True) -> None:
        zone, span = time_zone(self.zone or "UTC"), last_s - first_s
        first, last = (dates.num2date(seconds / DAY_S, zone) for seconds in (first_s, last_s))
        locator = dates.AutoDateLocator(zone, minticks=2, maxticks=ticks)
        days = np.asarray(locator.tick_values(first, last))
        of_day = "%H:%M" if np.allclose(days * 1440, np.round(days * 1440), rtol=0, atol=1e-3) else "%H:%M:%S"
        form = of_day if span <= DAY_S else f"%d %b\n{of_day}" if self.dated else f"day %j\n{of_day}"
        axes.set_xticks(days * DAY_S, dates.DateFormatter(form, zone).format_ticks(list(days)))
        axes.set_xlim(first_s, last_s)
        if named:
            day = f" on {first:%d %b %Y}" if self.dated and span <= DAY_S else ""
            axes.set_xlabel(f"Time (h:min){day}" + (f"\n{self.zone}" if self.zone else ""))


def frame(axes: Axes, maps: Maps, clock: Clock, title: str, ticks: int = 7) -> None:
    """Time across, and the road upwards in the direction of travel."""
    place = axes.get_subplotspec()
    clock.label(axes, maps.time_edges[0], maps.time_edges[-1], ticks, named=place is None or place.is_last_row())
    axes.set(ylim=(maps.edges_km[0], maps.edges_km[-1]), title=title)
    if place is None or place.is_first_col():
        axes.set_ylabel("Position (km), travel upwards")


def paint(axes: Axes, maps: Maps, values: Array, colours: str, low: float, high: float) -> Any:
    return axes.pcolorfast(*_rising(maps, values), cmap=colours, vmin=low, vmax=high if high > low else low + 1)


def _rising(maps: Maps, values: Array) -> tuple[Array, Array, Array]:
    order = 1 if maps.edges_km[-1] > maps.edges_km[0] else -1
    return maps.time_edges, maps.edges_km[::order], values.T[::order]


def top(*values: Array) -> float:
    """The end of a colour scale, which a few extremes do not set."""
    return max(float(np.quantile(np.abs(each), 0.998)) for each in values)


def dot_size(count: int) -> float:
    return float(np.clip(30_000 / max(count, 1), 0.6, 9))

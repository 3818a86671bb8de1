"""The picture of a network."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from roadfuse.experiments.report import drawing, network_page
from roadfuse.experiments.report.page_tables import time_of
from roadfuse.experiments.report.run_data import RunData
from roadfuse.fusion.traffic.model import SPEED

_APART = 0.003  # of the map's size, to the right of the travel, so that both directions show


def overview(run: RunData) -> Figure:
    times_s, speed, lines, unit = run.estimate.times_s, run.estimate[SPEED], network_page.segments(run), run.units.speed
    along, size_m = lines[:, 1] - lines[:, 0], np.ptp(lines, axis=(0, 1)).max()
    right = along[:, ::-1] * [1, -1] / np.maximum(np.hypot(*along.T), 1e-9)[:, None]
    lines = (lines + _APART * size_m * right[:, None]) / run.units.length.size
    at = network_page.worst_moment(run, speed)
    figure, (axes,) = drawing.grid(1, 1, 7, bars=[0])
    image = LineCollection(
        list(lines), array=speed[at] / unit.size, cmap=drawing.SPEED_COLOURS, linewidths=2.5, capstyle="round"
    )
    image.set_clim(0, drawing.top(speed) / unit.size)
    axes.add_collection(image)
    x, y = lines[[each.outs[0]["link"] for each in network_page.junctions(run)], 0].T
    axes.scatter(x, y, s=5, color="black", zorder=3, linewidths=0)
    title = f"Estimated speed at {time_of(run.summary, times_s[at])}, the most congested time. Dots are junctions."
    axes.set(title=title, xlabel=run.units.length.label, ylabel=run.units.length.label)
    axes.set_aspect("equal", "datalim")
    axes.autoscale()
    drawing.colour_bar(axes, image, f"Speed ({unit.label})")
    return figure

"""The figure of a system that is not a road."""

import numpy as np
import pyarrow.compute as pc
from matplotlib.figure import Figure

from roadfuse.experiments.report import drawing
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.storage.parquet import column

_SHOWN_UPDATES, _MOST_POINTS = 200, 2000


def states(run: RunData) -> Figure:
    """The first quantity over the last updates, at all sites and at site 0; and its error over the whole run."""
    estimate, truth = run.table("estimate"), run.table("truth")
    name, sites = estimate["quantity"][0].as_py(), int(column(estimate, "site").max()) + 1
    estimate, truth = (each.filter(pc.field("quantity") == name) for each in (estimate, truth))
    time_s, mean, low, high = (column(estimate, each).reshape(-1, sites) for each in ("time_s", "mean", "p05", "p95"))
    true, last = column(truth, "value").reshape(-1, sites), slice(-_SHOWN_UPDATES, None)
    figure, (first, second, third, fourth) = drawing.measured_grid(2, 2, 6.5)
    extent = time_s[last][0, 0], time_s[-1, 0] + 1e-9, -0.5, sites - 0.5
    most = drawing.top(np.nan_to_num(mean - true)[last]) or 1
    error = {"cmap": drawing.ERROR_COLOURS, "vmin": -most, "vmax": most}
    for panel, title, values, look in (
        (first, "Truth", true, {}),
        (second, "Estimate minus truth", mean - true, error),
    ):
        image = panel.imshow(values[last].T, origin="lower", aspect="auto", extent=extent, **look)  # type: ignore[arg-type]
        figure.colorbar(image, label=name)
        panel.set(title=title, xlabel="Time (s)", ylabel="Site")
    third.fill_between(time_s[last, 0], low[last, 0], high[last, 0], color=drawing.SKY, label="90% interval")
    third.plot(time_s[last, 0], true[last, 0], "k", linewidth=0.8, label="truth")
    third.set(title="Site 0", xlabel="Time (s)", ylabel=name)
    drawing.legend_above(third, 2)
    some = slice(None, None, 1 + len(true) // _MOST_POINTS)
    fourth.plot(time_s[some, 0], np.sqrt(np.square(mean - true).mean(axis=1))[some], color=drawing.BLUE, linewidth=0.8)
    fourth.set(title="Root mean square error over the sites", xlabel="Time (s)", ylabel=name, ylim=(0, None))
    return figure

"""The line and bar charts of one run."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roadfuse.experiments.report import drawing
from roadfuse.experiments.report.drawing import grid, label_time
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.results.scores import EMPTY_VEH_KM
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.traffic.model import DENSITY, SPEED

_BANDS = {"below 5": 5, "5 to 25": 20, "25 to 75": 50, "75 to 95": 20, "above 95": 5}


def history(run: RunData) -> Figure:
    figure, (first, second) = grid(1, 2, 3)
    maps, updates = run.estimate, run.sample("updates")
    if run.truth:
        true = run.truth[DENSITY]
        error = np.ma.masked_where(true <= EMPTY_VEH_KM, np.abs(maps[DENSITY] - true) / np.maximum(true, EMPTY_VEH_KM))
        first.plot(maps.times_s[1:], 100 * error.mean(axis=1)[1:], color=drawing.BLUE)
        first.set(title="Error in density", ylabel="Mean over links (%)")
    else:
        width = (maps[f"{SPEED}_p95"] - maps[f"{SPEED}_p05"]).mean(axis=1) / run.units.speed.size
        first.plot(maps.times_s, width, color=drawing.BLUE)
        first.set(title="Width of the 90% interval of speed", ylabel=f"Mean over links ({run.units.speed.label})")
    for name, label, colour in (("mean", "mean of the blocks", drawing.BLUE), ("min", "worst block", drawing.ORANGE)):
        second.plot(column(updates, "time_s"), column(updates, f"effective_size_{name}"), c=colour, lw=0.8, label=label)
    second.set(title="Effective sample size", ylabel="Particles")
    drawing.legend_above(second, 2)
    for panel in (first, second):
        label_time(panel, run.clock, maps.time_edges[0], maps.time_edges[-1])
        panel.set_ylim(bottom=0)
    return figure


def calibration(run: RunData) -> Figure:
    assert run.truth
    figure, (bands, tests) = grid(1, 2, 3.2)
    true = run.truth[DENSITY][1:]
    band = sum(true > run.estimate[f"{DENSITY}_p{level:02}"][1:] for level in (5, 25, 75, 95))
    counts = np.bincount(np.asarray(band)[true > EMPTY_VEH_KM], minlength=5)
    bands.bar(list(_BANDS), 100 * counts / max(counts.sum(), 1), color=drawing.SKY, label="found")
    bands.plot(list(_BANDS), list(_BANDS.values()), "k_", markersize=45, label="if calibrated")
    bands.set(title="Where the true density falls", xlabel="Percentile of the estimate", ylabel="Links and updates (%)")
    bands.legend(markerscale=0.4)
    _test_calibration(tests, run, run.summary["gates"]["probes"])
    return figure


def _test_calibration(axes: Axes, run: RunData, gate: str) -> None:
    """Of a statistic that is a fault probability, as it is if the gate rejects high ones, or else a p-value."""
    tested = run.probes() & np.isfinite(column(run.reports, "statistic"))
    statistic, faulty, accepted = (column(run.reports, name)[tested] for name in ("statistic", "faulty", "accepted"))
    if faulty.all() or statistic.min() < -1e-6 or statistic.max() > 1 + 1e-6:
        axes.set_axis_off()
        return
    rejects_high = gate in ("soft", "trust")
    if accepted.any() and not accepted.all():
        rejects_high = statistic[~accepted].mean() > statistic[accepted].mean()
    if rejects_high:
        bins = np.minimum((statistic * 10).astype(int), 9)
        points = [(statistic[bins == b].mean(), faulty[bins == b].mean()) for b in range(10) if (bins == b).sum() >= 10]
        axes.plot(*np.reshape(points, (-1, 2)).T, "o-", color=drawing.BLUE, label="found")
        axes.set(
            title="Are the fault probabilities right?", xlabel="Fault probability given", ylabel="Share that was faulty"
        )
    else:
        levels = np.geomspace(1e-3, 0.5, 30)
        rates = (statistic[~faulty, None] < levels).mean(axis=0)
        axes.plot(levels[rates > 0], rates[rates > 0], color=drawing.BLUE, label="found")
        axes.set(title="False alarms at each level", xlabel="Level alpha", ylabel="Share of healthy reports rejected")
        axes.set(xscale="log", yscale="log")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter("{x:g}")
        axes.minorticks_off()
    axes.plot([1e-3, 1], [1e-3, 1], "k--", linewidth=0.8, label="if calibrated")
    axes.legend()


def sensor_trust(run: RunData) -> Figure | None:
    sensors = run.sample("sensors")
    trust = column(sensors, "trust")
    kinds = {"Devices": "probe", "Loops": "loop"}
    rated = {title: (column(sensors, "kind") == kind) & np.isfinite(trust) for title, kind in kinds.items()}
    if not (rated := {title: chosen for title, chosen in rated.items() if chosen.any()}):
        return None
    figure, axes = grid(1, len(rated), 2.8)
    for panel, (title, chosen) in zip(axes, rated.items(), strict=True):
        if run.truth:
            faulty = column(sensors, "faulty_reports") > 0
            parts = [trust[chosen & ~faulty], trust[chosen & faulty]]
            panel.hist(parts, 20, range=(0, 1), color=[drawing.BLUE, drawing.ORANGE], label=["healthy", "faulty"])
            panel.legend(loc="upper center")
        else:
            panel.hist(trust[chosen], 20, range=(0, 1), color=drawing.BLUE)
        panel.set(title=title, xlabel="Trust after the last report (probability)", ylabel="Count")
    return figure


def travel_time(run: RunData) -> Figure:
    trips = run.sample("travel_time")
    time_s = column(trips, "time_s")
    low, mean, high = (column(trips, f"travel_time_s{end}") / 60 for end in ("_p05", "", "_p95"))
    figure, (axes,) = grid(1, 1, 3)
    axes.fill_between(time_s, low, high, color=drawing.SKY, alpha=0.4, linewidth=0, label="90% interval")
    axes.plot(time_s, mean, color=drawing.BLUE, label="estimate")
    if (closed := np.isinf(mean)).any():
        axes.axvspan(time_s[closed].min(), time_s.max(), color=drawing.VERMILION, alpha=0.2, label="road closed")
    longest = min(np.max(high[~closed], initial=1), 2.5 * np.max(mean[~closed], initial=1))
    axes.set(title="Travel time, by time of entry", ylabel="Minutes", ylim=(0, 1.05 * longest))
    axes.legend()
    label_time(axes, run.clock, run.estimate.time_edges[0], run.estimate.time_edges[-1])
    return figure

"""The figures of past days: the usual day, measured and simulated, and a run's departure from it."""

import itertools

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from roadfuse.experiments.report import drawing
from roadfuse.experiments.report.drawing import colour_bar, frame, grid, label_time, paint, top
from roadfuse.experiments.report.learned import KINDS
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.results.unusual import now_rows
from roadfuse.experiments.storage.parquet import Maps, column
from roadfuse.experiments.units import Clock
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S
from roadfuse.fusion.traffic.model import FLOW, SPEED
from roadfuse.fusion.traffic.network import by_road

_MOST_LABELS = 35
_END_M = 200.0  # drawn beyond the first station and the last


def _maps(ends_s: Array, position_m: Array) -> Maps:
    """The edges of a time-space map of stations. Each station is drawn as far as midway to the next."""
    beyond = _END_M * (-1 if position_m[-1] < position_m[0] else 1)
    edges = np.hstack([position_m[0] - beyond, (position_m[1:] + position_m[:-1]) / 2, position_m[-1] + beyond])
    period_s = ends_s[1] - ends_s[0] if len(ends_s) > 1 else 300.0
    return Maps({}, ends_s, np.append(ends_s[0] - period_s, ends_s), edges)


def usual_day(run: RunData) -> Figure:
    table = run.table("usual_day")
    table, kinds, unit = table.filter(table["sound"]), [fit["weekend"] for fit in run.summary["fits"]], run.units.speed
    starts_s = np.unique(column(table, "start_s"))
    shaped = {name: column(table, name).reshape(len(kinds), len(starts_s), -1) for name in table.column_names}
    places = 2 * _END_M * np.arange(shaped[SPEED].shape[2]) if "road" in shaped else shaped["position_m"][0, 0]
    maps, high = _maps(starts_s + DAY_S / len(starts_s), places), top(shaped[SPEED]) / unit.size
    figure, axes = grid(len(kinds), 2, 1 + 2.7 * len(kinds), maps=True, bars=[1])
    names = SPEED, f"simulated_{SPEED}"
    for row, weekend in enumerate(kinds):
        for panel, word, name in zip(axes[2 * row :], ("Measured", "Simulated"), names, strict=False):
            image = paint(panel, maps, shaped[name][row] / unit.size, drawing.SPEED_COLOURS, 0, high)
            frame(panel, maps, Clock(), run.units, f"{word} {KINDS[weekend]}")
            if "road" in shaped:
                _label_roads(panel, shaped["road"][0, 0], places)
        colour_bar(panel, image, f"Speed ({unit.label})")
    return figure


def _label_roads(panel: Axes, roads: Array, places: Array) -> None:
    """Name the roads on a map that stacks a network's stations. Only the longer roads have room for a name."""
    every = by_road(roads)
    named = [(name, own) for name, own in every if own.stop - own.start > len(roads) / _MOST_LABELS]
    panel.set_yticks([places[own].mean() for _, own in named], [name[:9] for name, _ in named], fontsize=6)
    panel.hlines([places[own.start] - _END_M for _, own in every[1:]], *panel.get_xlim(), color="white", linewidth=0.6)
    panel.set_ylabel("")


def usual_trips(run: RunData) -> Figure:
    """A row of panels for each kind of day: its travel time and, if the stations count, its mean flow."""
    trips, stations, fits = run.table("usual_trips"), run.table("usual_day"), run.summary["fits"]
    panels = [("Travel time", "Minutes", "travel_time_s")]
    if fits[0]["flows_met"] is not None:
        panels.append(("Mean flow at the stations", "veh/h", FLOW))
    figure, axes = grid(len(fits), len(panels), 1 + 2.3 * len(fits))
    for panel, (fit, (title, unit, name)) in zip(axes, itertools.product(fits, panels), strict=True):
        own, at_stations = (each.filter(column(each, "weekend") == fit["weekend"]) for each in (trips, stations))
        counting = np.isfinite(column(at_stations, FLOW)).reshape(len(own), -1).all(axis=0)
        for label, prefix, colour in (("measured", "", drawing.GREY), ("simulated", "simulated_", drawing.BLUE)):
            if name == FLOW:
                line = column(at_stations, prefix + name).reshape(len(own), -1)[:, counting].mean(axis=1)
            else:
                line = column(own, prefix + name) / 60
            panel.plot(column(own, "start_s"), line, color=colour, label=label)
        label_time(panel, Clock(), 0, DAY_S)
        panel.set(title=f"{title}, {KINDS[fit['weekend']]}", ylabel=unit, ylim=(0, None))
    axes[0].legend()
    return figure


def unusual(run: RunData) -> Figure | None:
    if not run.summary.get("against_usual") or run.summary.get("clocks_may_differ"):
        return None
    rows, unit = now_rows(run.folder), run.units.speed
    maps, usual = _maps(rows["time_s"][:, 0], rows["position_m"][0]), rows[f"usual_{SPEED}"] / unit.size
    apart = rows[SPEED] / unit.size - usual
    figure, axes = grid(1, 2, 3.7, maps=True, bars=[0, 1])
    looks = {
        "The usual speed": (usual, drawing.SPEED_COLOURS, 0, top(usual)),
        "Speed minus the usual: red is slower": (apart, "RdBu", -top(apart), top(apart)),
    }
    for panel, (title, look) in zip(axes, looks.items(), strict=True):
        colour_bar(panel, paint(panel, maps, *look), unit.label)
        frame(panel, maps, run.clock, run.units, title)
    return figure

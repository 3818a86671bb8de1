"""The readings of some files over time and road, as they were read and before any filter."""

from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.collections import LineCollection

from roadfuse.experiments.report import drawing
from roadfuse.experiments.storage.contents import READINGS
from roadfuse.experiments.storage.folder import TEMPLATES, claimed
from roadfuse.experiments.storage.parquet import Maps
from roadfuse.experiments.units import Clock, Unit, Units
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.inputs import Observed

_MOST_MARKS = 60_000
_LOOKS = {"speed": drawing.SPEED_COLOURS, "flow": "cividis", "density": drawing.DENSITY_COLOURS}


def write_picture(observed: Observed, units: Units, out: Path) -> Path:
    with claimed(out, TEMPLATES) as folder, matplotlib.rc_context(drawing.STYLE):
        folder.check([READINGS], overwrite=True)
        folder.write({READINGS: _drawn(observed, units)})
    return out / READINGS


def _marks(observed: Observed) -> dict[tuple[str, str], Array]:
    """The start, end, position and value of each reading, by title and quantity."""
    fixes, panels = observed.fixes, {}
    for name in _LOOKS:
        parts = [
            np.array([s.start_s, s.end_s, np.full(len(s.end_s), s.station.position_m), s.readings[name]])
            for s in observed.loops
            if name in s.readings and (name != "density" or "speed" not in s.readings)
        ]
        panels[f"Loops: {name}", name] = np.hstack([np.empty((4, 0)), *parts])
    some = slice(None, None, 1 + len(fixes) // _MOST_MARKS)
    panels["Fixes: speed", "speed"] = np.array(
        [each[some] for each in (fixes.time_s, fixes.time_s, fixes.position_m, fixes.speed_m_s)]
    )
    return {key: known for key, each in panels.items() if (known := each[:, np.isfinite(each[3])]).size}


def _drawn(observed: Observed, units: Units) -> bytes:
    panels, (first_s, last_s) = _marks(observed), observed.span_s()
    places = np.concatenate([each[2] for each in panels.values()] or [[0.0]])
    margin_m = 0.04 * np.ptp(places) + 10
    ends_m = np.array([places.min() - margin_m, places.max() + margin_m])[:: observed.direction]
    extent = Maps({}, np.empty(0), np.array([first_s, max(last_s, first_s + 60)]), ends_m)
    figure, axes = drawing.grid(1, max(len(panels), 1), 4.2, 13.0, maps=True, bars=range(len(panels)))
    for panel, ((title, name), (start_s, end_s, position_m, values)) in zip(axes, panels.items(), strict=False):
        unit: Unit = units.of(name)
        scale = {"cmap": _LOOKS[name], "clim": (0, drawing.top(values) / unit.size or 1)}
        if (end_s > start_s).any():
            lines = np.array([[start_s, position_m], [end_s, position_m]]).transpose(2, 0, 1)
            width = float(np.clip(170 / len(np.unique(position_m)), 1, 12))
            marks = panel.add_collection(
                LineCollection(list(lines), array=values / unit.size, linewidths=width, antialiased=False)
            )
        else:
            marks = panel.scatter(end_s, position_m, drawing.dot_size(len(values)), values / unit.size, linewidths=0)
        marks.set(**scale)
        drawing.frame(panel, extent, Clock.of_data(observed), units, title, 5)
        drawing.colour_bar(panel, marks, f"{name.capitalize()} ({unit.label})")
    return drawing.rendered(figure)[0]

"""Every figure by its name."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from roadfuse.experiments.report import learned_charts, network_map, run_charts, run_maps, study_charts, system_charts
from roadfuse.experiments.report.drawing import STYLE, grid, rendered
from roadfuse.experiments.report.run_data import Images, RunData
from roadfuse.experiments.storage import contents
from roadfuse.fusion.traffic.model import DENSITY, SPEED

_ONE_AT_A_TIME = threading.Lock()  # matplotlib's settings are the whole process's


def _good_runs(run: RunData) -> list[dict[str, Any]]:
    return [row for row in run.rows("results") if row["error"] is None]


def _scores(run: RunData) -> Figure | None:
    swept, good = run.summary["swept"], _good_runs(run)
    return study_charts.scores_against(good, swept) if swept and good else None


_MAKERS: dict[str, Callable[[RunData], Figure | None]] = {
    "overview": run_maps.overview,
    "density": functools.partial(run_maps.quantity_maps, name=DENSITY),
    "speed": functools.partial(run_maps.quantity_maps, name=SPEED),
    "reports": run_maps.report_maps,
    "history": run_charts.history,
    "sensors": run_charts.sensor_trust,
    "calibration": run_charts.calibration,
    "travel_time": run_charts.travel_time,
    "unusual": learned_charts.unusual,
    "usual_day": learned_charts.usual_day,
    "usual_trips": learned_charts.usual_trips,
    "paper": run_maps.paper_figure,
    "states": system_charts.states,
    "scores": _scores,
    "roc": lambda run: study_charts.roc_curves(_good_runs(run)),
}
# These have a road's positions along one axis, so a network has a map in place of the first and lacks the rest.
_ALONG_ONE_ROAD = ("overview", "density", "speed", "reports", "travel_time", "unusual")


def images(run: RunData, name: str) -> Images:
    maker = _MAKERS.get(name)
    if run.is_network and name in _ALONG_ONE_ROAD:
        maker = network_map.overview if name == "overview" else None
    with _ONE_AT_A_TIME, matplotlib.rc_context(STYLE):
        return rendered(figure) if maker and (figure := maker(run)) else None


def first_picture(run: RunData) -> bytes | None:
    drawn = (images(run, name) for name in contents.FIGURES[run.summary["kind"]])
    return next((each[0] for each in drawn if each), None)


def prepare() -> None:
    """Load the fonts and the two back ends."""
    with matplotlib.rc_context(STYLE):
        rendered(grid(1, 1, 2, 2)[0])

"""Every figure by its name."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from roadfuse.experiments.report import learned_charts, network_map, run_charts, run_maps, study_charts, system_charts
from roadfuse.experiments.report.drawing import STYLE, grid, rendered
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.storage import contents
from roadfuse.experiments.storage.parquet import StoredTable
from roadfuse.fusion.traffic.model import DENSITY, SPEED

Images = tuple[bytes, bytes] | None  # PNG and PDF, if there is anything to show
_ONE_AT_A_TIME = threading.Lock()  # matplotlib's settings are the whole process's


def _good_runs(run: RunData) -> list[dict[str, Any]]:
    return [row for row in StoredTable(run.folder / "results.parquet").read().to_pylist() if row["error"] is None]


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


_OF_NETWORKS = {name: _MAKERS[name] for name in ("history", "sensors", "calibration", "usual_day", "usual_trips")} | {
    "overview": network_map.overview
}


def images(run: RunData, name: str) -> Images:
    maker = (_OF_NETWORKS if run.summary.get("roads") else _MAKERS).get(name)
    with _ONE_AT_A_TIME, matplotlib.rc_context(STYLE):
        return rendered(figure) if maker and (figure := maker(run)) else None


def first_picture(run: RunData) -> bytes | None:
    drawn = (images(run, name) for name in contents.FIGURES[run.summary["kind"]])
    return next((each[0] for each in drawn if each), None)


def prepare() -> None:
    """Load the fonts and the two back ends."""
    with matplotlib.rc_context(STYLE):
        rendered(grid(1, 1, 2, 2)[0])

"""The names of what each kind of work leaves in its folder."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from roadfuse.experiments.storage import files
from roadfuse.fusion.errors import InputError

SUMMARY = "summary.json"
REPORT, PICTURE = "report.html", "picture.png"
RUN_TABLES = ("estimate", "decisions", "sensors", "updates")
SYSTEM_TABLES = ("estimate", "truth", "decisions", "updates")
LEARNED_TABLES = ("days", "station_health", "usual_day", "usual_trips", "recurring")
ALL_TABLES = (
    *RUN_TABLES,
    "bottlenecks",
    "measures",
    "runs",
    "truth",
    "hindsight",
    "uncorrected",
    "reference",
    "contests",
    "contest_devices",
    "sources",
    "forecast",
    "travel_time",
    "holdout",
    "results",
    "groups",
    "reports",
    "network",
    "ahead",
    "station_estimates",
    *LEARNED_TABLES,
)
_RUN_FIGURES = ("overview", "density", "speed", "reports", "history", "sensors")
FIGURES: dict[str, tuple[str, ...]] = {
    "simulation": (*_RUN_FIGURES, "calibration"),
    "recorded": (*_RUN_FIGURES, "travel_time", "unusual"),
    "learned": ("usual_day", "usual_trips"),
    "sweep": ("scores", "roc"),
    "reproduce": ("paper", "roc"),
    "each": (),
    "system": ("states",),
}
ROAD_TABLES, LEARNED_FILES = ("links", "demand", "splits"), ("capacity", "usual", "predictors")


def scenario_files(suffix: str = "", names: Iterable[str] = ROAD_TABLES) -> list[str]:
    """The TOML, and then the files with these names."""
    endings = {"predictors": "json"}
    return [f"scenario{suffix}.toml", *(f"{name}{suffix}.{endings.get(name, 'csv')}" for name in names)]


def page_name(kind: str) -> str:
    return "index.html" if kind == "each" else REPORT


def report_files(kind: str) -> list[str]:
    figures = [f"figures/{name}.{ending}" for name in FIGURES[kind] for ending in ("png", "pdf")]
    return [page_name(kind), *[PICTURE] * ("overview" in FIGURES[kind]), *figures]


def read_summary(folder: Path) -> dict[str, Any]:
    summary = files.read_json(folder / SUMMARY, "kind", "settings", "identity", "command", "scenario_files")
    if str(summary["kind"]) not in FIGURES or not isinstance(summary["scenario_files"], dict):
        raise InputError(f"{folder / SUMMARY}: not written by roadfuse. Check the folder.")
    return summary

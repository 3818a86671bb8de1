"""The names of what each kind of work leaves in its folder."""

import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from roadfuse.experiments.storage import files
from roadfuse.fusion.errors import InputError

SUMMARY = "summary.json"
REPORT, INDEX, PICTURE = "report.html", "index.html", "picture.png"
READINGS, SAMPLES = "readings.png", ("loops.csv", "probes.csv")
_LONGEST_TOML = 2**24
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
DAY_FILES = ("loops.csv", "probes.csv", "truth.csv")  # of a simulated day


def scenario_files(suffix: str = "", names: Iterable[str] = ROAD_TABLES) -> list[str]:
    """The TOML, and then the files with these names."""
    endings = {"predictors": "json"}
    return [f"scenario{suffix}.toml", *(f"{name}{suffix}.{endings.get(name, 'csv')}" for name in names)]


SCENARIO_NAMES = [name for suffix in ("", ".used") for name in scenario_files(suffix, ROAD_TABLES + LEARNED_FILES)]


def scenarios_in(folder: Path) -> list[set[str]]:
    """For each TOML file, its name and those of the folder's tables that it points to. It need not be valid TOML."""
    tables = [name for name in SCENARIO_NAMES if (folder / name).exists() and not name.endswith(".toml")]
    found = []
    for path in folder.iterdir():
        if path.suffix.lower() == ".toml" and path.is_file() and os.access(path, os.R_OK):
            with path.open("rb") as file:
                text = file.read(_LONGEST_TOML).replace(b"\0", b"").decode("latin-1")  # UTF-16 too
            found.append({path.name, *(name for name in tables if re.search(rf"""["'/\\]{name}["']""", text))})
    return found


def is_output(name: str, others: Collection[str]) -> bool:
    """Whether roadfuse could have written a file of this name, beside the `others`."""
    if name in SCENARIO_NAMES or name in (SUMMARY, REPORT, INDEX, PICTURE, READINGS, *SAMPLES, *DAY_FILES):
        return True
    if re.fullmatch(r"\w+\.csv", name):
        return name.replace(".csv", ".parquet") in others
    return bool(re.fullmatch(r"\w+\.parquet|figures/\w+\.(png|pdf)", name))


def page_name(kind: str) -> str:
    return INDEX if kind == "each" else REPORT


def report_files(kind: str) -> list[str]:
    figures = [f"figures/{name}.{ending}" for name in FIGURES[kind] for ending in ("png", "pdf")]
    return [page_name(kind), *[PICTURE] * ("overview" in FIGURES[kind]), *figures]


def result_files(kind: str, tables: Iterable[str], csv: bool) -> list[str]:
    """These tables, with their CSV copies if those are asked for, and the report."""
    endings = ("parquet", "csv") if csv else ("parquet",)
    return [f"{name}.{ending}" for name in tables for ending in endings] + report_files(kind)


def read_summary(folder: Path) -> dict[str, Any]:
    summary = files.read_json(folder / SUMMARY, "kind", "settings", "identity", "command", "scenario_files")
    if str(summary["kind"]) not in FIGURES or not isinstance(summary["scenario_files"], dict):
        raise InputError(f"{folder / SUMMARY}: not written by roadfuse. Check the folder.")
    return summary

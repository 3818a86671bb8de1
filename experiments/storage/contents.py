"""The names of what each kind of work leaves in its folder, and how to know those files where there is no manifest."""

import base64
import contextlib
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from roadfuse.experiments.storage import files
from roadfuse.experiments.storage.csv_copies import write_csv
from roadfuse.experiments.storage.parquet import StoredTable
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


def recognised(folder: Path) -> list[str]:
    """The results in a folder with no manifest, as format 1 left them, that are still as roadfuse wrote them."""
    try:
        summary = read_summary(folder)
    except InputError:
        return []
    found = [SUMMARY, *_recognised_report(folder, summary["kind"])]
    for name in (*scenario_files(), *scenario_files(".used")):
        if (folder / name).is_file() and files.digest(folder / name) == summary["scenario_files"].get(name):
            found.append(name)
    for name in ALL_TABLES:
        with contextlib.suppress(InputError):
            found.append(StoredTable(folder / f"{name}.parquet").path.name)
            if (folder / f"{name}.csv").is_file() and _is_csv_copy(folder / f"{name}.csv"):
                found.append(f"{name}.csv")
    return found


def _recognised_report(folder: Path, kind: str) -> list[str]:
    """The page holds each of its figures, which proves whose they are."""
    held = {name: (folder / name).read_bytes() for name in report_files(kind) if (folder / name).is_file()}
    if b": roadfuse report</title>" not in (page := held.get(REPORT, b"")):
        return []
    pngs = [name for name, content in held.items() if b"base64," + base64.b64encode(content) + b'"' in page]
    pdfs = [name for name, content in held.items() if name.replace(".pdf", ".png") in pngs and b"Matplotlib" in content]
    return list(dict.fromkeys([REPORT, *pngs, *pdfs]))


def _is_csv_copy(path: Path) -> bool:
    with tempfile.TemporaryDirectory() as scratch:
        with (again := Path(scratch) / "again").open("wb") as file:
            write_csv(path.with_suffix(".parquet"), file)
        return files.digest(again) == files.digest(path)

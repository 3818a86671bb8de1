"""The life of an output folder: results are made aside in `progress`, then moved into place with the summary last."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from roadfuse.experiments import files
from roadfuse.experiments.checkpoints import require_same
from roadfuse.experiments.scenario import Scenario, scenario_files, write_scenario
from roadfuse.fusion.errors import InputError

SUMMARY = "summary.json"
_TABLES = (
    "estimate",
    "truth",
    "decisions",
    "sensors",
    "updates",
    "forecast",
    "travel_time",
    "holdout",
    "results",
    "groups",
    "reports",
)
# What any command may leave in a folder, beside its scenario and its figures.
OUTPUTS = (
    SUMMARY,
    *(f"{name}.{kind}" for kind in ("parquet", "csv") for name in _TABLES),
    "report.html",
    "picture.png",
)
FIGURES = (
    "overview",
    "density",
    "speed",
    "reports",
    "history",
    "calibration",
    "sensors",
    "travel_time",
    "paper",
    "scores",
    "roc",
)


def scenario_suffix(scenario: Scenario, folder: Path) -> str:
    """The copy of the scenario takes another name where the user's own files stand in the same folder."""
    own = scenario.path is not None and scenario.path.resolve().parent == folder.resolve()
    taken = any((folder / name).exists() for name in scenario_files()) and not _is_copy(folder)
    return ".used" if own or taken else ""


def _is_copy(folder: Path) -> bool:
    """Whether the scenario there is one that an earlier run wrote, and that nobody has edited since."""
    try:
        written = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))["scenario_files"]
        return all(files.digest(folder / name) == written[name] for name in scenario_files())
    except (OSError, ValueError, KeyError, TypeError):
        return False


def publish(folder: Path, staging: Path, scenario: Scenario, summary: dict[str, Any]) -> None:
    """Replace whatever results the folder holds. While there is no summary, the folder counts as unfinished."""
    suffix = scenario_suffix(scenario, folder)
    write_scenario(scenario, staging, suffix)
    written = {name: files.digest(staging / name) for name in scenario_files(suffix)}
    files.write_json(staging / SUMMARY, summary | {"scenario_files": written})
    for name in (*OUTPUTS, *(f"figures/{name}.{kind}" for name in FIGURES for kind in ("png", "pdf"))):
        files.remove(folder / name)
    for path in sorted(staging.iterdir(), key=lambda path: path.name == SUMMARY):
        path.replace(folder / path.name)
    files.remove(folder / files.PROGRESS)


def begin(folder: Path, identity: dict[str, Any], resume: bool, overwrite: bool) -> bool:
    """Make ready for a command. Returns whether there is work to do, which there is not in a finished folder."""
    started, fix = folder / files.PROGRESS / "run.json", "Give the same again, or start afresh with --overwrite."
    if resume and not overwrite and (started.exists() or (folder / SUMMARY).exists()):
        stored = files.read_json(started if started.exists() else folder / SUMMARY)
        require_same(folder, stored["identity"], identity, fix)
        return started.exists()
    if not overwrite:
        files.refuse_existing(folder, [f"{files.PROGRESS}/run.json"], ", or --resume to go on with it")
        files.refuse_existing(folder, OUTPUTS)
    if started.exists():
        files.remove(folder / files.PROGRESS)
    elif any(not path.name.startswith(".") for path in (folder / files.PROGRESS).glob("*")):
        raise InputError(f"{folder / files.PROGRESS} is not roadfuse's. Move it, or choose another folder.")
    files.write_json(started, {"identity": identity})
    return True


@contextlib.contextmanager
def tidy_if_refused(folder: Path) -> Iterator[None]:
    """Work that is refused before it has saved anything leaves nothing behind that would block the next try."""
    try:
        yield
    except InputError:
        if [path.name for path in (folder / files.PROGRESS).iterdir()] == ["run.json"]:
            files.remove(folder / files.PROGRESS)
        raise

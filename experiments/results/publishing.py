"""Putting the results of a run or a study in a folder: whole, or not at all."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.system import System
from roadfuse.experiments.storage import contents, files
from roadfuse.experiments.storage.csv_copies import write_csv
from roadfuse.experiments.storage.folder import RESULTS, Folder, claimed
from roadfuse.experiments.storage.progress import Progress
from roadfuse.experiments.storage.shard_files import without_secrets

_ALWAYS_WRITTEN = {  # the result tables, and those of the scenario
    "recorded": (contents.RUN_TABLES, contents.ROAD_TABLES),
    "learned": (contents.LEARNED_TABLES, contents.ROAD_TABLES + contents.LEARNED_FILES),
}


@dataclass(frozen=True)
class Destination:
    folder: Path
    resume: bool = False
    overwrite: bool = False
    checkpoint_every: int | None = None
    command: Sequence[str] = ()  # the arguments that started it, for the report
    csv: bool = False  # a copy of each table
    checkpoint_to: str | None = None  # where shards write their own shares


@dataclass(frozen=True)
class Work:
    """What a run or a study will put in a folder. `do` writes the tables in `staging`, and returns the summary.

    `stored` is kept with unfinished work, for the run that resumes it.
    """

    kind: str
    scenario: Scenario | System | None
    identity: dict[str, Any]
    tables: Sequence[str]
    inputs: Sequence[Path]
    do: Callable[[Progress], dict[str, Any]]
    stored: dict[str, Any] | None = None


def complete(work: Work, to: Destination) -> dict[str, Any]:
    """Do what is left of the work, and put it in place of the folder's results. Returns the summary."""
    with claimed(to.folder, RESULTS, work.inputs) as folder:
        progress = Progress(folder.path)
        resumed = to.resume and not to.overwrite and progress.resumes(work.identity)
        if not resumed or progress.under_way:
            texts = work.scenario.texts() if work.scenario else {}
            if work.scenario and (suffix := _suffix(folder, work.kind, texts)):
                texts = work.scenario.texts(suffix)
            folder.check(
                [contents.SUMMARY, *texts, *contents.result_files(work.kind, work.tables, to.csv)],
                to.overwrite or resumed,
            )
            if not resumed:
                progress.begin({"identity": work.identity} | (work.stored or {}), to.overwrite)
            with progress.cleared_if_useless(resumed):
                progress.clear_staging()
                summary = work.do(progress) | {
                    "kind": work.kind,
                    "command": list(map(without_secrets, to.command)),
                    "identity": work.identity,
                }
            settings = work.scenario.settings.model_dump(mode="json") if work.scenario else {}
            _publish(folder, progress.staging, texts, summary | {"settings": settings})
            progress.clear()
        if to.csv:
            write_csv_copies(folder)
        return contents.read_summary(folder.path)


def require_room(to: Destination, kind: str, inputs: Sequence[Path]) -> None:
    """Refuse, before the files are read, a folder that `complete` would refuse whatever they hold."""
    tables, parts = _ALWAYS_WRITTEN[kind]
    with claimed(to.folder, RESULTS, inputs) as folder:
        progress = Progress(folder.path)
        if to.resume and progress.stored():
            return
        scenario = contents.scenario_files(_suffix(folder, kind, contents.scenario_files(names=parts)), parts)
        folder.check([contents.SUMMARY, *scenario, *contents.result_files(kind, tables, to.csv)], to.overwrite)
        progress.require_room(to.overwrite)


def _suffix(folder: Folder, kind: str, names: Collection[str]) -> str:
    """Where a scenario of the user's has these names, the new one takes others.

    But a learned road does not stand aside for an earlier result that was edited, which would then pass for it.
    """
    if all(map(folder.is_free, names)) or (kind == "learned" and set(names) & set(folder.written())):
        return ""
    return ".used"


def _publish(folder: Folder, staging: Path, scenario_texts: dict[str, str], summary: dict[str, Any]) -> None:
    for name, text in scenario_texts.items():
        (staging / name).write_bytes(text.encode(errors="replace"))
    digests = {name: files.digest(staging / name) for name in scenario_texts}
    files.write_json(staging / contents.SUMMARY, summary | {"scenario_files": digests})
    names = [*(path.name for path in staging.glob("*.parquet")), *scenario_texts, contents.SUMMARY]
    folder.publish({name: staging / name for name in names})


def write_csv_copies(folder: Folder) -> None:
    """One beside each result table."""
    copies = {
        name.replace(".parquet", ".csv"): folder.path / name for name in folder.written() if name.endswith(".parquet")
    }
    folder.check(copies, overwrite=True)
    for name, source in copies.items():
        with folder.writing(name) as file:
            write_csv(source, file)

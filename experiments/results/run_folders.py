"""The folder of one run among many. Its files are made where it runs, and travel to the output folder as bytes."""

import contextlib
from collections.abc import Iterable, Mapping
from pathlib import Path

from roadfuse.experiments.results.publishing import Destination
from roadfuse.experiments.storage import contents, files
from roadfuse.experiments.storage.folder import MANIFEST, RESULTS, Folder, claimed


def require_room_for_run(path: Path, kind: str, to: Destination, inputs: Iterable[Path]) -> None:
    """Refuse, before the run, a folder in which it would replace a user's file, or results if not asked to."""
    files.require_real_folder(path)
    results = contents.result_files(kind, contents.ALL_TABLES, to.csv)
    scenario = contents.scenario_files(names=contents.ROAD_TABLES + contents.LEARNED_FILES)
    with claimed(path, RESULTS, inputs) as folder:
        folder.check([contents.SUMMARY, *scenario, *results], to.overwrite or to.resume)


def files_in(path: Path) -> dict[str, bytes]:
    return {name: (path / name).read_bytes() for name in Folder(path, RESULTS, ()).written()}


def keep_files(path: Path, made: Mapping[str, bytes]) -> None:
    """In place of the results that the folder holds."""
    with claimed(path) as folder:
        folder.check(made, overwrite=True)
        folder.publish({})
        folder.write(made)


def remove_run(path: Path, inputs: Iterable[Path]) -> None:
    """Remove the results that roadfuse wrote there, and the folder too unless it holds something else."""
    if path.is_symlink() or not (path / MANIFEST).is_file():
        return
    with claimed(path, RESULTS, inputs) as folder:
        folder.publish({})
    with contextlib.suppress(OSError):
        (path / "figures").rmdir()
    if list(path.iterdir()) == [path / MANIFEST]:
        (path / MANIFEST).unlink()
        path.rmdir()

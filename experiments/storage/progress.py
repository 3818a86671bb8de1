"""Unfinished work in an output folder: starting it, going on with it, and clearing it away."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from roadfuse.experiments.storage import contents, files, old_formats
from roadfuse.experiments.storage.parquet import StoredTable
from roadfuse.experiments.storage.versions import require_same
from roadfuse.fusion.errors import ClusterError, InputError

_STARTED = "run.json"
_KEPT = r"run(-\d{6})?\.json|checkpoint-\d{9}\.arrow|[a-z_]+-\d{6}\.arrow"
_STAGED = "|".join([r".*\.parquet", *map(re.escape, [contents.SUMMARY, *contents.SCENARIO_NAMES])])
_RESUMABLE = (KeyboardInterrupt, ClusterError, MemoryError, OSError)


class Progress:
    """The `progress` folder. `identity` is all that the results depend on, and `staging` is where they are made.

    It is refused if a link, or a file of the user's, stands where roadfuse would write or remove one.
    """

    def __init__(self, folder: Path) -> None:
        self.folder, self.path, self.staging = folder, folder / "progress", folder / "progress" / "results"
        files.require_real_folder(self.path)
        files.require_real_folder(self.staging)
        for path in _named(self.path, _KEPT) + _named(self.staging, _STAGED):
            if not files.is_plain(path) or (path.suffix == ".parquet" and not _is_result_table(path)):
                raise _strangers(path)

    def stored(self) -> dict[str, Any] | None:
        """The `identity` and `format_version` of the work that is under way or else finished, if there is any."""
        if (self.path / _STARTED).exists():
            return files.read_json(self.path / _STARTED, "identity")
        return contents.read_summary(self.folder) if (self.folder / contents.SUMMARY).exists() else None

    def resumes(self, identity: dict[str, Any]) -> bool:
        """Whether the folder holds this very work. Other work is refused."""
        if stored := self.stored():
            before = old_formats.identity(stored)
            require_same(self.folder, before, identity, "Give the same again, or start afresh with --overwrite.")
        return stored is not None

    @property
    def under_way(self) -> bool:
        return (self.path / _STARTED).exists()

    def require_room(self, overwrite: bool) -> None:
        """Refuse to begin over unfinished work if not asked to, or over files that only have its names."""
        held = [path for path in _named(self.path, f"{_KEPT}|{self.staging.name}") if not path.name.startswith(".")]
        if self.under_way:
            files.read_json(self.path / _STARTED, "identity")
            if len(held) > 1 and not overwrite:
                raise InputError(f"{self.folder} holds unfinished work. Add --resume to go on, or --overwrite.")
        elif held:
            raise _strangers(held[0])

    def begin(self, stored: dict[str, Any], overwrite: bool) -> None:
        """`stored` holds the `identity`, and whatever else a resumed run needs."""
        self.require_room(overwrite)
        self.clear()
        files.write_json(self.path / _STARTED, stored)

    @contextlib.contextmanager
    def cleared_if_useless(self, resumed: bool) -> Iterator[None]:
        """New work that fails in a way that resuming cannot mend leaves nothing to block the corrected try."""
        try:
            yield
        except _RESUMABLE:
            raise
        except Exception:
            if not resumed:
                self.clear()
            raise

    def clear_staging(self) -> None:
        for path in _named(self.staging, _STAGED):
            path.unlink()

    def clear(self) -> None:
        """Whatever else the user has put there stays."""
        self.clear_staging()
        for path in sorted(_named(self.path, _KEPT), key=lambda path: path.name == _STARTED):
            path.unlink()
        for folder in (self.staging, self.path):
            with contextlib.suppress(OSError):
                folder.rmdir()


def _named(folder: Path, pattern: str) -> list[Path]:
    """What it holds under such a name, or under the temporary name of one."""
    found = []
    for path in folder.iterdir() if folder.is_dir() else ():
        partial = re.fullmatch(files.PARTIAL, path.name)
        if re.fullmatch(pattern, partial[1] if partial else path.name):
            found.append(path)
    return found


def _is_result_table(path: Path) -> bool:
    with contextlib.suppress(InputError):
        StoredTable(path)
        return bool(re.fullmatch(r"\w+", path.stem))
    return False


def _strangers(path: Path) -> InputError:
    return InputError(f"{path} is a link, or was not written by roadfuse. Move it, or choose another folder.")

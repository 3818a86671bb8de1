"""Unfinished work in an output folder: starting it, going on with it, and clearing it away."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from roadfuse.experiments.storage import contents, files, old_formats
from roadfuse.experiments.storage.versions import require_same
from roadfuse.fusion.errors import ClusterError, InputError

_STARTED = "run.json"
_OURS = re.compile(rf"run(-\d{{6}})?\.json|checkpoint-\d{{9}}\.arrow|[a-z_]+-\d{{6}}\.arrow|results|{files.PARTIAL}")
_STAGED = re.compile(
    rf"[a-z_]+\.parquet|summary\.json|{files.PARTIAL}"
    rf"|(scenario|{'|'.join(contents.ROAD_TABLES + contents.LEARNED_FILES)})(\.used)?\.(toml|csv|json)"
)
_RESUMABLE = (KeyboardInterrupt, ClusterError, MemoryError, OSError)


class Progress:
    """The `progress` folder. `identity` is all that the results depend on, and `staging` is where they are made."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.path, self.staging = folder, folder / "progress", folder / "progress" / "results"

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

    def begin(self, stored: dict[str, Any], overwrite: bool) -> None:
        """`stored` holds the `identity`, and whatever else a resumed run needs."""
        if os.path.lexists(self.path) and not self.path.is_dir():
            raise InputError(f"{self.path} is in the way. Move it, or choose another folder.")
        held = [path for path in self._ours() if not path.name.startswith(".")]
        if self.under_way:
            files.read_json(self.path / _STARTED, "identity")
            if len(held) > 1 and not overwrite:
                raise InputError(f"{self.folder} holds unfinished work. Add --resume to go on, or --overwrite.")
            self.clear()
        elif held:
            raise InputError(f"{held[0]} was not written by roadfuse. Move it, or choose another folder.")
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
        for path in self.staging.iterdir() if self.staging.is_dir() else ():
            if _STAGED.fullmatch(path.name):
                path.unlink()

    def clear(self) -> None:
        """Whatever else the user has put there stays."""
        self.clear_staging()
        for path in sorted(self._ours(), key=lambda path: path.name == _STARTED):
            if path != self.staging:
                path.unlink()
        for folder in (self.staging, self.path):
            with contextlib.suppress(OSError):
                folder.rmdir()

    def _ours(self) -> list[Path]:
        return [path for path in self.path.iterdir() if _OURS.fullmatch(path.name)] if self.path.is_dir() else []

"""An output folder. roadfuse removes or replaces only what its manifest shows that it wrote, and never an input."""

import contextlib
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import filelock

from roadfuse.experiments.storage import contents, files, old_formats
from roadfuse.fusion.errors import InputError

MANIFEST, _LOCK = ".roadfuse-manifest.json", ".roadfuse-lock"
RESULTS, TEMPLATES = "results", "templates"  # what runs write; and what is written for the user to keep and edit


class Folder:
    """The manifest lists names and digests by purpose. A file that has been edited since is the user's.

    So is a symbolic link, and so is the whole of a scenario once its TOML or any of its tables is.
    """

    def __init__(self, path: Path, purpose: str, inputs: Iterable[Path]) -> None:
        self.path, self._purpose = path, purpose
        self._inputs = [each for each in inputs if each.exists()]
        self._manifest: dict[str, dict[str, list[str]]] = {RESULTS: {}, TEMPLATES: {}}
        if os.path.lexists(path / MANIFEST):
            self._manifest = _read_manifest(path / MANIFEST)
        else:
            self._manifest[RESULTS] = {name: [files.digest(path / name)] for name in old_formats.recognised(path)}

    def is_free(self, name: str) -> bool:
        """Whether a file can be written under this name with no loss to the user."""
        return self._obstacle(name) is None

    def _obstacle(self, name: str) -> str | None:
        """The name of what the user has there, or of their part of the scenario that the name belongs to."""
        parent = Path(name).parent
        if parent.name and os.path.lexists(path := self.path / parent) and (path.is_symlink() or not path.is_dir()):
            return parent.name
        if not os.path.lexists(self.path / name):
            return None
        return next((each for each in (name, *self._bound_to(name)) if not self._is_ours(each)), None)

    def _bound_to(self, name: str) -> list[str]:
        """The other files of its scenario, and of any scenario that shares a table with that."""
        scenarios, bound = contents.scenarios_in(self.path) if name in contents.SCENARIO_NAMES else [], {name}
        while more := {each for scenario in scenarios if scenario & bound for each in scenario} - bound:
            bound |= more
        return sorted(bound - {name})

    def _is_ours(self, name: str) -> bool:
        path, digests = self.path / name, self._manifest[self._purpose].get(name, [])
        return bool(digests) and files.is_plain(path) and not self._is_input(path) and files.digest(path) in digests

    def check(self, names: Iterable[str], overwrite: bool) -> None:
        """Refuse, before any work, to write these names over the user's files, or over results if not asked to."""
        names = list(names)
        for name in names:
            if obstacle := self._obstacle(name):
                raise self._refusal(name, obstacle)
        if not overwrite and (held := [name for name in names if (self.path / name).exists()]):
            raise InputError(f"{self.path} already holds {held[0]}. Choose another folder, or add --overwrite.")

    def _refusal(self, name: str, obstacle: str) -> InputError:
        path, why = self.path / obstacle, "was not written by roadfuse, or was changed since"
        if path.is_symlink():
            why = "is a link"
        elif self._is_input(path):
            why = "is an input"
        if obstacle in (name, Path(name).parent.name):
            return InputError(f"{path} {why}, and would be replaced. Move it, or choose another folder.")
        return InputError(
            f"{path} {why}, and is one scenario with {name}, which would be replaced. Move the scenario and its "
            "tables, or choose another folder."
        )

    def written(self) -> list[str]:
        """The names that the manifest lists and that are there."""
        return [name for name in self._manifest[self._purpose] if (self.path / name).exists()]

    def adopt(self, names: Iterable[str]) -> None:
        """Take these files as written by roadfuse, on the caller's evidence."""
        self._manifest[self._purpose] |= {name: [files.digest(self.path / name)] for name in names}

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        with files.atomic(self.path / name, lambda written: self._enter({name: written})) as file:
            yield file

    def write(self, given: Mapping[str, bytes]) -> None:
        """All or none. A scenario takes the place of the whole of the one before."""
        self.check(given, overwrite=True)
        outdated = [each for name in given for each in (name, *self._bound_to(name)) if each in contents.SCENARIO_NAMES]
        with files.staged(self.path, given) as staged:
            self._replace(set(outdated), staged)

    def publish(self, staged: Mapping[str, Path]) -> None:
        """Replace all earlier results with these files."""
        self._replace(set(self._manifest[self._purpose]), staged)

    def _replace(self, outdated: set[str], staged: Mapping[str, Path]) -> None:
        """The summary and any TOML go first and arrive last, so that neither ever stands beside another's tables."""
        removed = [name for name in outdated if (self.path / name).exists() and self.is_free(name)]
        self._enter(staged)
        for name in sorted(removed, key=_rank, reverse=True):
            (self.path / name).unlink()
        for name in sorted(staged, key=_rank):
            staged[name].replace(self.path / name)
        listed = self._manifest[self._purpose]
        left = {name: digests for name, digests in listed.items() if name not in outdated}
        self._manifest[self._purpose] = left | {name: listed[name][-1:] for name in staged}
        self._save()

    def _enter(self, coming: Mapping[str, Path]) -> None:
        """Listed before they arrive, beside the digest of what they replace, so that a crash leaves no stranger."""
        self.check(coming, overwrite=True)
        listed = self._manifest[self._purpose]
        for name, path in coming.items():
            listed[name] = [files.digest(each) for each in (self.path / name, path) if each.exists()]
        self._save()

    def _save(self) -> None:
        files.write_json(self.path / MANIFEST, {"written": self._manifest})

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(each) for each in self._inputs)


def _rank(name: str) -> tuple[bool, bool]:
    return name == contents.SUMMARY, name.endswith(".toml")


def _read_manifest(path: Path) -> dict[str, dict[str, list[str]]]:
    """A folder may have come from someone else, so only the names of outputs count. None of those leads out of it."""
    written = files.read_json(path, "written")["written"]
    try:
        return {
            purpose: {
                name: list(digests)
                for name, digests in written[purpose].items()
                if contents.is_output(name, written[purpose])
            }
            for purpose in (RESULTS, TEMPLATES)
        }
    except (AttributeError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it.") from None


def _require_own_records(folder: Path) -> None:
    """The lock is opened in place, so even a hard link would let another file change."""
    lock, manifest = folder / _LOCK, folder / MANIFEST
    if os.path.lexists(lock) and (not files.is_plain(lock) or lock.stat().st_size or lock.stat().st_nlink > 1):
        raise InputError(f"{lock} is a link, or was not written by roadfuse. Move it, or choose another folder.")
    if manifest.is_symlink():
        raise InputError(f"{manifest} is a link, and would be replaced. Move it, or choose another folder.")


@contextlib.contextmanager
def claimed(path: Path, purpose: str = RESULTS, inputs: Iterable[Path] = ()) -> Iterator[Folder]:
    """Keep other roadfuse processes out of the folder. The lock goes with the process, however it ends."""
    try:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Name a folder.")
        _require_own_records(path)
        made = [each for each in (path, *path.parents) if not each.exists()]
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
        lock = filelock.FileLock(path / _LOCK)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"{path} is in use by another roadfuse run. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be written to ({error.strerror}). Choose another folder.") from None
    try:
        yield Folder(path, purpose, inputs)
    finally:
        with contextlib.suppress(OSError):
            (path / _LOCK).unlink()
            for each in made:
                each.rmdir()  # only if nothing was written
        lock.release()

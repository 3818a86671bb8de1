"""An output folder. roadfuse removes or replaces only what its manifest shows that it wrote, and never an input."""

import contextlib
import os
import re
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import filelock

from roadfuse.experiments.storage import contents, files, old_formats
from roadfuse.fusion.errors import InputError

MANIFEST, _LOCK = ".roadfuse-manifest.json", ".roadfuse-lock"
_NAME = re.compile(r"(figures/)?\w[\w.]*")
RESULTS, TEMPLATES = "results", "templates"  # what runs write; and what is written for the user to keep and edit


class Folder:
    """The manifest lists names and digests by purpose. A file that has been edited since is the user's."""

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
        path = self.path / name
        if not os.path.lexists(path):
            return not os.path.lexists(path.parent) or path.parent.is_dir()
        digests = self._manifest[self._purpose].get(name)
        if not digests or path.is_symlink() or not path.is_file() or self._is_input(path):
            return False
        return files.digest(path) in digests

    def check(self, names: Iterable[str], overwrite: bool) -> None:
        """Refuse, before any work, to write these names over the user's files, or over results if not asked to."""
        names = list(names)
        for name in names:
            if not self.is_free(name):
                path = self.path / name if os.path.lexists(self.path / name) else (self.path / name).parent
                why = "is an input" if self._is_input(path) else "was not written by roadfuse, or was changed since"
                raise InputError(f"{path} {why}, and would be replaced. Move it, or choose another folder.")
        if not overwrite and (held := [name for name in names if (self.path / name).exists()]):
            raise InputError(f"{self.path} already holds {held[0]}. Choose another folder, or add --overwrite.")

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
        """In order, with one entry in the manifest for them all."""
        self._enter_digests({name: files.digest_of(content) for name, content in given.items()})
        for name, content in given.items():
            with files.atomic(self.path / name) as file:
                file.write(content)

    def publish(self, staged: Mapping[str, Path]) -> None:
        """Replace all earlier results with these files, in order. The summary goes first and should arrive last."""
        self._enter(staged)
        for name in sorted(self._manifest[self._purpose], key=lambda name: name != contents.SUMMARY):
            if (self.path / name).exists() and self.is_free(name):
                (self.path / name).unlink()
        for name, path in staged.items():
            path.replace(self.path / name)
        self._manifest[self._purpose] = {name: self._manifest[self._purpose][name][-1:] for name in staged}
        self._save()

    def _enter(self, coming: Mapping[str, Path]) -> None:
        self._enter_digests({name: files.digest(path) for name, path in coming.items()})

    def _enter_digests(self, coming: Mapping[str, str]) -> None:
        """Listed before they arrive, beside the digest of what they replace, so that a crash leaves no stranger."""
        self.check(coming, overwrite=True)
        listed = self._manifest[self._purpose]
        for name, digest in coming.items():
            listed[name] = [*([files.digest(self.path / name)] if (self.path / name).exists() else []), digest]
        self._save()

    def _save(self) -> None:
        files.write_json(self.path / MANIFEST, {"written": self._manifest})

    def _is_input(self, path: Path) -> bool:
        return path.exists() and any(path.samefile(each) for each in self._inputs)


def _read_manifest(path: Path) -> dict[str, dict[str, list[str]]]:
    """A folder may have come from someone else, so no name may lead out of it."""
    written = files.read_json(path, "written")["written"]
    try:
        return {
            purpose: {name: list(digests) for name, digests in written[purpose].items() if _NAME.fullmatch(name)}
            for purpose in (RESULTS, TEMPLATES)
        }
    except (AttributeError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it.") from None


@contextlib.contextmanager
def claimed(path: Path, purpose: str = RESULTS, inputs: Iterable[Path] = ()) -> Iterator[Folder]:
    """Keep other roadfuse processes out of the folder. The lock goes with the process, however it ends."""
    try:
        if path.exists() and not path.is_dir():
            raise InputError(f"{path} is a file. Name a folder.")
        if os.path.lexists(path / _LOCK) and (path / _LOCK).lstat().st_size:
            raise InputError(f"{path / _LOCK} was not written by roadfuse. Move it, or choose another folder.")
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

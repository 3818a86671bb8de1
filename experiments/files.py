"""Writing files whole or not at all, and claiming a folder for one command's results."""

import contextlib
import hashlib
import json
import math
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import filelock

from roadfuse.fusion.errors import InputError

FORMAT_VERSION = 1  # of results and checkpoints
PROGRESS = "progress"


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a path to write to, which takes the place of `path` if the block ends well."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="replace"))


def write_json(path: Path, content: dict[str, Any]) -> None:
    write_text(path, json.dumps({"format_version": FORMAT_VERSION} | _finite(content), indent=2) + "\n")


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_json(path: Path) -> dict[str, Any]:
    try:
        return check_version(path, json.loads(path.read_text(encoding="utf-8")))
    except (OSError, UnicodeError, json.JSONDecodeError, KeyError, TypeError):
        problem = "missing, damaged or not written by roadfuse"
        raise InputError(f"{path}: {problem}. Check the folder, or run again.") from None


def check_version(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    if (version := content["format_version"]) > FORMAT_VERSION:
        raise InputError(f"{path}: format_version {version} is from a later roadfuse. Upgrade to read it.")
    return content


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def refuse_existing(folder: Path, names: Iterable[str], advice: str = "") -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Name a folder.")
    if found := [name for name in names if (folder / name).exists()]:
        raise InputError(f"{folder} already holds {found[0]}. Choose another folder, or add --overwrite{advice}.")


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


@contextlib.contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other roadfuse processes out of the folder. The lock goes with the process, however it ends."""
    refuse_existing(folder, ())
    made = not folder.exists()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock")
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"{folder} is in use by another roadfuse run. Wait for it, or choose another folder."
        ) from None
    except OSError as error:
        raise InputError(f"{folder} cannot be written to ({error.strerror}). Choose another folder.") from None
    try:
        yield
    finally:
        with contextlib.suppress(OSError):
            (folder / ".lock").unlink()
            if made:
                folder.rmdir()  # only if nothing was written
        lock.release()

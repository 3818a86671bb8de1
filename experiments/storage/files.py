"""Writing single files whole or not at all, and reading JSON back."""

import contextlib
import hashlib
import json
import math
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

from roadfuse.experiments.storage.versions import FORMAT_VERSION, refuse_later
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text.nesting import parse_json

PARTIAL = r"\.(.+?)(?:\.[0-9a-f]{8})?\.partial"  # a file that is being written, and the name that it will have


def is_plain(path: Path) -> bool:
    """Whether it is a file, and not a symbolic link to one."""
    return path.is_file() and not path.is_symlink()


def require_real_folder(path: Path) -> None:
    """For a folder inside an output folder, which need not exist yet. Through a link, files elsewhere would change."""
    if path.is_symlink():
        raise InputError(f"{path} is a link, and roadfuse writes through none. Remove it, or choose another folder.")
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is in the way. Move it, or choose another folder.")


@contextlib.contextmanager
def atomic(path: Path, ready: Callable[[Path], None] = lambda written: None) -> Iterator[IO[bytes]]:
    """Yields a file that takes the place of `path` if the block ends well. `ready` sees it just before.

    It is a new file, so whatever `path` was a hard or symbolic link to stays as it is.
    """
    with _partial(path) as (partial, file):
        yield file
        _finish(file)
        ready(partial)
        partial.replace(path)


@contextlib.contextmanager
def staged(folder: Path, given: Mapping[str, bytes]) -> Iterator[dict[str, Path]]:
    """Yields each content as a whole file under a temporary name. Those that the block does not move are removed."""
    with contextlib.ExitStack() as stack:
        paths = {}
        for name, content in given.items():
            paths[name], file = stack.enter_context(_partial(folder / name))
            file.write(content)
            _finish(file)
        yield paths


@contextlib.contextmanager
def _partial(path: Path) -> Iterator[tuple[Path, IO[bytes]]]:
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    file = partial.open("xb")
    try:
        with file:
            yield partial, file
    finally:
        partial.unlink(missing_ok=True)


def _finish(file: IO[bytes]) -> None:
    file.flush()
    os.fsync(file.fileno())
    file.close()


def write_json(path: Path, content: dict[str, Any]) -> None:
    with atomic(path) as file:
        file.write(json.dumps({"format_version": FORMAT_VERSION} | _finite(content), indent=2).encode() + b"\n")


def _finite(value: Any) -> Any:
    """JSON has no NaN."""
    if isinstance(value, dict):
        return {name: _finite(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def read_json(path: Path, *needed: str) -> dict[str, Any]:
    """One that lacks a `needed` key is another program's."""
    try:
        content = parse_json(path.read_text(encoding="utf-8")) if path.is_file() else None
    except (OSError, ValueError):
        content = None
    if isinstance(content, dict) and isinstance(content.get("format_version"), int):
        refuse_later(path, content["format_version"])
        if content.keys() >= set(needed):
            return content
    raise InputError(f"{path}: missing, damaged or not written by roadfuse. Check the folder, or run again.")


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()

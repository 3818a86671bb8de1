"""Writing single files whole or not at all, and reading JSON back."""

import contextlib
import hashlib
import json
import math
import os
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from roadfuse.experiments.storage.versions import FORMAT_VERSION, refuse_later
from roadfuse.fusion.errors import InputError

PARTIAL = r"\..+\.partial"  # the name of a file that is being written


@contextlib.contextmanager
def atomic(path: Path, ready: Callable[[Path], None] = lambda written: None) -> Iterator[IO[bytes]]:
    """Yields a file that takes the place of `path` if the block ends well. `ready` sees it just before."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        ready(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError, RecursionError):
        content = None
    if isinstance(content, dict) and isinstance(content.get("format_version"), int):
        refuse_later(path, content["format_version"])
        if content.keys() >= set(needed):
            return content
    raise InputError(f"{path}: missing, damaged or not written by roadfuse. Check the folder, or run again.")


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()


def digest_of(content: bytes) -> str:
    return "sha256:" + hashlib.sha256(content).hexdigest()

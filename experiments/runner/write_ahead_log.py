"""Checkpoint and write-ahead log of a live run, and its latest estimate."""

import contextlib
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from roadfuse.experiments.runner.stepping import Runner
from roadfuse.experiments.storage import checksummed, files
from roadfuse.experiments.storage.versions import FORMAT_VERSION, require_same
from roadfuse.fusion.errors import InputError

LATEST, _STATE, _LOG = "latest.json", "follow.arrow", "follow.log"
MARK = {"format_version": FORMAT_VERSION, "kind": "follow"}  # how each line that roadfuse writes here begins


class WriteAheadLog:
    """The log's first line holds the number of the checkpoint that it follows."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self._folder, self._identity, self._number = folder, identity, 0
        self._log: IO[bytes] | None = None

    def begin(self, resume: bool, overwrite: bool) -> dict[str, Any] | None:
        """Returns the last checkpoint's header, if there is one to go on from."""
        held = [path for name in (LATEST, _STATE, _LOG) if os.path.lexists(path := self._folder / name)]
        for path in held:
            if (
                path.is_symlink()
                or not path.is_file()
                or not (checksummed.is_ours(path) if path.name == _STATE else _is_marked(path))
            ):
                raise InputError(f"{path} was not written by roadfuse, and would be replaced. Choose another folder.")
        if held and not (resume or overwrite):
            raise InputError(f"{self._folder} holds a follower's state. Add --resume to go on, or --overwrite.")
        if overwrite:
            for path in held:
                path.unlink()
        if not (self._folder / _STATE).exists():
            return None
        header = checksummed.verify(self._folder / _STATE)
        require_same(
            self._folder, header["identity"], self._identity, "Give the same again, or start afresh with --overwrite."
        )
        self._number = header["number"]
        return header

    def restore(self, runner: Runner, header: dict[str, Any]) -> None:
        runner.load(self._folder / _STATE, header)

    def events(self) -> Iterator[dict[str, Any]]:
        """Those since the checkpoint. The last may have been cut short."""
        with contextlib.suppress(FileNotFoundError, ValueError), (self._folder / _LOG).open("rb") as file:
            if json.loads(file.readline())["number"] == self._number:
                yield from map(json.loads, file)

    def note(self, event: dict[str, Any]) -> None:
        """Nothing is noted while the log is being played back."""
        if self._log:
            self._log.write(json.dumps(event).encode() + b"\n")
            self._log.flush()

    def checkpoint(self, runner: Runner, header: dict[str, Any]) -> None:
        self.close()
        self._number += 1
        runner.save(self._folder / _STATE, header | {"identity": self._identity, "number": self._number})
        with files.atomic(self._folder / _LOG) as file:
            file.write(json.dumps(MARK | {"number": self._number}).encode() + b"\n")
        self._log = (self._folder / _LOG).open("ab")

    def publish(self, line: str) -> None:
        with files.atomic(self._folder / LATEST) as file:
            file.write(line.encode() + b"\n")

    def close(self) -> None:
        if self._log:
            self._log.close()


def _is_marked(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.match(rb'{"format_version": \d+, "kind": "follow"', file.read(64)))

"""What a run keeps as it goes: the results so far, in parts, and the last two checkpoints."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa

from roadfuse.experiments.runner.stepping import Runner, unsaved_note
from roadfuse.experiments.storage import checksummed
from roadfuse.experiments.storage.parquet import Tables
from roadfuse.experiments.storage.shard_files import ShardFiles, without_secrets

_HELD_BYTES = 32 * 2**20
_LEAST_GAP_S = 3.0
_GAP_FACTOR = 40  # between checkpoints, over the time that one takes
_GUESSED_BYTES_S = 200e6


class Journal:
    """`every` is a number of updates between checkpoints. Without it, they are spaced to cost about 2.5%."""

    def __init__(
        self, folder: Path, every: int | None, state_bytes: int, shard_files: ShardFiles | None = None
    ) -> None:
        self._shard_files, self._used_shard_files = shard_files, {shard_files} if shard_files else set()
        self.folder, self.every, self.checkpoint_seconds = folder, every, 0.0
        self._gap_s = max(_LEAST_GAP_S, _GAP_FACTOR * state_bytes / _GUESSED_BYTES_S)
        self._parts: list[dict[str, str]] = []  # each table's file
        self._held: list[Tables] = []
        self._saved_at = time.monotonic()

    def add(self, tables: Tables) -> None:
        self._held.append(tables)
        if sum(table.nbytes for held in self._held for table in held.values()) > _HELD_BYTES:
            self._flush()

    def _joined(self) -> Tables:
        return {name: pa.concat_tables([held[name] for held in self._held]) for name in self._held[0]}

    def _flush(self) -> None:
        if self._held:
            part = {name: f"{name}-{len(self._parts):06}.arrow" for name in self._held[0]}
            for name, table in self._joined().items():
                checksummed.write(self.folder / part[name], table.schema, [table], {})
            self._parts.append(part)
            self._held = []

    def tables(self) -> Iterator[Tables]:
        for part in self._parts:
            yield {name: checksummed.table(self.folder / file) for name, file in part.items()}
        if self._held:
            yield self._joined()

    def is_due(self, done: int) -> bool:
        return not done % self.every if self.every else time.monotonic() - self._saved_at >= self._gap_s

    def checkpoint(self, runner: Runner, seconds: float) -> None:
        began = time.monotonic()
        self._flush()
        header = {"seconds": seconds, "parts": self._parts}
        runner.save(self.folder / f"checkpoint-{runner.done:09}.arrow", header, self._shard_files)
        for old in self._checkpoints()[2:]:
            old.unlink()
        if self._shard_files:
            self._shard_files.clear([int(path.stem.removeprefix("checkpoint-")) for path in self._checkpoints()])
        self._saved_at = time.monotonic()
        self.checkpoint_seconds += self._saved_at - began
        self._gap_s = max(_LEAST_GAP_S, _GAP_FACTOR * (self._saved_at - began))

    def rewind(self, runner: Runner, tell: Callable[[str], None]) -> float:
        """Put a new runner at the last sound checkpoint, or leave it at the start. Returns the seconds spent."""
        header: dict[str, Any] = {"seconds": 0.0, "parts": []}
        for path in self._checkpoints():
            try:
                found = checksummed.verify(path)
                if note := unsaved_note(found):
                    tell(f"{note} So {path.name} is not used, and the run goes further back.")
                    path.unlink()
                    continue
                for file in (file for part in found["parts"] for file in part.values()):
                    checksummed.verify(self.folder / file)
                runner.load(path, found, self._shard_files_at(found.get("shares")))
            except checksummed.DamagedError:
                tell(f"{path.name} or a part of its results is damaged, so the run goes further back.")
                path.unlink()
                continue
            header = found
            break
        self._parts, self._held, self._saved_at = header["parts"], [], time.monotonic()
        return float(header["seconds"])

    def _shard_files_at(self, uri: str | None) -> ShardFiles | None:
        """A checkpoint holds no key or secret, so those come from --checkpoint-to, if it is the same place."""
        if uri is None:
            return None
        given = self._shard_files
        self._used_shard_files.add(
            found := given if given and given.stored_uri == without_secrets(uri) else ShardFiles(uri)
        )
        return found

    def clear_shard_files(self) -> None:
        for shard_files in self._used_shard_files:
            if shard_files.belongs_to(self.folder.parent):
                shard_files.clear()

    def _checkpoints(self) -> list[Path]:
        return sorted(self.folder.glob(f"checkpoint-{'[0-9]' * 9}.arrow"), reverse=True)

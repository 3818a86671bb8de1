"""A filter that can be stepped, saved and loaded, on either engine. Batch runs, `follow` and `Filter` all drive one."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from roadfuse.experiments.runner.hosts import Host
from roadfuse.experiments.storage import checkpoints, old_formats
from roadfuse.experiments.storage.shard_files import ShardFiles
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.intake import RefusedBatchError
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.particles import Particles
from roadfuse.fusion.gates.reports import Batch

_LOG = logging.getLogger("roadfuse")


def unsaved_note(header: dict[str, Any]) -> str:
    """What a saved state lacks, or nothing if it is whole."""
    if not header.get("unsaved"):
        return ""
    return (
        f"A gate has changed {', '.join(header['unsaved'])} as it ran, and a saved state does not hold that. To keep "
        "it, have the gate's memory() return it and its recall(memory) restore it."
    )


class Runner:
    """`done` counts its updates. A `sample` of the reports lets new processes load their kernels beforehand."""

    def __init__(self, setup: Setup, host: Host, shards: int | None = None, sample: Batch | None = None) -> None:
        self.setup, self.done, self._torn = setup, 0, False
        self._engine = host.engine(setup, shards, sample or {})
        self.shards, self._warned = self._engine.shards, False

    def step(self, batches: Sequence[Batch]) -> list[Update]:
        """One update for each batch. If one fails part of the way, nothing more is done until a state is loaded."""
        self._require_whole()
        self._torn = True
        try:
            updates = self._engine.run(batches)
        except RefusedBatchError:
            self._torn = len(batches) > 1
            raise
        self.done, self._torn = self.done + len(updates), False
        return updates

    def follow_changes(self) -> None:
        """Take up what the caller has changed in the set-up's dynamics and sensor models."""
        self._engine.follow_changes()

    def particles(self) -> Particles:
        self._require_whole()
        return self._engine.particles()

    def save(self, path: Path, header: dict[str, Any], shard_files: ShardFiles | None = None) -> None:
        """With `shard_files`, the shards write their particles there, and the file at `path` only lists them."""
        self._require_whole()
        header, (memory, pieces) = header | {"done": self.done}, self._engine.snapshot()
        if unsaved := self._engine.unsaved():
            header["unsaved"] = unsaved
            if not self._warned:
                _LOG.warning(unsaved_note(header))
            self._warned = True
        if shard_files:
            header |= {"shares": shard_files.stored_uri, "listing": shard_files.write(self._engine, self.done)}
        checkpoints.write(path, header, memory, () if shard_files else pieces)

    def load(self, path: Path, header: dict[str, Any], shard_files: ShardFiles | None = None) -> None:
        """`header` is what `checksummed.verify` gave. If a shard's file is damaged, the filter is left as it was."""
        if note := unsaved_note(header):
            _LOG.warning("%s Loaded from %s, the gate starts afresh, so results will differ.", note, path)
        if shard_files:
            shard_files.read(self._engine, old_formats.listing(header))
        memory, pieces = checkpoints.read(path, header)
        self._torn = True
        self._engine.restore(old_formats.upgraded_memory(memory), pieces)
        self.done, self._torn = int(memory["updates"][0]), False

    def close(self) -> None:
        self._engine.close()

    def _require_whole(self) -> None:
        if self._torn:
            raise InputError("This filter's last step failed part of the way. Load a saved state, or make a new one.")

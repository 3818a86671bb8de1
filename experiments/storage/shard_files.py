"""The ensemble of a checkpoint as files that the shards write and read themselves, wherever `pyarrow.fs` reaches."""

import contextlib
import functools
import hashlib
import re
import socket
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from pyarrow import ArrowException, fs

from roadfuse.experiments.storage.checksummed import DamagedError
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.shard import Shard
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.parallel.engine import Engine, Piece, pieces_of

Listing = list[dict[str, Any]]  # each file's name, zone, first tile, tiles and digest
_OURS = re.compile(r"update-(\d{9})(-zone-\d+)?-tile-\d{9}\.bin")
_OBJECT_STORES = ("s3", "gcs")
_CREDENTIALS = re.compile(r"(?<=://)([^/@:]*:[^?]*)@")
_SECRET_QUERY = re.compile(r"(?i)(?<=[?&])\w*(sig|secret|token|key|password)\w*=[^&]*&?")


@dataclass(frozen=True)
class ShardFiles:
    """One run's files. Each is the bytes of some tiles' state and then of their log-weights, little-endian."""

    uri: str = field(repr=False)

    @staticmethod
    def under(place: str, run: Path) -> "ShardFiles":
        """In a folder named for this machine and output folder, so that runs can share a place."""
        base, mark, query = (place if "://" in place else Path(place).expanduser().resolve().as_uri()).partition("?")
        shard_files = ShardFiles(f"{base.rstrip('/')}/{_folder_name(run)}{mark}{query}")
        try:
            with shard_files._opened(create=True) as (system, folder):
                system.open_output_stream(probe := f"{folder}/update-{0:09}-tile-{0:09}.bin").close()
                system.delete_file(probe)
        except OSError as error:
            raise InputError(
                f"--checkpoint-to {without_secrets(place)}: {error}. Give a folder or URI that every node can write."
            ) from None
        return shard_files

    @property
    def stored_uri(self) -> str:
        return without_secrets(self.uri)

    def belongs_to(self, run: Path) -> bool:
        """A checkpoint that was copied or sent names the files of another run, which may still need them."""
        return self.uri.partition("?")[0].endswith(f"/{_folder_name(run)}")

    def write(self, engine: Engine, done: int) -> Listing:
        return [entry for listing in engine.visit(functools.partial(self._write, done)) for entry in listing]

    def read(self, engine: Engine, listing: Listing) -> None:
        """All the files are checked before any is taken up."""
        for taking in (False, True):
            engine.visit(functools.partial(self._read, listing, taking))

    def clear(self, kept: Collection[int] = ()) -> None:
        """Remove the files of all checkpoints but those after the `kept` numbers of updates."""
        with contextlib.suppress(OSError), self._opened() as (system, folder):
            found = system.get_file_info(fs.FileSelector(folder))
            stale = [each for each in found if (name := _OURS.fullmatch(each.base_name)) and int(name[1]) not in kept]
            for each in stale:
                system.delete_file(each.path)
            if not kept and len(stale) == len(found) and system.type_name not in _OBJECT_STORES:
                system.delete_dir(folder)

    def _write(self, done: int, shard: Shard) -> Listing:
        listing = []
        with self._opened(create=True) as (system, folder):
            for run in pieces_of(shard.setup, shard.tiles):
                name, digest = f"update-{done:09}-zone-{shard.zone}-tile-{run.start:09}.bin", hashlib.sha256()
                with system.open_output_stream(f"{folder}/{name}") as file:
                    for array in shard.export(run):
                        digest.update(array.data)
                        file.write(array.data)
                listing.append(
                    {
                        "name": name,
                        "zone": shard.zone,
                        "first": run.start,
                        "tiles": len(run),
                        "sha256": digest.hexdigest(),
                    }
                )
        return listing

    def _read(self, listing: Listing, taking: bool, shard: Shard) -> None:
        for entry in (each for each in listing if each["zone"] == shard.zone):
            if entry["first"] < shard.tiles.stop and entry["first"] + entry["tiles"] > shard.tiles.start:
                content = self._content(entry)
                state = np.frombuffer(content, "<f4", entry["tiles"] * shard.state[0].size)
                log_weights = np.frombuffer(content, "<f8", offset=state.nbytes)
                arrays = (each.reshape(entry["tiles"], -1, TILE) for each in (state, log_weights))
                for mine in Piece(shard.zone, entry["first"], *arrays).within(shard.tiles) * taking:
                    shard.restore(*mine[1:])

    def _content(self, entry: dict[str, Any]) -> bytes:
        with (
            contextlib.suppress(FileNotFoundError),
            self._opened() as (system, folder),
            system.open_input_stream(f"{folder}/{entry['name']}") as file,
        ):
            if hashlib.sha256(content := file.read()).hexdigest() == entry["sha256"]:
                return bytes(content)
        raise DamagedError(f"{entry['name']} in {self.stored_uri} is missing or damaged.")

    @contextlib.contextmanager
    def _opened(self, create: bool = False) -> Iterator[tuple[fs.FileSystem, str]]:
        """An object store has no folders, and to make one would need the right to see the whole bucket."""
        try:
            system, folder = fs.FileSystem.from_uri(self.uri)
            if create and system.type_name not in _OBJECT_STORES:
                system.create_dir(folder)
            yield system, folder
        except (ArrowException, OSError, ImportError, ValueError) as error:  # the last two are from fsspec's schemes
            message = str(error).replace(self.uri, self.stored_uri)
            for secret in re.findall(r"[^:]{4,}", "".join(_CREDENTIALS.findall(self.uri))):
                message = message.replace(secret, "...")
            raise (FileNotFoundError if isinstance(error, FileNotFoundError) else OSError)(message) from None


def _folder_name(run: Path) -> str:
    whose = f"{socket.gethostname()}:{run.resolve()}".encode(errors="replace")
    return f"roadfuse-{hashlib.sha256(whose).hexdigest()[:16]}"


def without_secrets(text: str) -> str:
    """Any URI in it loses its key and secret, and the parts of its query that may hold one."""
    return _SECRET_QUERY.sub("", _CREDENTIALS.sub("", text)) if "://" in text else text

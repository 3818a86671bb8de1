"""Arrow streams that end in the SHA-256 of all that comes before, so that damage is found before it is parsed."""

import hashlib
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from roadfuse.experiments.storage import files
from roadfuse.experiments.storage.versions import FORMAT_VERSION, refuse_later
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text.nesting import parse_json

_DIGEST = 32
_BLOCK = 2**22


class DamagedError(InputError):
    pass


class _Hashing:
    closed = False

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.digest = file, hashlib.sha256()

    def write(self, data: Any) -> int:
        self.digest.update(data)
        return self.file.write(data)


def write(path: Path, schema: pa.Schema, tables: Iterable[pa.Table], header: dict[str, Any]) -> None:
    stamped = schema.with_metadata({"roadfuse": json.dumps({"format_version": FORMAT_VERSION} | header)})
    with files.atomic(path) as file:
        sink = _Hashing(file)
        with pa.ipc.new_stream(sink, stamped) as writer:
            for table in tables:
                writer.write_table(table)
        file.write(sink.digest.digest())


def verify(path: Path) -> dict[str, Any]:
    """The header of a file that is whole."""
    digest = hashlib.sha256()
    try:
        left = path.stat().st_size - _DIGEST
        with path.open("rb") as file:
            while left > 0 and (block := file.read(min(left, _BLOCK))):
                digest.update(block)
                left -= len(block)
            if left or file.read() != digest.digest():
                raise ValueError("the digest is not that of the content")
            file.seek(0)
            header = parse_json(pa.ipc.open_stream(file).schema.metadata[b"roadfuse"])
            version = header["format_version"]
    except OSError as error:
        raise DamagedError(f"{path} cannot be read ({error.strerror}). Check the path.") from None
    except (KeyError, TypeError, ValueError):
        raise DamagedError(f"{path} is damaged, or was not written by roadfuse. Use another copy.") from None
    refuse_later(path, version)
    return header


def batches(path: Path) -> Iterator[pa.RecordBatch]:
    with path.open("rb") as file:
        yield from pa.ipc.open_stream(file)


def table(path: Path) -> pa.Table:
    with path.open("rb") as file:
        return pa.ipc.open_stream(file).read_all().replace_schema_metadata()


def is_ours(path: Path) -> bool:
    """Whether it starts as these files do, whatever has happened to the rest. An empty file holds nothing to lose."""
    if not files.is_plain(path):
        return False
    try:
        with path.open("rb") as file:
            return not path.stat().st_size or b"roadfuse" in (pa.ipc.open_stream(file).schema.metadata or {})
    except (OSError, pa.ArrowException):
        return False

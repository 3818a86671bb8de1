"""Zip archives and gzipped files, unpacked as they are read. A file in an archive has the path ARCHIVE/NAME."""

import functools
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.text.zip_members import open_member

UNREADABLE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
MOST_GROWTH, _ANY_GROWTH_BYTES = 250, 64 * 2**20  # tables unpack to under 50 times their size
MOST_MEMBERS, MOST_BYTES = 20_000, 64 * 2**30
_WORKBOOK = {"[Content_Types].xml", "mimetype"}
_GZIP = b"\x1f\x8b"
_PACKED_ALREADY = {_GZIP: "another gzipped file", b"PK\x03\x04": "a zip archive or a workbook", b"PAR1": "Parquet"}
_OTHER_PACKINGS = {
    "bzip2": rb"BZh\d1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "Zstandard": rb"\x28\xb5\x2f\xfd",
    "7-Zip": rb"7z\xbc\xaf\x27\x1c",
    "RAR": rb"Rar!\x1a\x07",
}
_NO_DATA = re.compile(r"(^|/)([._~]|read ?me|licen[cs]e)|\.(pdf|html?|md|docx?|xsd|png|jpe?g)$|/$", re.IGNORECASE)


def cut_short(path: Path, error: Exception) -> InputError:
    return InputError(f"{path}: the file is damaged or cut short ({error}). Copy or download it again.")


def members(path: Path) -> list[Path] | None:
    """The files of data in an archive. None if it is no archive, as a workbook is not."""
    try:
        with path.open("rb") as file:
            if file.read(4) not in (b"PK\x03\x04", b"PK\x05\x06"):
                return None
    except OSError:
        return None
    entries = _entries(_archive(path))
    if entries.keys() & _WORKBOOK:
        return None
    if len(entries) > MOST_MEMBERS:
        raise InputError(f"{path}: it holds over {MOST_MEMBERS:,} files. Unpack it, and give those that you need.")
    require_bounded(path, sum(entry.file_size for entry in entries.values()), min(MOST_BYTES, _limit(path)))
    names = sorted(name for name, entry in entries.items() if not _NO_DATA.search(entry.filename))
    if inner := [name for name in names if name.lower().endswith(".zip")]:
        raise InputError(f"{path}: it holds another zip archive, {inner[0]}. Unpack it, and give that one.")
    if not names:
        raise InputError(f"{path}: this zip archive holds no file of data. Give one that does.")
    return [path / name for name in names]


def require_bounded(path: Path, size: int, most_bytes: int) -> None:
    """`size` is what the file unpacks to."""
    if size > most_bytes:
        raise InputError(
            f"{path}: it unpacks to {size / 2**20:,.0f} MiB or more, which is too much or over {MOST_GROWTH} times its "
            "own size. If you trust it, unpack it yourself, and give the tables in it as CSV."
        )


def _limit(path: Path) -> int:
    return max(_ANY_GROWTH_BYTES, MOST_GROWTH * path.stat().st_size)


def _archive(path: Path) -> zipfile.ZipFile:
    stat = path.stat()
    return _opened(path, (stat.st_ino, stat.st_mtime_ns, stat.st_size))


@functools.lru_cache(maxsize=2)
def _opened(path: Path, version: tuple[int, ...]) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(path)
    except (*UNREADABLE, ValueError, NotImplementedError) as error:
        raise cut_short(path, error) from None


@functools.lru_cache(maxsize=2)
def _entries(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    return {Path(entry.filename.lstrip("/")).as_posix(): entry for entry in archive.infolist()}


def open_stored(path: Path) -> tuple[IO[bytes], int]:
    """A file, on disk or in an archive, and the bytes that it may unpack to: in an archive, its share of the whole."""
    try:
        if outer := None if path.exists() else next((each for each in path.parents if each.is_file()), None):
            entry = _entries(archive := _archive(outer))[path.relative_to(outer).as_posix()]
            return open_member(archive, entry), _limit(outer) * entry.compress_size // _packed_bytes(archive)
        return path.open("rb"), _limit(path)
    except (RuntimeError, NotImplementedError):
        raise InputError(f"{path}: it has a password, or an unusual compression. Unpack it, and give that.") from None
    except lzma.LZMAError as error:
        raise cut_short(path, error) from None
    except (*UNREADABLE, KeyError) as error:
        why = getattr(error, "strerror", None) or "it is not in the archive, or damaged"
        raise InputError(f"{path}: cannot be read ({why}). Check the path.") from None


@functools.lru_cache(maxsize=2)
def _packed_bytes(archive: zipfile.ZipFile) -> int:
    return max(sum(entry.compress_size for entry in archive.infolist()), 1)


def open_bytes(path: Path) -> IO[bytes]:
    """The file, unpacked if it is gzipped."""
    file, most_bytes = open_stored(path)
    head = file.read(10)
    file.seek(0)
    if head.startswith(_GZIP):
        file = unzipped = io.BufferedReader(_Unzipped(path, file, most_bytes))
        head = unzipped.peek(10)
        for mark, what in _PACKED_ALREADY.items():
            if head.startswith(mark):
                file.close()
                raise InputError(f"{path}: it is packed twice: gzip holds {what}. Unpack it once, and give that.")
    for name, pattern in _OTHER_PACKINGS.items():
        if re.match(pattern, head):
            file.close()
            raise InputError(f"{path}: it is packed with {name}, which is not read. Unpack it, and give that.")
    return file


class _Unzipped(io.RawIOBase):
    def __init__(self, path: Path, file: IO[bytes], most_bytes: int) -> None:
        self._path, self._file, self._most_bytes, self._stream = path, file, most_bytes, gzip.GzipFile(fileobj=file)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        require_bounded(self._path, self._stream.tell(), self._most_bytes)
        return self._stream.readinto(buffer)

    def close(self) -> None:
        self._file.close()
        super().close()

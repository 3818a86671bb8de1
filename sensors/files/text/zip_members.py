"""Reading a file in a zip archive with bounded memory.

`zipfile` bounds only deflate. It unpacks each piece of bzip2 or LZMA whole, and a piece of 4 KiB can hold gigabytes.
"""

import bz2
import copy
import io
import lzma
import struct
import zipfile
import zlib
from typing import IO, Any

_BLOCK = 2**20
_LZMA_HEADER = struct.Struct("<4xBI")  # a version and a length; then the coder's three settings, and its window


def open_member(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> IO[bytes]:
    if entry.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA):
        return io.BufferedReader(_Member(archive, entry))
    return archive.open(entry)


class _Member(io.RawIOBase):
    """It ends at the size that the entry states, where its checksum must be the entry's."""

    def __init__(self, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> None:
        self._archive, self._entry = archive, entry
        self._rewind()

    def _rewind(self) -> None:
        self._stream, self._at, self._checksum = _unpacking(self._archive, self._entry), 0, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._at

    def readinto(self, buffer: Any) -> int:
        wanted = min(len(buffer), self._entry.file_size - self._at)
        data = self._stream.read(wanted)
        self._at, self._checksum = self._at + len(data), zlib.crc32(data, self._checksum)
        if len(data) < wanted or (self._at == self._entry.file_size and self._checksum != self._entry.CRC):
            raise zipfile.BadZipFile("its size or checksum is not as the archive states")
        buffer[: len(data)] = data
        return len(data)

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        target = offset + (0, self._at, self._entry.file_size)[whence]
        if target < self._at:
            self._rewind()
        while self._at < target and self.read(min(target - self._at, _BLOCK)):
            pass
        return self._at


def _unpacking(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> io.BufferedIOBase:
    as_stored = copy.copy(entry)
    as_stored.compress_type, as_stored.file_size = zipfile.ZIP_STORED, entry.compress_size
    del as_stored.CRC  # which is that of the unpacked bytes
    packed = archive.open(as_stored)
    if entry.compress_type == zipfile.ZIP_BZIP2:
        return bz2.BZ2File(packed)
    settings, window = _LZMA_HEADER.unpack(packed.read(_LZMA_HEADER.size).ljust(_LZMA_HEADER.size))
    coder = {"id": lzma.FILTER_LZMA1, "lc": settings % 9, "lp": settings // 9 % 5, "pb": settings // 45}
    coder["dict_size"] = max(min(window, entry.file_size), 2**12)
    return lzma.LZMAFile(packed, format=lzma.FORMAT_RAW, filters=[coder])

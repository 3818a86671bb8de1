"""What arrives from a feed, and standard input as a source of it."""

import codecs
import math
import os
import queue
import re
import sys
import threading
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from roadfuse.sensors.files.text.decoding import encoding_shown
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.live.reader import Reader
from roadfuse.sensors.live.readings import Reading
from roadfuse.sensors.live.repeated_hour import RepeatedHour
from roadfuse.sensors.live.whole_lines import COMPARED_LINES, CUT_SHORT, looks_whole

POLL_S = 0.25
_CHUNK_BYTES, _LONGEST_LINE = 2**16, 2**20
_HEADER = "/header"  # no file has this name


@dataclass(frozen=True)
class Arrival:
    """What has come since the last, which may be nothing. More is known to be waiting from `horizon_s` on.

    The caller adds what was `learnt` to the dictionary that it gave the source, and keeps that for a restart.
    """

    readings: list[Reading]
    log: ReadLog
    learnt: dict[str, Any] = field(default_factory=dict)
    horizon_s: float = math.inf


class Arrivals(Protocol):
    def arrivals(self) -> Iterator[Arrival]:
        """Several times a second, until the feed ends."""

    def remaining(self) -> Iterator[Arrival]:
        """What was held back in case more of it came, now that no more is waited for."""


class StandardInput:
    def __init__(self, reader: Reader, hour: RepeatedHour, learnt: dict[str, Any]) -> None:
        self._reader, self._hour, self._lines = reader, hour, reader.lines(Path("standard input"))
        self._lines.header = learnt.get(_HEADER, "")
        self._rest, self._before, self._count = "", deque[str](maxlen=COMPARED_LINES), 0

    def arrivals(self) -> Iterator[Arrival]:
        chunks = queue.Queue[str](1)
        threading.Thread(target=_pump, args=(sys.stdin.fileno(), chunks), daemon=True).start()
        while True:
            try:
                chunk = chunks.get(timeout=POLL_S)
            except queue.Empty:
                yield Arrival([], ReadLog())
                continue
            if not chunk:
                return
            *whole, rest = re.split(r"\r\n?|\n", self._rest + chunk)
            self._rest = rest[:_LONGEST_LINE]
            yield self._read(whole)

    def remaining(self) -> Iterator[Arrival]:
        if looks_whole(self._rest, self._before):
            yield self._read([self._rest])
        elif self._rest.strip():
            (log := ReadLog()).skip(self._lines.source, np.array([self._count + 1]), CUT_SHORT)
            yield Arrival([], log)

    def _read(self, lines: list[str]) -> Arrival:
        self._before.extend(lines)
        self._count += len(lines)
        parsed = self._reader.of_tables(self._lines.tables(lines, log := ReadLog()), log)
        return Arrival(self._hour.settled(parsed), log, {_HEADER: self._lines.header})


def _pump(descriptor: int, chunks: queue.Queue[str]) -> None:
    """UTF-8, unless its first bytes show otherwise, as from PowerShell. An empty chunk is the end."""
    try:
        raw = os.read(descriptor, _CHUNK_BYTES)
        decoder = codecs.getincrementaldecoder(encoding_shown(raw) or "utf-8")("replace")
        while raw:
            if text := decoder.decode(raw):
                chunks.put(text)
            raw = os.read(descriptor, _CHUNK_BYTES)
    finally:
        chunks.put("")

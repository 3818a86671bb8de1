"""Where readings come from: standard input, or files that arrive in a folder."""

import codecs
import contextlib
import math
import os
import queue
import re
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.sensors.files.text.decoding import encoding_shown
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.times import DAY_S
from roadfuse.sensors.live.reader import Reader, Reading

_POLL_S = 0.25
_CHUNK_BYTES, _LONGEST_LINE = 2**16, 2**20
_UNFINISHED = re.compile(r"^[._~]|\.(tmp|temp|part|partial|filepart|crdownload)$", re.IGNORECASE)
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


def stream(reader: Reader, learnt: dict[str, Any]) -> Iterator[Arrival]:
    """Several times a second, until standard input ends."""
    lines, chunks, rest = reader.lines(Path("standard input")), queue.Queue[str](1), ""
    lines.header = learnt.get(_HEADER, "")
    threading.Thread(target=_pump, args=(sys.stdin.fileno(), chunks), daemon=True).start()
    while True:
        try:
            chunk = chunks.get(timeout=_POLL_S)
        except queue.Empty:
            yield Arrival([], ReadLog())
            continue
        *whole, rest = re.split(r"\r\n?|\n", rest + (chunk or "\n"))
        rest, log = rest[:_LONGEST_LINE], ReadLog()
        readings = reader.of_tables(lines.tables(whole, log), log)
        yield Arrival(_in_order(readings), log, {_HEADER: lines.header})
        if not chunk:
            return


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


def watched(reader: Reader, folder: Path, learnt: dict[str, Any]) -> Iterator[Arrival]:
    """A file is read once its size and time have held still between two looks, and again if they change."""
    seen: dict[str, list[int]] = {}
    while True:
        before, seen = seen, _look(folder)
        for name in learnt.keys() - seen.keys():
            del learnt[name]
        new = {name: mark for name, mark in seen.items() if learnt.get(name) != mark}
        ready = [name for name, mark in new.items() if before.get(name) == mark]
        # Several at once go in order of time, and none makes the others' reports late.
        firsts = sorted((_first_s(reader, folder / name) if len(ready) > 1 else 0.0, name) for name in ready)
        last_s = -math.inf if new.keys() - before.keys() else math.inf  # one that has just appeared may hold anything
        for at, (_, name) in enumerate(firsts, 1):
            readings = reader.of_file(folder / name, log := ReadLog())
            yield Arrival(_in_order(readings), log, {name: new[name]}, firsts[at][0] if at < len(firsts) else last_s)
        yield Arrival([], ReadLog(), horizon_s=last_s)
        time.sleep(_POLL_S)


def _in_order(readings: list[Reading]) -> list[Reading]:
    return sorted(readings, key=lambda each: (each.time_s, each.sensor))


def _look(folder: Path) -> dict[str, list[int]]:
    found = {}
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # it has gone again
            if entry.is_file() and not _UNFINISHED.search(entry.name) and entry.stat().st_size:
                found[entry.name] = [entry.stat().st_size, entry.stat().st_mtime_ns]
    return found


def _first_s(reader: Reader, path: Path) -> float:
    """A stray from an unset clock does not count."""
    times_s = np.array([each.time_s for each in reader.of_file(path, ReadLog())])
    return float(times_s[times_s > np.median(times_s) - 7 * DAY_S].min()) if len(times_s) else math.inf

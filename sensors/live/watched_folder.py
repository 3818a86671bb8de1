"""A folder in which files arrive, grow, and are rotated, cut back or replaced."""

import contextlib
import math
import os
import re
import tempfile
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.live import whole_lines
from roadfuse.sensors.live.arrivals import POLL_S, Arrival
from roadfuse.sensors.live.reader import Reader
from roadfuse.sensors.live.readings import Parsed
from roadfuse.sensors.live.repeated_hour import RepeatedHour
from roadfuse.sensors.live.watermark import FAR_S
from roadfuse.sensors.live.whole_lines import Addition, Bookmark

_UNFINISHED = re.compile(r"^[._~]|\.(tmp|temp|part|partial|filepart|crdownload)$", re.IGNORECASE)
_FINISHED_S = 60.0  # a file that has not changed for this long has all of its last line
_FORMER_PLACES = 64


class _Stamp(NamedTuple):
    size: int
    changed_ns: int


class _News(NamedTuple):
    """What has not been read of one file. `mark` is what to keep once it has been: the file's stamp and, if it is text,
    the place reached. `last` is a last line that looks whole but has no line end, and is left for later.
    """

    parsed: list[Parsed]
    log: ReadLog
    mark: list[int]
    last: list[Parsed]


class WatchedFolder:
    """Text is read by whole lines, from where it was left. Any other file is read once it has held still between two
    looks, and again if it changes. `learnt` has each file's mark.
    """

    def __init__(self, reader: Reader, hour: RepeatedHour, learnt: dict[str, Any], folder: Path) -> None:
        self._reader, self._hour, self._learnt, self._folder = reader, hour, learnt, folder
        self._seen: dict[str, _Stamp] = {}
        self._waiting: dict[str, tuple[_Stamp, float]] = {}  # files with an unended last line, and its time if whole
        self._former = deque[Bookmark](maxlen=_FORMER_PLACES)  # in files that have gone, perhaps to another name

    def arrivals(self) -> Iterator[Arrival]:
        while True:
            yield from self._look(ending=False)
            time.sleep(POLL_S)

    def remaining(self) -> Iterator[Arrival]:
        return self._look(ending=True)

    def _look(self, ending: bool) -> Iterator[Arrival]:
        before, self._seen = self._seen, _stamps(self._folder)
        for name in self._learnt.keys() - self._seen.keys():
            self._keep_place(self._learnt.pop(name))
        self._waiting = {name: each for name, each in self._waiting.items() if self._seen.get(name) == each[0]}
        changed = [name for name, stamp in self._seen.items() if _Stamp(*self._mark(name)[:2]) != stamp]
        for name in changed:
            self._keep_place(self._mark(name))
        finished = {name for name in changed if ending or time.time() - self._seen[name].changed_ns / 1e9 > _FINISHED_S}
        ready = [name for name in changed if name in before and (name not in self._waiting or name in finished)]
        ready.sort(key=lambda name: (self._seen[name].changed_ns, name))
        # Several at once go in order of time, and none makes the others' reports late.
        firsts, trial = dict.fromkeys(ready, 0.0), RepeatedHour(self._hour.clock_s)
        for name in ready if len(ready) > 1 else ():
            news = self._news(name, before[name], name in finished)
            firsts[name] = _first_s(news.parsed + news.last if news else [], trial)
        ready.sort(key=firsts.__getitem__)
        unread_s = -math.inf if set(changed) - before.keys() else math.inf  # a file that is new may hold anything
        for name, following_s in zip(ready, [*map(firsts.__getitem__, ready[1:]), math.inf], strict=False):
            if news := self._news(name, before[name], name in finished):
                yield self._arrival(name, news, min(following_s, unread_s))
        yield Arrival([], ReadLog(), horizon_s=self._horizon_s(unread_s))

    def _arrival(self, name: str, news: _News, horizon_s: float) -> Arrival:
        readings = sorted(self._hour.settled(news.parsed), key=lambda each: (each.time_s, each.sensor))
        self._waiting.pop(name, None)
        if _Stamp(*news.mark[:2]) != self._seen[name]:
            self._waiting[name] = self._seen[name], _first_s(news.last, RepeatedHour(self._hour.clock_s))
        return Arrival(readings, news.log, {name: news.mark}, self._horizon_s(horizon_s))

    def _horizon_s(self, others_s: float) -> float:
        return min([others_s, *(time_s for _, time_s in self._waiting.values())])

    def _mark(self, name: str) -> list[int]:
        return list(self._learnt.get(name, (0, 0)))

    def _keep_place(self, mark: list[int] | str) -> None:
        """A run that was begun on standard input has learnt a header, which is no mark."""
        if isinstance(mark, list) and len(mark) > 2 and (place := Bookmark(*mark[2:])) not in self._former:
            self._former.append(place)

    def _news(self, name: str, before: _Stamp, finished: bool) -> _News | None:
        """None if it cannot be read yet."""
        path, stamp, log = self._folder / name, self._seen[name], ReadLog()
        with contextlib.suppress(OSError), path.open("rb") as file:  # the reader says why it cannot be opened
            if encoding := whole_lines.encoding_of_lines(file):
                place = self._place(name, file)
                return self._of_text(path, place, whole_lines.addition(file, encoding, place, stamp.size), finished)
        return _News(self._reader.of_file(path, log), log, list(stamp), []) if stamp == before else None

    def _place(self, name: str, file: IO[bytes]) -> Bookmark:
        """The furthest that this text has been read to, under any name."""
        places = Bookmark(*self._mark(name)[2:]), *self._former
        return max((place for place in places if whole_lines.continues(file, place)), default=Bookmark())

    def _of_text(self, path: Path, place: Bookmark, added: Addition, finished: bool) -> _News:
        stamp, last_line = self._seen[path.name], added.place.lines + 1
        parsed, log = self._read(path, place, added)
        if finished and added.last.strip(b"\0\x1a \t\r") and not added.last_looks_whole:
            log.skip(path, np.array([last_line]), whole_lines.CUT_SHORT)
        if finished or added.last_is_whole or not added.last:
            return _News(parsed, log, [*stamp, *added.place], [])
        whole = [each for each in parsed if each.line < last_line]
        last = [each for each in parsed if each.line >= last_line]
        return _News(whole, _only(log, range(last_line)), [added.place.offset, stamp.changed_ns, *added.place], last)

    def _read(self, path: Path, place: Bookmark, added: Addition) -> tuple[list[Parsed], ReadLog]:
        """The new lines are read as a file of their own, under the first lines of theirs."""
        text = added.whole + added.last if added.last_looks_whole else added.whole
        if not text:
            return [], ReadLog()
        with tempfile.TemporaryDirectory() as folder:
            (copy := Path(folder, path.name)).write_bytes(added.head + text)
            log = ReadLog(reworded=lambda message: message.replace(str(copy), str(path)))
            parsed = self._reader.of_file(copy, log, may_be_empty=True)
        skipped = place.lines - added.head_lines
        log = _only(log, range(added.head_lines + 1, 2**31))
        log.broken = [row | {"line": row["line"] and int(str(row["line"])) + skipped} for row in log.broken]
        return [each._replace(line=each.line + skipped) for each in parsed if each.line > added.head_lines], log


def _only(log: ReadLog, lines: range) -> ReadLog:
    """With the broken lines among these alone. Line 0 stands for the whole file."""
    kept = [row for row in log.broken if row["line"] == 0 or row["line"] in lines]
    return replace(log, broken=kept, broken_count=log.broken_count - len(log.broken) + len(kept))


def _stamps(folder: Path) -> dict[str, _Stamp]:
    found = {}
    for entry in os.scandir(folder):
        with contextlib.suppress(OSError):  # it has gone again
            if entry.is_file() and not _UNFINISHED.search(entry.name) and entry.stat().st_size:
                found[entry.name] = _Stamp(entry.stat().st_size, entry.stat().st_mtime_ns)
    return found


def _first_s(parsed: list[Parsed], hour: RepeatedHour) -> float:
    """A stray from an unset clock does not count."""
    times_s = np.array([each.time_s for each in hour.settled(parsed)])
    return float(times_s[times_s > np.median(times_s) - FAR_S].min()) if len(times_s) else math.inf

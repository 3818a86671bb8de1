"""What GNSS loggers write, as tables: GPX, TCX and NMEA. Each track is a device, named after its file."""

import re
from collections.abc import Iterator
from functools import reduce
from operator import xor
from pathlib import Path

import numpy as np

from roadfuse.sensors.files.formats.xml import Row, elements, table_of, text_of
from roadfuse.sensors.files.text import decoding
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import Table

_HEADER = ["device", "time", "lat", "lon", "speed_m_s"]
# The tag of a track, that of a point, the tags that end a track's points, and the headings of the tags within a point.
_GPX = "trk", "trkpt", ("wpt", "rte"), {"time": "time", "speed": "speed_m_s"}
_TCX_CELLS = {"Time": "time", "LatitudeDegrees": "lat", "LongitudeDegrees": "lon", "Speed": "speed_m_s"}
_TCX = "Activity", "Trackpoint", ("Lap", "CoursePoint"), _TCX_CELLS
TRACKS = {"gpx": ("GPX tracks", *_GPX), "TrainingCenterDatabase": ("TCX tracks", *_TCX)}
_SENTENCE = re.compile(r"\$([A-Z]{2}(RMC|GGA),[^*$]*)(?:\*([0-9A-Fa-f]{2}))?")
_NMEA_HEADER = ["device", "date", "UTC time (hhmmss)", "lat", "lon", "speed (knots)"]


def open_tracks(path: Path, root: str) -> Table:
    name, track, point, others, cells = TRACKS[root]
    rows, tracks, inside = list[tuple[int, dict[str, str]]](), 0, False
    for line, tag, attributes in elements(path, with_text=True):
        tracks += tag == track
        if tag in (track, point, *others) and (inside := tag == point):
            rows.append((line, attributes | {"device": device_name(path) + f" {tracks}" * (tracks > 1)}))
        elif inside and tag in cells:
            rows[-1][1][cells[tag]] = text_of(attributes)
    header = _HEADER[: 4 + any("speed_m_s" in row for _, row in rows)]
    return table_of(path, header, lambda: (each for each in rows if "lat" in each[1]), name)


def device_name(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem.encode(errors="replace").decode()


def open_nmea(path: Path, log: ReadLog) -> Table | None:
    """From its RMC sentences or, if it has none, its GGA ones, which have no date or speed. None for another file."""
    kinds = {found[2] for found in _SENTENCE.finditer(decoding.first_bytes(path).decode("ascii", "ignore"))}
    if not kinds:
        return None
    kind = max(kinds)

    def rows() -> Iterator[Row]:
        lines = (line for block in decoding.line_blocks(path, decoding.find_encoding(path)[0]) for line in block)
        for number, line in enumerate(lines, 1):
            if not (found := _SENTENCE.search(line.as_py())) or found[2] != kind:
                continue
            cells = found[1].split(",")
            if len(cells) < 10 or (found[3] and reduce(xor, found[1].encode()) != int(found[3], 16)):
                log.skip(path, np.array([number]), "the sentence is cut short or fails its checksum")
            elif kind == "RMC" and cells[2] == "A":
                day = f"{cells[9][:2]}.{cells[9][2:4]}.{cells[9][4:]}"
                yield (
                    number,
                    dict(
                        zip(
                            _NMEA_HEADER, [device_name(path), day, cells[1], *_place(cells[3:7]), cells[7]], strict=True
                        )
                    ),
                )
            elif kind == "GGA" and cells[6] not in ("0", ""):
                yield (
                    number,
                    dict(zip(_NMEA_HEADER, [device_name(path), "", cells[1], *_place(cells[2:6]), ""], strict=True)),
                )

    header = _NMEA_HEADER if kind == "RMC" else [_NMEA_HEADER[0], *_NMEA_HEADER[2:-1]]
    return table_of(path, header, rows, "an NMEA log")


def _place(cells: list[str]) -> list[str]:
    """`4612.5` and `N` as `46°12.5'N`, for the latitude and the longitude."""
    return [re.sub(r"^(\d+)(\d\d(\.\d*)?)$", r"\1°\2'", cells[at]) + cells[at + 1] for at in (0, 2)]

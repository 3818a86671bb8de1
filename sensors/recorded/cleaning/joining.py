"""Joining the pieces that files hold of one station: its detectors, its lanes, its quantities and its repeated rows."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning.lanes import add_lanes
from roadfuse.sensors.recorded.cleaning.series import Series, Station
from roadfuse.sensors.recorded.formats.columns import BY_LANE
from roadfuse.sensors.recorded.text.log import ReadLog

Piece = tuple[str, dict[str, Array]]  # the lane, and `start`, `end` and readings by role
_ALIKE = 0.25  # repeated readings that differ by less than this share are averaged
_MOST_LANES = 100  # beyond which nothing is added up, and the check of physics refuses the file
_SAME_PLACE_M = 1.0
_OTHER_ROAD = 0.25  # the share by which the speeds of two stations at one place differ, if they are on two roads


def station_of_detector(name: str, stations: dict[str, Station]) -> str:
    """Detectors at one place on one road are a station, named by its table or else by what their names share."""
    own = stations[name]
    if own.site:
        return own.site

    def place(station: Station) -> str:
        return repr((station.position_m, station.x, station.y, station.road))

    together = [other for other, station in stations.items() if place(station) == place(own)]
    shared = os.path.commonprefix(together).rstrip("_-. ")  # noqa: RUF071 (these are names, not paths)
    whole_word = all(not other[len(shared) : len(shared) + 1].isalnum() for other in together)
    free = shared not in stations or shared in together
    return shared if shared and whole_word and free else min(together)


def join_stations(
    pieces: Mapping[str, list[Piece]], stations: Mapping[str, Station], path: Path, log: ReadLog
) -> list[Series]:
    joined = {name: _series(name, stations[name], each, log) for name, each in pieces.items()}
    doubled = [name for name, (_, share) in joined.items() if share > 0.5]
    if 2 * len(doubled) > len(joined):
        raise InputError(
            f"{path}: station {doubled[0]} has several rows with different readings for the same time. If they are "
            "lanes, add --loop-columns lane=COLUMN; if they are other roads or directions, add --loop-columns "
            "freeway=COLUMN."
        )
    for name in (name for name, (_, share) in joined.items() if share):
        log.note(
            f"Station {name} has rows that repeat a time with other readings: close ones were averaged, and the rest "
            "left out."
        )
    return [series for series, _ in joined.values()]


def _series(name: str, station: Station, pieces: list[Piece], log: ReadLog) -> tuple[Series, float]:
    """And the share of its times for which rows differ."""
    lanes = sorted({lane for lane, _ in pieces}, key=lambda lane: (len(lane), lane))
    windows = np.unique(np.concatenate([piece["end"] + 1j * piece["start"] for _, piece in pieces]))
    if len(lanes) > _MOST_LANES:
        return Series(name, replace(station, lanes=len(lanes)), windows.imag, windows.real, {}), 0.0
    readings, differing = {}, np.zeros(len(windows), bool)
    for role in dict.fromkeys(role for _, piece in pieces for role in piece if role in BY_LANE):
        least, greatest = np.full((2, len(windows), len(lanes)), np.nan)
        for lane, piece in (each for each in pieces if role in each[1]):
            at: Any = windows.searchsorted(piece["end"] + 1j * piece["start"]), lanes.index(lane)
            np.fmax.at(greatest, at, piece[role])
            np.fmin.at(least, at, piece[role])
        readings[role] = np.where(greatest - least <= _ALIKE * greatest, (least + greatest) / 2, np.nan)
        differing |= (least < greatest).any(axis=1)
    if lanes == [""]:
        whole = {role: values[:, 0] for role, values in readings.items()}
    else:
        whole, count, dead = add_lanes(readings, (windows.real - windows.imag) / 3600)
        station = replace(station, lanes=count)
        if dead:
            log.suspects[name] = "dead lane" + "s" * (len(dead) > 1) + " " + ", ".join(lanes[lane] for lane in dead)
            log.note(
                f"Station {name} has {log.suspects[name]}, with no count for a long time while the other lanes were "
                "busy. Their mean stands in."
            )
    return Series(name, station, windows.imag, windows.real, whole), float(differing.mean())


def check_shared_places(loops: Sequence[Series], path: Path, log: ReadLog) -> None:
    """Stations at one place may be lanes or two carriageways, which nothing in the files has said."""
    ordered = sorted(loops, key=lambda series: series.station.position_m)
    pairs = [
        (a, b) for a, b in itertools.pairwise(ordered) if b.station.position_m - a.station.position_m < _SAME_PLACE_M
    ]
    unlike = 0
    for one, other in pairs:
        _, mine, its = np.intersect1d(one.end_s, other.end_s, return_indices=True)
        speeds = np.array([one.speed_m_s()[mine], other.speed_m_s()[its]])
        speeds = speeds[:, (speeds > 0).all(axis=0)]
        unlike += bool(speeds.size) and np.mean(np.ptp(speeds, axis=0) > _OTHER_ROAD * speeds.max(axis=0)) > 0.5
    if pairs:
        names = " and ".join(series.name for series in pairs[0])
        fix = "name the column that parts them: lane=COLUMN or freeway=COLUMN in --loop-columns or --station-columns"
        if unlike > len(loops) / 5:
            raise InputError(
                f"{path}: stations {names} stand at one place and read unlike speeds, as two carriageways "
                f"would. Give one's rows, or {fix}."
            )
        log.note(f"Stations {names} stand at one place, and each is taken to cover the whole road. If not, {fix}.")

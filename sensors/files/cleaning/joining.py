"""Joining the pieces that files hold of one station: its detectors, its lanes, its quantities and its repeated rows."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning import lanes
from roadfuse.sensors.files.cleaning.geometry import metres_between
from roadfuse.sensors.files.cleaning.series import Series, Station
from roadfuse.sensors.files.formats.columns import BY_LANE
from roadfuse.sensors.files.text.log import ReadLog

LaneReadings = tuple[str, dict[str, Array]]  # the lane, and `start`, `end` and readings by role
_ALIKE = 0.25  # repeated readings that differ by less than this share are averaged
_MOST_LANES = 100  # beyond which nothing is added up, and the check of physics refuses the file
SAME_PLACE_M = 12.0


def station_of_detector(name: str, stations: dict[str, Station]) -> str:
    """Detectors at one place on one road are a station, named by its table or else by what their names share."""
    own = stations[name]
    if own.site:
        return own.site

    together = [other for other, station in stations.items() if station.road == own.road and _are_beside(own, station)]
    together = together or [name]
    shared = os.path.commonprefix(together).rstrip("_-. ")  # noqa: RUF071 (these are names, not paths)
    whole_word = all(not other[len(shared) : len(shared) + 1].isalnum() for other in together)
    free = shared not in stations or shared in together
    return shared if shared and whole_word and free else min(together)


def _are_beside(one: Station, other: Station) -> bool:
    if np.isfinite(apart_m := abs(one.position_m - other.position_m)):
        return bool(apart_m <= SAME_PLACE_M)
    return bool(metres_between(*np.array([[one.x, other.x], [one.y, other.y]]))[0] <= SAME_PLACE_M)


def join_stations(
    pieces: Mapping[str, list[LaneReadings]], stations: Mapping[str, Station], path: Path, log: ReadLog
) -> list[Series]:
    joined = {name: _series(name, stations[name], each, log) for name, each in pieces.items()}
    doubled = [name for name, (_, share) in joined.items() if share > 0.5]
    if 2 * len(doubled) > len(joined):
        raise InputError(
            f"{path}: station {doubled[0]} has several rows with different readings for the same time. If they are "
            "lanes or classes of vehicles, add --loop-columns lane=COLUMN; if they are other roads or directions, add "
            "--loop-columns freeway=COLUMN."
        )
    for name in (name for name, (_, share) in joined.items() if share):
        log.note(
            f"Station {name} has rows that repeat a time with other readings: close ones were averaged, and the rest "
            "left out."
        )
    return [series for series, _ in joined.values()]


def _series(name: str, station: Station, pieces: list[LaneReadings], log: ReadLog) -> tuple[Series, float]:
    """One station's readings with its lanes added up, and the share of its times at which repeated rows differ."""
    names = sorted({lane for lane, _ in pieces}, key=lambda lane: (len(lane), lane))
    if len(names) > _MOST_LANES:
        return Series(name, replace(station, lanes=len(names)), pieces[0][1]["start"], pieces[0][1]["end"], {}), 0.0
    windows, readings, differing = tabulated(pieces, names)
    if (total := lanes.total_lane(names, readings)) is not None and len(names) > 1:
        log.note(f"Left out lane {names.pop(total)!r}, which is the total of the others.")
        readings, total = {role: np.delete(values, total, axis=1) for role, values in readings.items()}, None
    if names == [""] or total is not None:
        whole = {role: values[:, 0] for role, values in readings.items()}
        return Series(name, station, windows.imag, windows.real, whole), differing
    count = lanes.present_lanes(readings)
    readings = {role: values[:, :count] for role, values in readings.items()}
    if len(names) < station.lanes <= _MOST_LANES:
        log.note(f"Station {name} has readings of {len(names)} of its {station.lanes:g} lanes. Their mean stands in.")
    else:
        station = replace(station, lanes=count)
    spells = lanes.dead_spells(readings, (windows.real - windows.imag) / 3600)
    if dead := tuple(names[at] for at in np.flatnonzero(spells.any(axis=0))):
        log.suspects[name] = ("dead lanes " if len(dead) > 1 else "dead lane ") + ", ".join(dead)
        log.note(
            f"Station {name} has {log.suspects[name]}, with no count for a long time while the other lanes were "
            "busy. Their mean stands in."
        )
    whole = lanes.added(readings, spells, station.lanes)
    apart = lanes.two_speeds(readings, windows.imag, windows.real)
    return Series(name, station, windows.imag, windows.real, whole, tuple(names[:count]), dead, apart), differing


def tabulated(pieces: Sequence[LaneReadings], names: Sequence[str]) -> tuple[Array, lanes.Table, float]:
    """Each interval as end + i start, the readings of the lanes with these names, and the share of the intervals for
    which repeated rows differ. If those differ much in any reading, none of theirs is kept.
    """
    windows = np.unique(np.concatenate([piece["end"] + 1j * piece["start"] for _, piece in pieces]))
    readings, (differing, unlike) = {}, np.zeros((2, len(windows), len(names)), bool)
    for role in dict.fromkeys(role for _, piece in pieces for role in piece if role in BY_LANE):
        least, greatest = np.full((2, len(windows), len(names)), np.nan)
        for lane, piece in (each for each in pieces if role in each[1]):
            at: Any = windows.searchsorted(piece["end"] + 1j * piece["start"]), names.index(lane)
            np.fmax.at(greatest, at, piece[role])
            np.fmin.at(least, at, piece[role])
        readings[role] = (least + greatest) / 2
        differing, unlike = differing | (least < greatest), unlike | (greatest - least > _ALIKE * greatest)
    kept = {role: np.where(unlike, np.nan, values) for role, values in readings.items()}
    return windows, kept, float(differing.any(axis=1).mean())

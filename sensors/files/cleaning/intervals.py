"""The interval that each row of a loop file covers: from its columns, or else from the steps between its times."""

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.columns import COUNT, unit_names
from roadfuse.sensors.files.formats.rows import Rows
from roadfuse.sensors.files.text.log import ReadLog

LONGEST_S = 3600.0
_STEADY_STEPS, _JITTER, _ROWS_BESIDE = 4, 0.1, 3


def set_intervals(rows: Rows, log: ReadLog, known_s: Array | None = None) -> None:
    """Leaves a start and an end in every row. A live feed is too short to show its steps, and gives `known_s`."""
    if rows.layout.format and rows.layout.format.last_minute and "end" in rows:
        rows.values["end", None] = (
            (rows["end"] // 60 + 1) * 60 if (rows["end"] // 60 % 5 == 4).mean() > 0.5 else rows["end"]
        )
    if "time" in rows and "start" not in rows:
        rows.values["start", None] = rows["time"]
    if ("start", None) not in rows.values or "end" not in rows:
        role = "end" if "end" in rows else "start"
        period = _stated(rows, role, log) if "interval" in rows else np.full(len(rows), np.nan)
        if (unknown := ~(period > 0)).any():
            period = np.where(unknown, _from_steps(rows, role, log) if known_s is None else known_s, period)
        rows.values["start" if role == "end" else "end", None] = rows[role] + (period if role == "start" else -period)
        if "time" in rows and known_s is None:
            name = rows.heading("time")
            log.note_file(
                rows.path,
                f"took {name!r} as the start of each {np.median(period):g} s. If it is the end, add "
                f"{rows.layout.advice('end', name)}.",
            )
    length = rows["end"] - rows["start"]
    rows.skip((length < 0) | (length > LONGEST_S), "its interval runs backwards or is over an hour long", log)


def _stated(rows: Rows, role: str, log: ReadLog) -> Array:
    """The column of intervals, in seconds. If it has no unit, the one that matches the steps between times is taken."""
    name, values = rows.heading("interval"), rows["interval"]
    if rows.columns["interval"][0].unit:
        return values
    sizes, steps = unit_names("interval"), _steps(rows, role)[0]
    fitting = [unit for unit, size in sizes.items() if np.isin(steps, values * size).mean() > 0.5]
    if not (unit := next(iter(fitting), log.understanding.units.get(name))):
        raise rows.unknown_unit("interval")
    log.understanding.units[name] = unit
    return np.asarray(values * sizes[unit])


def _steps(rows: Rows, role: str) -> tuple[Array, Array, Array]:
    """For each distinct time of each station: the step to its next time (its previous one, if times are ends) or NaN,
    and the station. The third array gives each row's index into those two.
    """
    times = rows[role] if role == "start" else -rows[role]
    order, place = np.lexsort((times, rows["station"])), np.empty(len(rows), np.int64)
    station, times = rows["station"][order], times[order]
    new = np.append(True, (np.diff(station) != 0) | (np.diff(times).round(3) > 0))
    place[order], station = new.cumsum() - 1, station[new]
    steps = np.append(np.where(np.diff(station) == 0, np.diff(times[new]).round(3), np.nan), np.nan)
    return steps, station, place


def _from_steps(rows: Rows, role: str, log: ReadLog) -> Array | float:
    """Each row's interval: the commonest step between times, unless its station keeps to another for a while."""
    steps, station, place = _steps(rows, role)
    lengths, counts = np.unique(steps[np.isfinite(steps)], return_counts=True)
    if not len(lengths):
        raise InputError(
            f"{rows.path}: each station has one time, so its interval is not known. Add columns start_s and end_s."
        )
    usual = float(lengths[counts.argmax()])
    steps = np.where(np.abs(steps - usual) <= _JITTER * usual, usual, steps)
    run = np.cumsum(np.diff(steps, prepend=0) != 0)
    steady = (np.bincount(run)[run] >= _STEADY_STEPS) & (steps <= LONGEST_S)
    if (steps[steady] == usual).all():
        return usual
    # Where rows are missing, a station is taken to do as the others do at that time, or else as it did before.
    moment, elsewhere = np.empty(len(steps), np.int64), np.full(len(steps), np.nan)
    moment[place] = np.unique(rows[role], return_inverse=True)[1]
    np.fmin.at(elsewhere, moment[steady], steps[steady])
    own = _filled(np.where(steady, steps, elsewhere[moment]), station, usual)
    own = np.fmin(own, np.maximum(steps, steps[steady].min()))
    shortest = own.min()
    for period in np.unique(own)[1:]:
        if _counts_grow(rows, own == shortest, own == period, station, place, period / shortest):
            log.note(f"{rows.path}: some intervals last {shortest:g} s and some {period:g} s, as their times show.")
        else:
            own[own == period] = shortest
            log.note(
                f"{rows.path}: some rows are {period:g} s apart but count no more than those {shortest:g} s apart, so "
                f"all are taken to cover {shortest:g} s."
            )
    return np.asarray(own[place])


def _filled(periods: Array, station: Array, otherwise: float) -> Array:
    """Each NaN takes its station's last known value, or else its next."""
    for _ in range(2):
        last = np.maximum.accumulate(np.where(np.isfinite(periods), np.arange(len(periods)), 0))
        periods, station = np.where(station[last] == station, periods[last], periods)[::-1], station[::-1]
    return np.where(np.isnan(periods), otherwise, periods)


def _counts_grow(rows: Rows, short: Array, long: Array, station: Array, place: Array, factor: float) -> bool:
    """Whether the longer steps come with counts larger by about that factor: where the two meet, if they do."""
    if "flow" not in rows or rows.columns["flow"][0].unit not in (None, COUNT):
        return True
    flows = np.nan_to_num([rows.values["flow", column.lane] for column in rows.columns["flow"]]).clip(0).sum(axis=0)
    counts, edges = np.bincount(place, flows), (np.diff(station) == 0) & (np.diff(short + 2 * long) != 0)
    near = np.convolve(np.append(edges, False), np.ones(2 * _ROWS_BESIDE + 1))[_ROWS_BESIDE:-_ROWS_BESIDE] > 0
    near |= not ((near & short).any() and (near & long).any())
    return bool(np.median(counts[near & long]) > np.sqrt(factor) * np.median(counts[near & short]))

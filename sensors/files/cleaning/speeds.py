"""Holding the speeds that devices report against those that their positions show."""

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning import tracks
from roadfuse.sensors.files.cleaning.missing import placeholders
from roadfuse.sensors.files.cleaning.tracks import Fixes
from roadfuse.sensors.files.formats.columns import stated_unit, unit_names
from roadfuse.sensors.files.formats.rows import Rows
from roadfuse.sensors.files.text.log import QuestionError, ReadLog

NO_SPEED = (-1, -99, -999, -9999)  # what phones and loggers write where they have none
FASTEST_M_S = 70.0
_MANY_FIXES, _MOVED_M, _LEAST_TRACKS = 50, 20.0, 3
_MOVING_M_S, _HABIT = 5.0, 0.6  # of the devices: a habit of the source, and no fault of a few
_FEW = 0.005  # of the devices: in a large file with the wrong unit, fewer than this seem right by chance
_ONE_STAMP_M, _LOOKED_AT = 60.0, 200_000


def settle_speeds(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    """Give each fix a checked speed in m/s, in place. `rows` is the first file, of which only the columns are used."""
    coarse = _times_are_coarse(fixes, rows, log)
    if "speed" in rows:
        _mark_missing(fixes, rows, log)
        _check_moves(fixes, rows)
        if coarse:
            still = _moved_within_stamps(fixes.device, fixes.time_s, fixes.position_m) < _ONE_STAMP_M
            return fixes.keep(np.isfinite(fixes.speed_m_s) & ((fixes.speed_m_s != 0) | still))
        if not np.isnan(fixes.speed_m_s).all():
            _check_speed_unit(fixes, rows, log)
    _fill_speeds(fixes, rows, log)


def _times_are_coarse(fixes: Fixes, rows: Rows, log: ReadLog) -> bool:
    """Whether devices move far within one time stamp. Then positions tell no speed."""
    moved_m = _moved_within_stamps(*(each[:_LOOKED_AT] for each in (fixes.device, fixes.time_s, fixes.position_m)))
    if np.mean(moved_m > _ONE_STAMP_M) < 0.5:
        return False
    problem = (
        f"{rows.path}: a device has fixes about {np.median(moved_m[moved_m > _ONE_STAMP_M]):,.0f} m apart with the "
        f"same {rows.heading('time')!r}, so the times are too coarse, or one id stands for several devices."
    )
    if "speed" not in rows or rows.columns["speed"][0].unit is None:
        raise InputError(f"{problem} Export it again with the seconds, or with a speed whose heading has its unit.")
    log.note(f"{problem} The speeds were not checked against the positions, and zeros on the move were left out.", True)
    return True


def _moved_within_stamps(device: Array, time_s: Array, position_m: Array) -> Array:
    """For each fix, how far apart those of its device and time are."""
    first = np.flatnonzero(np.append(True, (np.diff(device) != 0) | (np.diff(time_s) != 0)))
    return np.repeat(np.maximum.reduceat(position_m, first) - position_m[first], np.diff(first, append=len(device)))


def _mark_missing(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    name, unit, speed = rows.heading("speed"), rows.columns["speed"][0].unit, fixes.speed_m_s
    signed = (least := np.fmin.reduce(speed)) < 0 and _carry_a_sign(fixes)
    marks = placeholders(np.abs(speed) if signed else speed, unit or 1, FASTEST_M_S if unit else np.inf)
    if marks:
        shown = " and ".join(f"{each / (unit or 1):g}" for each in marks)
        log.note(f"{rows.path}: took {shown} in {name!r} as a mark for no speed.")
        log.understanding.missing[name] = marks
    if signed:
        log.note(f"{rows.path}: its speeds are negative where positions fall, so their sign was dropped.")
        log.understanding.signed_speeds = True
    if least <= 0 and _zeros_are_missing(fixes):
        log.note(f"{rows.path}: most devices report some speeds of 0 while they move on, so those count as missing.")
        speed[(speed == 0) & (tracks.speeds_shown(fixes.device, fixes.time_s, fixes.position_m) > _MOVING_M_S)] = np.nan
    if least < 0 or marks:
        apply_marks(speed, rows, log)


def apply_marks(speed: Array, rows: Rows, log: ReadLog) -> None:
    """Replace the codes for no speed by NaN, and drop signs if the file's speeds are signed. Works in place."""
    marks = np.multiply(NO_SPEED, rows.columns["speed"][0].unit or 1)
    marks = marks[[0, 2, 3]] if log.understanding.signed_speeds else marks  # -99 is then a speed
    speed[np.isin(speed, [*marks, *log.understanding.missing.get(rows.heading("speed"), ())])] = np.nan
    if log.understanding.signed_speeds:
        np.abs(speed, out=speed)


def _carry_a_sign(fixes: Fixes) -> bool:
    falling = tracks.headings(fixes.device, fixes.time_s, fixes.position_m) < 0
    speeds = fixes.speed_m_s[falling & (fixes.speed_m_s != 0)]
    return bool(len(speeds) and np.mean(speeds < 0) > 0.5 and np.nanmedian(speeds) < -1)


def _zeros_are_missing(fixes: Fixes) -> bool:
    device, time_s, position_m, speed = (
        each[:_LOOKED_AT] for each in (fixes.device, fixes.time_s, fixes.position_m, fixes.speed_m_s)
    )
    if (
        not (speed == 0).any()
        or not (moving := tracks.speeds_shown(device, time_s, position_m) > 2 * _MOVING_M_S).any()
    ):
        return False
    return len(np.unique(device[moving & (speed == 0)])) > _HABIT * len(np.unique(device[moving]))


def _check_moves(fixes: Fixes, rows: Rows) -> None:
    if (
        len(fixes) > _MANY_FIXES
        and np.ptp(fixes.position_m) < _MOVED_M
        and np.mean(np.abs(fixes.speed_m_s) > 2) > 0.5
        and len(fixes.names) < len(fixes) / 2
    ):
        raise QuestionError(
            f"{rows.path}: all its fixes are within {np.ptp(fixes.position_m):.1f} m, though they report moving. The "
            "column or the unit of position is probably wrong: give it with "
            f"{rows.layout.advice('position', 'COLUMN', 'UNIT')}.",
            rows.other_units("position") if rows.columns.get("position") else (),
        )


def _fill_speeds(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    if (missing := np.isnan(fixes.speed_m_s)).any():
        fixes.speed_m_s[missing] = tracks.speeds_shown(fixes.device, fixes.time_s, fixes.position_m)[missing]
        if (alone := np.isnan(fixes.speed_m_s)).all():
            raise InputError(
                f"{rows.path}: no column gives a speed, and no device has two fixes to take one from. Name it with "
                f"{rows.layout.advice('speed', 'COLUMN')}."
            )
        fixes.keep(~alone)
        log.note(
            f"{rows.path}: {missing.sum():,} fixes have no speed, which was taken from their positions."
            + (f" {alone.sum():,} with no fix beside them were left out." if alone.any() else "")
        )


def _check_speed_unit(fixes: Fixes, rows: Rows, log: ReadLog) -> None:
    """Attackers may be nearly all the devices, so the stated unit stands if even a few bear it out."""
    column = rows.columns["speed"][0]
    ratios = tracks.speed_ratios(fixes.device, fixes.time_s, fixes.position_m, fixes.speed_m_s, len(fixes.names))
    ratios = ratios[np.isfinite(ratios) & (ratios > 0)]
    typical = float(np.median(ratios)) if len(ratios) else np.nan
    agreed = (
        len(ratios) >= (_LEAST_TRACKS if column.unit and abs(np.log(typical)) < 0.4 else 1)
        and np.mean(np.abs(ratios / typical - 1) < 0.2) > 0.5
    )
    borne_out = np.sum(np.abs(ratios - 1) < 0.1) >= max(min(_LEAST_TRACKS, len(ratios) / 4), _FEW * len(ratios))
    size = (column.unit or 1) / typical
    unit = next((name for name, each in unit_names("speed").items() if abs(size / each - 1) < 0.07), None)
    if column.unit is None:
        if not (agreed and unit):
            question = rows.unknown_unit("speed")
            twice = [a / b for a in unit_names("speed").values() for b in unit_names("speed").values()]
            factors = [f"{each:.4g}" for each in twice if abs(size / each - 1) < 0.03]  # of a value converted twice
            answers = [rows.layout.answer("speed", column.name, factor) for factor in factors[:1]]
            question.answers = answers if agreed else question.answers
            raise question
        log.note(f"{rows.path}: read {column.name!r} as {unit}, which is what the positions show.")
        log.understanding.units[column.name] = unit
        fixes.speed_m_s *= unit_names("speed")[unit]
    elif agreed and not column.forced and not 0.75 < typical < 1.33 and not borne_out:
        raise QuestionError(
            f"{rows.path}, column {column.name!r}: read in its stated unit, it is {typical:.2f} times the speed that "
            "the positions show. "
            f"If the positions are right, add {rows.layout.advice('speed', column.name, unit or f'{size:.4g}')}; "
            "if the speeds are, check the unit of position, or insist with "
            f"{rows.layout.advice('speed', column.name, f'{column.unit:.6g}')}.",
            [rows.layout.answer("speed", column.name, unit)] if unit and not stated_unit("speed", column.name) else (),
        )
    elif agreed and not 0.9 < typical < 1.1:
        log.note(f"{rows.path}: {column.name!r} is {typical:.2f} times the speed that the positions show.", doubt=True)
    elif not len(ratios) and not column.forced and np.mean(fixes.speed_m_s > FASTEST_M_S) > 0.5:
        raise rows.unknown_unit("speed")

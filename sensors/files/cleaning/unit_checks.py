"""A loop file's readings in known units, for the whole road, and without those that stand for no reading."""

from dataclasses import replace

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.missing import placeholders
from roadfuse.sensors.files.cleaning.occupancy import LANE_VEH_H, VEHICLE_M
from roadfuse.sensors.files.formats.columns import BY_LANE, COUNT, MILE_M
from roadfuse.sensors.files.formats.rows import Rows
from roadfuse.sensors.files.text.log import ReadLog

_MOST = {"speed": 55.0, "occupancy": 1.0}
_WHOLE_SHARE = 0.9  # of an interval's samples
_CRAWL_M_S, _MOVING_M_S, _DENSE = 1.2, 15.0, 0.4
_MOST_VEH_H_LANE, _MOST_VEH_H = 4000, 25_000


def speeds_from_travel_times(rows: Rows, length_m: Array) -> None:
    if "travel_time" in rows and "speed" not in rows:
        rows.values["speed", None] = length_m / np.where(rows["travel_time"] > 0, rows["travel_time"], np.nan)
        rows.columns["speed"] = [replace(rows.columns["travel_time"][0], unit=1.0)]


def to_known_units(rows: Rows, lanes: Array, log: ReadLog, live: bool = False) -> None:
    """`lanes` is by row, and NaN if not known. A negative reading is a detector's mark for none. What a whole file
    shows goes into the log's understanding, and a `live` feed takes it from there.
    """
    seconds, known = rows["end"] - rows["start"], log.understanding
    for role in (role for role in BY_LANE if role in rows):
        columns, name = rows.columns[role], rows.heading(role)
        values = np.stack([rows.values[role, column.lane] for column in columns])
        values[~(values >= 0) | np.isinf(values)] = np.nan
        unit = columns[0].unit
        if not live:
            _find_placeholders(rows, role, values, log)
        values[np.isin(values, known.missing.get(name, ()))] = np.nan
        if unit is None and not live and (found := _unit_shown(rows, role, values, lanes, log)):
            known.units[name] = found
        if unit is None and (values > 0).any():
            unit = _told_unit(rows, role, known.units.get(name), values)
        if unit == COUNT:
            values *= 3600 / np.where(seconds > 0, seconds, np.nan)
        if columns[0].per_lane and role in ("flow", "density") and not _by_lane(rows, role):
            values *= _required(rows, role, lanes)
        if role == "flow" and "samples" in rows:
            _leave_out_part_counts(rows, values, log)
        rows.values.update({(role, column.lane): each for column, each in zip(columns, values, strict=True)})


def _find_placeholders(rows: Rows, role: str, values: Array, log: ReadLog) -> None:
    name, unit = rows.heading(role), rows.columns[role][0].unit
    most = _MOST.get(role, np.inf) if unit else 100 if role == "occupancy" else np.inf
    found = [each for each in placeholders(values, abs(unit or 1), most) if role != "occupancy" or each > most]
    log.understanding.missing.pop(name, None)
    if found:
        log.understanding.missing[name] = found
        shown = " and ".join(f"{each / abs(unit or 1):g}" for each in found)
        log.note_file(rows.path, f"took {shown} in {name!r} as a mark for no reading.")


def _told_unit(rows: Rows, role: str, told: str | None, values: Array) -> float:
    """The unit that the data showed the column to have. Occupancies in percent are turned into shares, in place."""
    if role == "occupancy":
        values /= 100 if told == "pct" else 1
    elif not told:
        raise rows.unknown_unit(role)
    return COUNT if told == "count" else 1.0


def _by_lane(rows: Rows, role: str) -> bool:
    return "lane" in rows or rows.columns[role][0].lane is not None


def _required(rows: Rows, role: str, lanes: Array) -> Array:
    if not (lanes >= 1).all():
        raise InputError(
            f"{rows.path}, line {rows.lines[~(lanes >= 1)][0]}: {rows.heading(role)!r} is for one lane, and the number "
            "of lanes is not known. Add a column `lanes`, here or in the station table."
        )
    return lanes


def _unit_shown(rows: Rows, role: str, values: Array, lanes: Array, log: ReadLog) -> str | None:
    if not (values > 0).any():
        return None
    if role == "occupancy":
        if percent := _why_percent(rows, values, lanes):
            log.note_file(rows.path, f"read occupancy as a percentage, since {percent}.")
        return "pct" if percent else "share"
    if role != "flow":
        raise rows.unknown_unit(role)
    unit, why = _flow_unit(rows, values)
    log.note_file(rows.path, f"read {rows.heading(role)!r} as {'counts' if unit == 'count' else unit}, {why}.")
    return unit


def _why_percent(rows: Rows, values: Array, lanes: Array) -> str | None:
    """A light road's percentages stay under 1, and as shares they would be those of a standstill."""
    if np.quantile(values[values > 0], 0.98) > 1:
        return "it goes above 1"

    def first(role: str) -> Array:
        return rows.values[role, rows.columns[role][0].lane] if role in rows else np.full(len(rows), np.nan)

    occupancy, flow, speed = values[0], first("flow"), first("speed")
    if (timed := (speed > 0) & (occupancy > 0)).any():
        if np.median(occupancy[timed]) > _DENSE and np.mean(speed[timed] > _MOVING_M_S) > 0.9:
            return "as a share it would not let traffic move so fast"
        if np.median(speed[timed]) < _MOVING_M_S:
            return None
    if (counted := (flow > 0) & (occupancy > 0)).any():
        each = 1 if _by_lane(rows, "flow") else np.where(lanes >= 1, lanes, np.ceil(flow / LANE_VEH_H))[counted]
        crawling = np.quantile(flow[counted] / 3600 / each * VEHICLE_M / occupancy[counted], 0.9) < _CRAWL_M_S
        return "as a share it would put all traffic at a crawl" if crawling else None
    if not timed.any() and rows.heading("occupancy") != "occupancy" and np.median(values[values > 0]) > _DENSE:
        raise rows.unknown_unit("occupancy")
    return None


def _flow_unit(rows: Rows, values: Array) -> tuple[str, str]:
    """Counts or veh/h, where the distance driven tells, or only one of them is a flow that a road could have."""
    seconds, by_lane = np.maximum(rows["end"] - rows["start"], 1e-9), _by_lane(rows, "flow")
    if "distance_driven" in rows and "travel_time" in rows and "speed" in rows:
        with np.errstate(all="ignore"):
            ratio = values[0] * rows["travel_time"] * rows["speed"] / (MILE_M * rows["distance_driven"])
        known = np.isfinite(ratio) & (ratio > 0)
        for unit, expected in (("count", 1), ("veh/h", 3600 / seconds[known])):
            if known.any() and abs(np.log(np.median(ratio[known] / expected))) < 0.25:
                return unit, "as the distance driven shows"
    peak, as_counts = (np.quantile(each[each > 0], 0.98) for each in (values, values * 3600 / seconds))
    of_lanes = by_lane or bool(rows.layout.format and rows.layout.format.sample_s)
    if np.median(seconds) == 3600 or as_counts > (_MOST_VEH_H_LANE if of_lanes else _MOST_VEH_H):
        return "veh/h", "by its size"
    if peak < max(2 * 3600 / np.median(seconds), 250 if by_lane else 0) or (of_lanes and not by_lane):
        return "count", "by its size"
    raise rows.unknown_unit("flow")


def _leave_out_part_counts(rows: Rows, values: Array, log: ReadLog) -> None:
    sample_s = rows.layout.format.sample_s if rows.layout.format else 0
    whole = (rows["end"] - rows["start"]) / sample_s if sample_s else np.fmax.reduce(rows["samples"])
    if (part := rows["samples"] < _WHOLE_SHARE * whole).any():
        values[:, part] = np.nan
        log.note(
            f"{rows.path}: left out the counts of {part.sum():,} rows, such as line {rows.lines[part][0]}, whose "
            f"{rows.heading('samples')!r} shows that they cover only part of their interval."
        )

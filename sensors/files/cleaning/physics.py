"""A last check of what was read, whatever its format: that a road could have it.

Some sensors may be faulty, so only the median station has to make sense.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.cleaning.geometry import are_degrees, metres_between, on_plane
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.formats.rows import Rows
from roadfuse.sensors.files.text.log import Answer, QuestionError, ReadLog

_MOST_LANES = 20
_MOST_VEH_H_LANE, _MOST_VEH_H = 3200.0, 25_000.0
_BUSY = 0.9  # the quantile of a station's readings that is checked
_FASTEST_M_S = 50.0
_MOST_MISMATCH = 2.0  # between flow and speed times density
_VEHICLE_RANGE_M = (1.0, 60.0)
_LEAST_EXTENT_M = 20.0
_LEAST_APART_M, _WINDING = 50.0, (0.8, 1.45)
_LEAST_COMPARED, _MOST_COMPARED, _NEIGHBOURS = 10, 5000, 8


def check_loops(loops: Sequence[Series], path: Path, other_units: Mapping[str, Sequence[Answer]]) -> None:
    """Refuse readings that no road could have. `other_units` has the flags that read each role in another unit."""

    def refuse(problem: str, cause: str, *roles: str) -> None:
        answers = [answer for role in roles for answer in other_units.get(role, ())]
        raise QuestionError(f"{path}: {problem}, which no road has. {cause}", answers)

    for series in loops:
        if series.station.lanes > _MOST_LANES:
            refuse(
                f"station {series.name} has {series.station.lanes:,.0f} lanes",
                "Its lane column is probably something else: leave it out with --loop-columns lane= or "
                "--station-columns lanes=",
            )
    flow = _middle(loops, lambda s: s.values("flow"), _BUSY)
    lane_flow = _middle(
        loops, lambda s: s.values("flow") / (s.station.lanes if s.station.lanes >= 1 else np.nan), _BUSY
    )
    if flow > _MOST_VEH_H or lane_flow > _MOST_VEH_H_LANE:
        amount = f"{flow:,.0f} veh/h" + (f", {lane_flow:,.0f} a lane" if lane_flow > 0 else "")
        refuse(
            f"its flows reach {amount}",
            "They are probably hourly rates, or counts over longer intervals than its times show. Give their unit, as "
            "in --loop-columns flow=COLUMN:veh/h.",
            "flow",
        )
    if (speed := _middle(loops, lambda s: s.values("speed"), _BUSY)) > _FASTEST_M_S:
        refuse(
            f"its speeds reach {3.6 * speed:,.0f} km/h",
            "Their unit is probably wrong. Give it, as in --loop-columns speed=COLUMN:km/h.",
            "speed",
        )
    ratio = _middle(loops, lambda s: s.values("flow") / (3.6 * s.values("speed") * s.values("density")))
    if ratio > _MOST_MISMATCH or ratio < 1 / _MOST_MISMATCH:
        refuse(
            f"its flow is {ratio:.2g} times its speed times its density",
            "One of them is probably for a single lane, or in another unit. Give the unit, or leave one out with "
            "--loop-columns density=",
            "flow",
            "speed",
            "density",
        )
    length_m = _middle(loops, _vehicle_m)
    if length_m < _VEHICLE_RANGE_M[0] or length_m > _VEHICLE_RANGE_M[1]:
        refuse(
            f"its flow, speed and occupancy make vehicles {length_m:.2g} m long",
            "The unit of flow or of occupancy is probably wrong. Give it, as in --loop-columns occupancy=COLUMN:pct.",
            "occupancy",
            "flow",
        )
    places = [series.station.position_m for series in loops]
    if len(places) > 2 and np.ptp(places) < _LEAST_EXTENT_M:
        refuse(
            f"its {len(places)} stations are within {np.ptp(places):.1f} m of each other",
            "The unit of position is probably wrong, as in --loop-columns position=COLUMN:km. If they are lanes, name "
            "their column with lane=COLUMN.",
            "position",
        )


def check_station_places(marks: Array, log: ReadLog) -> None:
    """`marks` are x, y and position. Between stations, a road is only a little longer than the straight line."""
    marks = marks[np.isfinite(marks).all(axis=1)]
    x, y, position_m = marks[np.argsort(marks[:, 2])].T
    if len(marks) > 2 and are_degrees(x, y) and (apart := (straight_m := metres_between(x, y)) > _LEAST_APART_M).any():
        ratio = float(np.median(np.diff(position_m)[apart] / straight_m[apart]))
        if not _WINDING[0] < ratio < _WINDING[1]:
            log.note(
                f"The stations' positions put them {ratio:.2g} times as far apart as their coordinates do. The "
                "positions were used: check their unit.",
                doubt=True,
            )


def why_not_along_one_road(rows: Rows) -> str | None:
    """For fixes that have both positions and coordinates: how the two disagree, if they do."""
    some = np.flatnonzero(np.isfinite(rows["x"] + rows["y"]))
    some = some[:: 1 + len(some) // _MOST_COMPARED]
    if len(some) < _LEAST_COMPARED:
        return None
    points, position_m = on_plane(rows["x"][some], rows["y"][some]), rows["position"][some]
    apart_m, other = KDTree(points).query(points, min(_NEIGHBOURS, len(some)))
    near = apart_m[:, 1:] < _LEAST_APART_M
    differences_m = np.abs(position_m[other] - position_m[:, None])[:, 1:][near]
    if near.any() and (differ_m := np.quantile(differences_m, 0.75)) > 4 * _LEAST_APART_M:
        return f"differs by {differ_m:,.0f} m between fixes at one place, as a trip meter would"
    if (straight_m := np.hypot(*np.ptp(points, axis=0))) > 4 * _LEAST_APART_M and np.ptp(position_m) < straight_m / 2:
        return f"spans {np.ptp(position_m):,.0f} m where the coordinates span {straight_m:,.0f} m"
    return None


def _vehicle_m(series: Series) -> Array:
    return 3600 * series.values("speed") * series.values("occupancy") * series.station.lanes / series.values("flow")


def _middle(loops: Sequence[Series], values_of: Callable[[Series], Array], quantile: float = 0.5) -> float:
    """The median, over the stations, of this quantile of their positive values. NaN if no station has any."""
    found = []
    for series in loops:
        with np.errstate(all="ignore"):
            values = values_of(series)
            if len(known := values[np.isfinite(values) & (values > 0)]):
                found.append(np.quantile(known, quantile))
    return float(np.median(found)) if found else np.nan

"""Counts at on-ramps and off-ramps: from files of their own, or from the loop files where those have some."""

import contextlib
from dataclasses import replace

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.formats.unread import RAMPS
from roadfuse.sensors.files.inputs import Inputs, Observed
from roadfuse.sensors.files.loops import read_loops
from roadfuse.sensors.files.stations import read_stations
from roadfuse.sensors.files.text.log import ReadLog

_NOT_COUNTS = ("speed", "density", "occupancy")


def read_ramps(inputs: Inputs, main: Observed, log: ReadLog, whole: bool = False) -> dict[str, list[Series]]:
    """The ramps' counts by kind, OR or FR. `main` is what was read of the main line, and `log` is that reading's.
    Only the main line's span of time is kept, unless the `whole` is asked for.
    """
    if not inputs.ramps and not _tells_kinds(log):
        return {}
    found, errors = {}, []
    for kind in RAMPS:
        own = ReadLog(log.strict and bool(inputs.ramps), reworded=log.reworded)
        try:
            found[kind] = _of_kind(inputs, kind, main, own)
        except InputError as error:
            errors.append(error)
        if inputs.ramps and kind in found:
            log.take(own, broken=len(found) == 1)  # both kinds are read from the same lines
    if inputs.ramps and not any(found.values()):
        errors.append(InputError(f"{inputs.ramps[0]}: it has no count on this road. Check the file."))
        if not inputs.road:
            raise errors[0]
        log.note(f"No ramps' counts are used on the road {inputs.road}. {errors[0]}")
    return found if whole else dict(replace(main, ramps=found).within(*main.span_s()).ramps)


def _tells_kinds(log: ReadLog) -> bool:
    return any("type" in each.columns or (each.format or "").startswith("PeMS") for each in log.files)


def _of_kind(inputs: Inputs, kind: str, main: Observed, log: ReadLog) -> list[Series]:
    hints, paths = replace(inputs.hints, part=kind), inputs.ramps or inputs.loops
    listed = read_stations([], {}, hints, log)
    with contextlib.suppress(InputError):  # the table may list the main line alone
        listed = read_stations(inputs.stations, inputs.columns.get("station", {}), hints, log)
    given = {role: name for role, name in inputs.columns.get("loop", {}).items() if role not in _NOT_COUNTS}
    ramps, clocks = read_loops(paths, given, listed, inputs.select, hints, log)
    if not _tells_kinds(log):
        raise InputError(
            f"{paths[0]}: it does not say which are on-ramps and which off-ramps. Add a column `type` that holds OR "
            "or FR, there or in the station table."
        )
    if set(clocks.values()) != {main.clock}:
        raise InputError(f"{paths[0]}: its times are not of the same kind as the loops'. Write both in one way.")
    taken = {series.name for series in main.loops}
    placed = (_placed(each, main) for each in ramps if "flow" in each.readings and each.name not in taken)
    return [series for series in placed if np.isfinite(series.station.position_m)]


def _placed(series: Series, main: Observed) -> Series:
    station = main.line.placed(series.station) if main.line and series.station.has_only_coordinates else series.station
    return replace(series, station=station, readings={"flow": series.readings["flow"]})

"""Files of many roads, read a road at a time. Each file is parsed once."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from roadfuse.experiments.jobs.recorded.recorded_job import Request
from roadfuse.experiments.jobs.recorded.splitting import inputs_by_road
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.cleaning.tracks import Fixes
from roadfuse.sensors.files.inputs import UNKNOWN_DIRECTION, Inputs, Observed
from roadfuse.sensors.files.text.log import ReadLog

Roads = dict[str, Observed]
_Read = TypeVar("_Read")
_LEAST_TRIP_M = 600.0


def read_roads(request: Request, log: ReadLog) -> Roads:
    if not request.inputs.loops and not request.inputs.probes:
        request.read(log)  # which says so
    return _with_distinct_names(read_by_road(request.inputs, lambda inputs: _read(request, inputs, log), log))


def read_by_road(whole: Inputs, read: Callable[[Inputs], tuple[_Read, ReadLog]], log: ReadLog) -> dict[str, _Read]:
    """A road that cannot be read is left out, with a note."""
    roads, errors, guessed = dict[str, _Read](), [], []
    for name, inputs in inputs_by_road(replace(whole, hints=replace(whole.hints, parsed={}))):
        try:
            roads[name], own = read(inputs)
        except InputError as error:
            errors.append(error)
            log.note(f"Left out the road {name}. {error}")
            continue
        guessed += [name] * (UNKNOWN_DIRECTION in own.notes)
        own.notes = [note for note in own.notes if note != UNKNOWN_DIRECTION]
        log.take_new(own)
        own.understanding.detectors |= log.understanding.detectors
        log.files, log.suspects, log.understanding = own.files, log.suspects | own.suspects, own.understanding
    if not roads or (errors and log.strict):
        raise errors[0]
    if guessed:
        log.note(f"Of {', '.join(guessed)}: {UNKNOWN_DIRECTION}")
    return roads


def _read(request: Request, inputs: Inputs, log: ReadLog) -> tuple[Observed, ReadLog]:
    """Where the probes do not show the road's direction its loops do, and where none fits the road it has none."""

    def read(**changes: Any) -> tuple[Observed, ReadLog]:
        observed = replace(request, inputs=replace(inputs, **changes)).read(
            own := ReadLog(log.strict, reworded=log.reworded)
        )
        if len(observed.fixes) and observed.line and "freeway" not in own.files[-1].columns:
            _drop_crossing(observed.fixes)
        return observed, own

    try:
        return read()
    except InputError:
        if not (inputs.loops and inputs.probes):
            raise
    observed, own = read(probes=())
    try:
        with_probes, its_log = read(direction=observed.direction)
    except InputError as error:
        if log.strict:
            raise
        own.note(f"No probes are used on the road {inputs.select.freeway}{inputs.select.heading or ''}. {error}")
        return observed, own
    its_log.take(own, broken=False)
    return with_probes, its_log


def _drop_crossing(fixes: Fixes) -> None:
    """Coordinates also put on a road the devices that only cross it. Those cover little of it."""
    least, most = np.full(len(fixes.names), np.inf), np.full(len(fixes.names), -np.inf)
    np.minimum.at(least, fixes.device, fixes.position_m)
    np.maximum.at(most, fixes.device, fixes.position_m)
    fixes.keep((most - least > _LEAST_TRIP_M)[fixes.device])


def _with_distinct_names(roads: Roads) -> Roads:
    """A sensor whose name is on several roads is a sensor of its own on each."""
    stations = Counter(series.name for each in roads.values() for series in each.loops)
    devices = Counter(
        name for each in roads.values() for name in each.fixes.names.take(np.unique(each.fixes.device)).to_pylist()
    )
    distinct = {}
    for road, each in roads.items():
        names = pa.array(
            [name + f" ({road})" * (devices[name] > 1) for name in each.fixes.names.to_pylist()], pa.string()
        )
        distinct[road] = replace(
            each, loops=named_apart(each.loops, road, stations), fixes=replace(each.fixes, names=names)
        )
    return distinct


def named_apart(loops: Sequence[Series], road: str, roads_by_name: Counter[str]) -> list[Series]:
    return [replace(each, name=each.name + f" ({road})" * (roads_by_name[each.name] > 1)) for each in loops]

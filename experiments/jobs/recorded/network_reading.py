"""Files of many roads, read a road at a time. Each file is parsed once."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from roadfuse.experiments.jobs.recorded.request import Request, Roads
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.cleaning.tracks import Fixes
from roadfuse.sensors.files.inputs import UNKNOWN_DIRECTION, Inputs, Observed, read_inputs
from roadfuse.sensors.files.questions import read_or_ask
from roadfuse.sensors.files.sensor_names import with_distinct_names
from roadfuse.sensors.files.text.log import ReadLog

Survey = dict[Path, set[tuple[str, str]] | str]
_Read = TypeVar("_Read")
_LEAST_TRIP_M = 600.0


def read_roads(request: Request, log: ReadLog) -> Roads:
    if not (request.is_network and (request.inputs.loops or request.inputs.probes)):
        return {None: request.read(log)}
    roads = read_by_road(request.inputs, lambda inputs: _read(request, inputs, log), log)
    return Roads(with_distinct_names(roads).items())


def read_by_road(whole: Inputs, read: Callable[[Inputs], tuple[_Read, ReadLog]], log: ReadLog) -> dict[str, _Read]:
    """A road that cannot be read is left out, with a note."""
    roads, errors, guessed = dict[str, _Read](), [], []
    whole = replace(whole, hints=replace(whole.hints, parsed={}))
    for name, inputs in inputs_by_road(whole, survey(whole)):
        try:
            roads[name], own = read(replace(inputs, road=name))
        except InputError as error:
            errors.append(error)
            log.note(f"Left out the road {name}. {error}")
            continue
        if UNKNOWN_DIRECTION in own.notes:
            guessed.append(name)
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
        own.note(f"No probes are used on the road {inputs.road}. {error}")
        return observed, own
    its_log.take(own, broken=False)
    return with_probes, its_log


def _drop_crossing(fixes: Fixes) -> None:
    """Coordinates also put on a road the devices that only cross it. Those cover little of it."""
    least, most = np.full(len(fixes.names), np.inf), np.full(len(fixes.names), -np.inf)
    np.minimum.at(least, fixes.device, fixes.position_m)
    np.maximum.at(most, fixes.device, fixes.position_m)
    fixes.keep((most - least > _LEAST_TRIP_M)[fixes.device])


def survey(inputs: Inputs) -> Survey:
    """Each file's roads; or its error, if it does not get as far as showing any."""
    surveyed: Survey = {}
    for path in (*inputs.loops, *inputs.probes):
        found = surveyed[path] = set[tuple[str, str]]()
        alone = replace(without(inputs, {*inputs.files()} - {path}), since=None, until=None)
        try:
            read_inputs(replace(alone, select=replace(inputs.select, found=found)), ReadLog())
        except InputError as error:
            surveyed[path] = found or str(error)
    return surveyed


def without(inputs: Inputs, paths: Collection[Path]) -> Inputs:
    loops, probes = ([path for path in each if path not in paths] for each in (inputs.loops, inputs.probes))
    return replace(inputs, loops=loops, probes=probes)


def inputs_by_road(inputs: Inputs, surveyed: Survey) -> list[tuple[str, Inputs]]:
    found = [surveyed[path] for path in inputs.loops or inputs.probes]
    if not (roads := {road for each in found if not isinstance(each, str) for road in each} - {("", "")}):
        read_or_ask(inputs, ReadLog())  # which raises a better error, if there is one
        raise InputError(
            f"No column of {inputs.files()[0]} or of a station table names a freeway or a direction, which --each "
            "freeway and a network need. Name it with --loop-columns freeway=COLUMN."
        )
    asked = inputs.select
    return [
        (
            f"{name} {heading}".strip(),
            replace(inputs, select=replace(asked, freeway=name or None, heading=heading or asked.heading)),
        )
        for name, heading in sorted(roads)
    ]

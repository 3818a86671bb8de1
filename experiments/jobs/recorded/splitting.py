"""Files of many roads and days as one part for each. A file, road or day that cannot be used fails alone."""

import copy
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from roadfuse.experiments.jobs.recorded.recorded_job import Request
from roadfuse.experiments.units import Clock
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.inputs import Inputs, Observed, read_inputs
from roadfuse.sensors.files.questions import read_or_ask
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.times import DAY_S

_MOST_DAYS = 800


@dataclass(frozen=True)
class Part:
    """`observed` is the whole road's, of which the part is `span_s`; or else there is an `error`."""

    road: str
    day: str
    error: str | None = None
    request: Request | None = None
    observed: Observed | None = None
    log: ReadLog | None = None
    span_s: tuple[float, float] = (-math.inf, math.inf)

    def cut(self) -> "Part":
        """With its own data alone."""
        assert self.observed
        own = replace(self.observed, fixes=replace(self.observed.fixes)).within(*self.span_s)
        return replace(self, observed=own, log=copy.deepcopy(self.log))


def split(request: Request, by: Collection[str], empty: ReadLog) -> list[Part]:
    """`by` holds day, freeway or both. If no part at all can be used, the first error is raised."""
    request = replace(request, inputs=replace(request.inputs, most_days=_MOST_DAYS)) if "day" in by else request
    surveyed = _survey(request.inputs) if "freeway" in by else None
    parts, unread = list[Part](), dict[Path, str]()
    for name, inputs in _roads(request.inputs, surveyed) if surveyed is not None else [("", request.inputs)]:
        try:
            try:
                observed = replace(request, inputs=_without(inputs, unread)).read(log := copy.deepcopy(empty))
            except InputError:
                surveyed = surveyed or _survey(request.inputs)
                if unread or not (unread := _unreadable(request.inputs, surveyed)):
                    raise
                observed = replace(request, inputs=_without(inputs, unread)).read(log := copy.deepcopy(empty))
        except InputError as error:
            parts.append(Part(name, "", str(error)))
        else:
            whole = Part(name, "", None, replace(request, inputs=inputs), observed, log)
            parts += _days(whole) if "day" in by else [whole]
    if all(part.error for part in parts):
        raise InputError(str(parts[0].error))
    return parts + [Part("", "", error) for error in unread.values()]


def folder_names(parts: list[Part]) -> list[str]:
    """Made of what is safe on any system, and distinct whatever the case."""
    names: dict[str, str] = {}
    for part in parts:
        name = first = re.sub(r"[^A-Za-z0-9]+", "-", f"{part.road[:60]} {part.day}").strip("-") or "run"
        for number in range(2, len(parts) + 3):
            if name.lower() not in {*names, "progress"}:
                break
            name = f"{first}-{number}"
        names[name.lower()] = name
    return list(names.values())


def inputs_by_road(inputs: Inputs) -> list[tuple[str, Inputs]]:
    """Each road that the files name, and the inputs that select it."""
    return _roads(inputs, _survey(inputs))


def _survey(inputs: Inputs) -> dict[Path, set[tuple[str, str]] | str]:
    """Each file's roads; or its error, if it does not get as far as showing any."""
    surveyed: dict[Path, set[tuple[str, str]] | str] = {}
    for path in (*inputs.loops, *inputs.probes):
        found = surveyed[path] = set[tuple[str, str]]()
        alone = replace(_without(inputs, {*inputs.files()} - {path}), since=None, until=None)
        try:
            read_inputs(replace(alone, select=replace(inputs.select, found=found)), ReadLog())
        except InputError as error:
            surveyed[path] = found or str(error)
    return surveyed


def _unreadable(inputs: Inputs, surveyed: dict[Path, set[tuple[str, str]] | str]) -> dict[Path, str]:
    """Where no file of a kind can be read alone, none is blamed."""
    unread: dict[Path, str] = {}
    for paths in (inputs.loops, inputs.probes):
        errors = {path: error for path in paths if isinstance(error := surveyed[path], str)}
        unread |= errors if len(errors) < len(paths) else {}
    return unread


def _without(inputs: Inputs, paths: Collection[Path]) -> Inputs:
    loops, probes = ([path for path in each if path not in paths] for each in (inputs.loops, inputs.probes))
    return replace(inputs, loops=loops, probes=probes)


def _roads(inputs: Inputs, surveyed: dict[Path, set[tuple[str, str]] | str]) -> list[tuple[str, Inputs]]:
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


def _days(road: Part) -> Iterator[Part]:
    """From one local midnight to the next."""
    assert road.request and road.observed
    clock, (first_s, last_s) = Clock.of_data(road.observed), road.observed.span_s()
    start_s = clock.midnight_s(first_s)
    while start_s < last_s or start_s <= first_s:
        end_s = clock.midnight_s(start_s + 1.5 * DAY_S)
        day = f"{clock.moment(start_s):%Y-%m-%d}" if clock.dated else f"day {start_s // DAY_S + 1:.0f}"
        times_s = [road.observed.fixes.time_s, *((each.start_s + each.end_s) / 2 for each in road.observed.loops)]
        if any(((start_s < each) & (each < end_s)).any() for each in times_s):
            yield replace(road, day=day, span_s=(start_s, end_s))
        else:
            yield Part(road.road, day, "The files have no reading on this day.")
        start_s = end_s

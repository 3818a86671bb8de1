"""Files of many roads and days as one part for each. A file, road or day that cannot be used fails alone."""

import copy
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from roadfuse.experiments.jobs.recorded.network_reading import Survey, inputs_by_road, read_roads, survey, without
from roadfuse.experiments.jobs.recorded.request import Request, Roads, time_span_s
from roadfuse.experiments.units import Clock
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.times import DAY_S

_MOST_DAYS = 800


@dataclass(frozen=True)
class Part:
    """`roads` has all the days' readings, of which the part is `span_s`; or else there is an `error`."""

    road: str
    day: str
    error: str | None = None
    request: Request | None = None
    roads: Roads | None = None
    log: ReadLog | None = None
    span_s: tuple[float, float] = (-math.inf, math.inf)

    def cut(self) -> "Part":
        """With its own data alone, and the roads that have some."""
        assert self.roads
        own = {name: replace(each, fixes=replace(each.fixes)).within(*self.span_s) for name, each in self.roads.items()}
        own = {name: each for name, each in own.items() if each.loops or len(each.fixes)}
        return replace(self, roads=own, log=copy.deepcopy(self.log))


def split(request: Request, by: Collection[str], empty: ReadLog) -> list[Part]:
    """`by` holds day, freeway or both. If no part at all can be used, the first error is raised."""
    request = replace(request, inputs=replace(request.inputs, most_days=_MOST_DAYS)) if "day" in by else request
    surveyed = survey(request.inputs) if "freeway" in by else None
    parts, unread = list[Part](), dict[Path, str]()
    for name, inputs in inputs_by_road(request.inputs, surveyed) if surveyed is not None else [("", request.inputs)]:
        try:
            try:
                roads = read_roads(replace(request, inputs=without(inputs, unread)), log := copy.deepcopy(empty))
            except InputError:
                surveyed = surveyed or survey(request.inputs)
                if unread or not (unread := _unreadable(request.inputs, surveyed)):
                    raise
                roads = read_roads(replace(request, inputs=without(inputs, unread)), log := copy.deepcopy(empty))
        except InputError as error:
            parts.append(Part(name, "", str(error)))
        else:
            whole = Part(name, "", None, replace(request, inputs=inputs), roads, log)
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


def _unreadable(inputs: Inputs, surveyed: Survey) -> dict[Path, str]:
    """Where no file of a kind can be read alone, none is blamed."""
    unread: dict[Path, str] = {}
    for paths in (inputs.loops, inputs.probes):
        errors = {path: error for path in paths if isinstance(error := surveyed[path], str)}
        unread |= errors if len(errors) < len(paths) else {}
    return unread


def _days(road: Part) -> Iterator[Part]:
    """From one local midnight to the next."""
    assert road.roads
    read = list(road.roads.values())
    clock, (first_s, last_s) = Clock.of_data(read[0]), time_span_s(read)
    times_s = [each.fixes.time_s for each in read] + [(s.start_s + s.end_s) / 2 for each in read for s in each.loops]
    start_s = clock.midnight_s(first_s)
    while start_s < last_s or start_s <= first_s:
        end_s = clock.midnight_s(start_s + 1.5 * DAY_S)
        day = f"{clock.moment(start_s):%Y-%m-%d}" if clock.dated else f"day {start_s // DAY_S + 1:.0f}"
        if any(((start_s < each) & (each < end_s)).any() for each in times_s):
            yield replace(road, day=day, span_s=(start_s, end_s))
        else:
            yield Part(road.road, day, "The files have no reading on this day.")
        start_s = end_s

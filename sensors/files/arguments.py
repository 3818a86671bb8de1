"""The flags or keywords that name files and say how to read them, as `Inputs`."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from roadfuse.fusion.errors import InputError, number, user_path
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.formats.centre_lines import line_file
from roadfuse.sensors.files.formats.opening import files_in
from roadfuse.sensors.files.formats.rows import Hints
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.times import time_zone

Columns = Mapping[str, str] | Iterable[str] | str | None  # by role; or as `ROLE=COLUMN`, one or several


def inputs_of(files: Mapping[str, Any], reading: Mapping[str, Any]) -> Inputs:
    """`files` holds loops, probes, stations, centre_line and any ramps; `reading` holds the rest, by keyword."""
    texts = {name: None if value is None else str(value) for name, value in reading.items()}
    time_zone(texts["timezone"] or "UTC")
    loops, probes, stations, lines = (
        files_in(_paths(name, files[name])) for name in ("loops", "probes", "stations", "centre_line")
    )
    inputs = Inputs(
        loops,
        probes,
        stations,
        line_file(lines),
        hints=Hints(texts["encoding"], timezone=texts["timezone"]),
        select=Selection(postmiles=_stretch(reading["postmiles"])),
        reach_m=None if reading["reach"] is None else number("--reach", reading["reach"], 0),
        since=texts["since"],
        until=texts["until"],
        ramps=files_in(_paths("ramps", files.get("ramps"))),
    )
    answers = [
        (f"--{name.replace('_', '-')}", texts[name]) for name in ("direction", "date_order", "decimal", "freeway")
    ]
    for kind in ("probe", "loop", "station"):
        answers += [(f"--{kind}-columns", each) for each in mappings(f"--{kind}-columns", reading[f"{kind}_columns"])]
    for flag, value in answers:
        inputs = inputs.answered(flag, value) if value else inputs
    return inputs


def mappings(flag: str, given: Columns) -> list[str]:
    """Each as `ROLE=COLUMN`."""
    if isinstance(given, Mapping):
        return [f"{role}={name}" for role, name in given.items()]
    texts = given if isinstance(given, list | tuple) else [] if given is None else [given]
    items = [item for text in texts for item in re.split(r",\s*(?=\w+=)", str(text))]
    for item in items:
        if "=" not in item:
            raise InputError(f"{flag} {item}: there is no '='. Write it as NAME=VALUE.")
    return items


def _paths(name: str, given: Any) -> list[Path]:
    several = [] if given is None else given if isinstance(given, list | tuple) else [given]
    if wrong := [each for each in several if not isinstance(each, str | os.PathLike)]:
        raise InputError(f"{name} is {wrong[0]!r:.80}. Give a path, or a pandas, Polars or Arrow table.")
    return list(map(user_path, several))


def _stretch(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    text = ":".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    if not (found := re.fullmatch(r"(-?\d*\.?\d+)(?::|\.\.|-|,)(-?\d*\.?\d+)", text)):
        raise InputError(f"--postmiles {text}: write it as FROM:TO, such as 25.5:40.")
    return float(found[1]), float(found[2])

"""Many days of loop readings, as one part after another, so that they need never be in memory together."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeVar

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.inputs import UNKNOWN_DIRECTION, Inputs, Observed, read_inputs
from roadfuse.sensors.files.questions import read_or_ask
from roadfuse.sensors.files.ramps import read_ramps
from roadfuse.sensors.files.text.log import EmptyError, ReadLog

_MOST_OVERLAP_S, _SAME_PLACE_M = 3600.0, 1.0


class Sink(Protocol):
    def add(self, part: Observed) -> None: ...


S = TypeVar("S", bound=Sink)


def read_in_parts(inputs: Inputs, log: ReadLog, new_sink: Callable[[], S]) -> tuple[S, int]:
    """A sink that has been given every reading, and the direction of travel.

    Files are read one at a time if each has its own span of time and can be read alone. Otherwise, as with a file
    for each station or quantity, they are read together.
    """
    inputs = replace(inputs, most_days=math.inf)
    if len(inputs.loops) > 1 and (direction := _one_at_a_time(inputs, own := copy.deepcopy(log), sink := new_sink())):
        vars(log).update(vars(own))
        return sink, direction
    whole, sink = read_or_ask(inputs, log), new_sink()
    sink.add(replace(whole, ramps=read_ramps(inputs, whole, log)))
    return sink, whole.direction


def _one_at_a_time(inputs: Inputs, log: ReadLog, sink: Sink) -> int:
    """Give the sink each file in turn. Returns the direction that most show, or 0 if they must be read together."""
    spans, places, clocks = list[tuple[float, float]](), dict[str, float](), set[object]()
    votes, part = 0, None
    for path in inputs.loops:
        alone, own = replace(inputs, loops=[path]), ReadLog(log.strict, reworded=log.reworded)
        try:
            part = read_inputs(alone, own)
        except EmptyError:
            log.note_file(path, "it has no reading to use.")
            continue
        except InputError:
            return 0
        first_s, last_s = part.span_s()
        moved = (abs(places.setdefault(s.name, s.station.position_m) - s.station.position_m) for s in part.loops)
        overlaps = (min(last_s, end_s) - max(first_s, start_s) > _MOST_OVERLAP_S for start_s, end_s in spans)
        if len(clocks := clocks | {part.clock}) > 1 or max(moved) > _SAME_PLACE_M or any(overlaps):
            return 0
        spans.append((first_s, last_s))
        sink.add(part if inputs.ramps else replace(part, ramps=read_ramps(alone, part, own)))
        if UNKNOWN_DIRECTION not in own.notes:
            votes += part.direction
        _add_log(log, own, str(path))
    if part and inputs.ramps:
        sink.add(replace(part, loops=[], ramps=read_ramps(inputs, part, log, whole=True)))
    if not votes:
        log.note(UNKNOWN_DIRECTION)
    return 0 if part is None else -1 if votes < 0 else 1


def _add_log(log: ReadLog, own: ReadLog, path: str) -> None:
    for note in own.notes:
        if note.startswith(f"{path}: "):
            log.note_file(own.files[-1].path, note.removeprefix(f"{path}: "))
    own.notes = [note for note in own.notes if note != UNKNOWN_DIRECTION and not note.startswith(f"{path}: ")]
    log.take(own)
    log.files, log.understanding = own.files, own.understanding

"""Every question that some files raise, in one message, with the answers that have been tried and found to fit."""

import itertools
import shlex
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.columns import likely, stated_unit
from roadfuse.sensors.files.inputs import Inputs, Observed, read_inputs
from roadfuse.sensors.files.text.log import Answer, QuestionError, ReadLog
from roadfuse.sensors.files.text.times import TimeKind

_LEAST_TRIALS, _MOST_TRIALS, _TRIAL_ROWS, _MOST_SECONDS = 30, 200, 50_000, 8.0
_MOST_CHOICES = 6
_FASTEST_M_S, _FURTHEST_APART_M = 42.0, 30_000.0  # nine in ten speeds; and the usual gap between stations


class _Step(NamedTuple):
    question: QuestionError
    answer: Answer


class _Fit(NamedTuple):
    """Answers with which the files read and pass every check, and some facts of what is then read."""

    steps: list[_Step]
    meaning: list[str]


def read_or_ask(inputs: Inputs, log: ReadLog) -> Observed:
    try:
        return read_inputs(inputs, log)
    except QuestionError:
        search = _Search(replace(inputs, hints=replace(inputs.hints, most_rows=_TRIAL_ROWS)))
        if not (fit := search.settle([])) or not fit.steps:
            raise
    lines, sure = list(dict.fromkeys(str(step.question) for step in fit.steps)), _last_answers(fit.steps)
    heading = "These answers alone fit the files. Check them, and add them:"
    for at, step in enumerate(fit.steps):
        if rivals := search.rivals(fit, at):
            fits, heading = [fit, *rivals], "Add these too, since no others fit:"
            lines += ["The files do not show which of these is true. Add the one that is:"]
            lines += _described(fits, [_key(each.steps[at].answer) for each in fits])
            sure.pop(_key(step.answer), None)
    if sure:
        lines += [heading, " ".join(map(shlex.join, sure.values()))]
    raise InputError("\n".join(lines))


def _key(answer: Answer) -> str:
    flag, value = answer
    return f"{flag} {value.partition('=')[0] if '=' in value else ''}"


class _Search:
    """A depth-first search for answers with which the files can be read, limited to a few seconds."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._trials, self._until = inputs, 0, time.thread_time() + _MOST_SECONDS

    @property
    def _spent(self) -> bool:
        return self._trials >= _MOST_TRIALS or (time.thread_time() > self._until and self._trials > _LEAST_TRIALS)

    def settle(self, steps: list[_Step]) -> _Fit | None:
        """Read the files with these answers, adding as many more as are needed. None if no answers fit."""
        inputs, self._trials, given = self._inputs, self._trials + 1, _last_answers(steps)
        for answer in given.values():
            inputs = inputs.answered(*answer)
        try:
            observed = read_inputs(inputs, log := ReadLog())
        except QuestionError as question:
            fresh = [each for each in question.answers if _refines(given.get(_key(each)), each)]
            tries = (self.settle([*steps, _Step(question, each)]) for each in fresh if not self._spent)
            return next(filter(None, tries), None)
        except InputError:
            return None
        if log.doubts or not _is_possible(observed):
            return None
        more = (self.settle([*steps, step]) for step in _left_out(log) if steps and _key(step.answer) not in given)
        return next(filter(None, more), _Fit(steps, _meaning(observed)))

    def rivals(self, fit: _Fit, at: int) -> list[_Fit]:
        """The fits that give another answer to question `at` of this one. Later answers stay if they can."""
        (question, taken), before, found = fit.steps[at], fit.steps[:at], []
        for answer in (each for each in question.answers[:_MOST_CHOICES] if each != taken):
            self._trials, self._until = 0, time.thread_time() + _MOST_SECONDS / 4
            steps = [*before, _Step(question, answer)]
            later = [step for step in fit.steps[at + 1 :] if _key(step.answer) != _key(taken)]
            rival = self.settle(steps + later) or (self.settle(steps) if later else None)
            found += [rival] if rival and (rival.meaning != fit.meaning or "=" not in answer[1]) else []
        return found


def _last_answers(steps: list[_Step]) -> dict[str, Answer]:
    return {_key(step.answer): step.answer for step in steps}


def _refines(earlier: Answer | None, answer: Answer) -> bool:
    """A role is answered once, but its column may come before its unit."""
    return earlier is None or answer[1].startswith(f"{earlier[1]}:")


def _left_out(log: ReadLog) -> Iterator[_Step]:
    """Columns whose headings name a speed or a flow with its unit, where none was read."""
    for file, role in itertools.product(log.files[-1:], ("speed", "flow")):
        if role not in file.columns and len(names := likely(role, file.unread)) == 1 and stated_unit(role, names[0]):
            question = QuestionError(f"{file.path}: {names[0]!r} seems to be the {role}.")
            yield _Step(question, (file.flag, f"{role}={names[0]}"))


def _values(observed: Observed, role: str) -> Array:
    fixes = observed.fixes.speed_m_s if role == "speed" else np.empty(0)
    values = np.concatenate([*(series.values(role) for series in observed.loops), fixes])
    return np.asarray(values[np.isfinite(values)])


def _is_possible(observed: Observed) -> bool:
    """A road may be slow or short, so only answers that make it too fast or too long are ruled out."""
    speeds, places = _values(observed, "speed"), np.unique(observed.stations_m())
    too_fast = len(speeds) and np.quantile(speeds, 0.9) > _FASTEST_M_S
    return not too_fast and not (len(places) > 1 and np.median(np.diff(places)) > _FURTHEST_APART_M)


def _meaning(observed: Observed) -> list[str]:
    places, (first_s, last_s) = observed.positions_m(), observed.span_s()
    dated = str(np.datetime64(int(first_s), "s")).replace("T", " ")
    middles = [
        f"{np.median(values) * factor:,.0f} {unit}" if len(values := _values(observed, role)) else ""
        for role, factor, unit in (("speed", 3.6, "km/h"), ("flow", 1, "veh/h"), ("density", 1, "veh/km"))
    ]
    start = f"a start at {first_s:g} s" if observed.clock is TimeKind.OWN else f"a start at {dated}"
    return [*middles, f"{np.ptp(places) / 1000:,.2f} km of road", start, f"{(last_s - first_s) / 60:,.0f} minutes"]


def _described(fits: list[_Fit], keys: list[str]) -> list[str]:
    """A line for each fit: its answer, and what it would mean where they differ."""
    differ = [len(set(each)) > 1 for each in zip(*(fit.meaning for fit in fits), strict=True)]
    facts = [", ".join(filter(None, itertools.compress(fit.meaning, differ))) for fit in fits]
    flags = [shlex.join(_last_answers(fit.steps)[key]) for fit, key in zip(fits, keys, strict=True)]
    return [f"  {flag} gives {fact}" if fact else f"  {flag}" for flag, fact in zip(flags, facts, strict=True)]

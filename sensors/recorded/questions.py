"""Every question that some files raise, in one message, with a line of answers that has been tried."""

import shlex
import time
from dataclasses import replace

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.recorded.inputs import Inputs, Observed, read_inputs
from roadfuse.sensors.recorded.text.log import Answer, QuestionError, ReadLog

_LEAST_TRIALS, _MOST_TRIALS, _TRIAL_ROWS, _MOST_SECONDS = 15, 150, 50_000, 8.0


def read_or_ask(inputs: Inputs, log: ReadLog) -> Observed:
    try:
        return read_inputs(inputs, log)
    except QuestionError as first:
        trial = replace(inputs, hints=replace(inputs.hints, most_rows=_TRIAL_ROWS))
        if not (path := _Search().settle(trial, first)):
            raise
    flags = {(flag, value.partition("=")[0] if "=" in value else ""): (flag, value) for _, (flag, value) in path}
    line = " ".join(map(shlex.join, flags.values()))
    asked = dict.fromkeys(str(question) for question, _ in path)
    raise InputError(
        "\n".join([*asked, "These answers make the files read. Check that they are the true ones, and add them:", line])
    )


class _Search:
    """Depth first, over the answers in their order, for as long as a user would wait."""

    def __init__(self) -> None:
        self._tried, self._until = list[Inputs](), time.monotonic() + _MOST_SECONDS

    def settle(self, inputs: Inputs, question: QuestionError) -> list[tuple[QuestionError, Answer]]:
        """The questions on the way to files that read, each with its answer; or nothing."""
        for answer in question.answers:
            if len(self._tried) >= _MOST_TRIALS or (
                time.monotonic() > self._until and len(self._tried) > _LEAST_TRIALS
            ):
                break
            if (answered := inputs.answered(*answer)) in self._tried:
                continue
            self._tried.append(answered)
            try:
                read_inputs(answered, ReadLog())
            except QuestionError as following:
                if rest := self.settle(answered, following):
                    return [(question, answer), *rest]
            except InputError:
                continue
            else:
                return [(question, answer)]
        return []

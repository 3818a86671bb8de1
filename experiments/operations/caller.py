"""Who is asking: a program, by default, or the command line. That changes what is told, never what is worked out."""

import contextlib
import contextvars
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from roadfuse.experiments.assistant import assisted

SIMULATION, REAL_ROAD = (f"roadfuse.experiments.running.compiling:for_{kind}" for kind in ("simulation", "real_road"))
_DRAWING = "roadfuse.experiments.report.figures:prepare"


@dataclass(frozen=True)
class Caller:
    """It hears of work done out of a total, of what is being done, and of notes and mishaps. `command` is its
    arguments, for the report. One that does not `read` the tables gets a result without them.
    """

    advance: Callable[[int, int], None] = lambda done, total: None
    stage: Callable[[str], None] = lambda name: None
    tell: Callable[[str], None] = logging.getLogger("roadfuse").warning
    command: Sequence[str] = ()
    reads: bool = True


_CURRENT = contextvars.ContextVar["Caller | None"]("caller", default=None)


def current() -> Caller:
    return _CURRENT.get() or Caller()


@contextlib.contextmanager
def calling(caller: Caller) -> Iterator[None]:
    token = _CURRENT.set(caller)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def preparing(kernels: str | None, drawing: bool = True) -> contextlib.AbstractContextManager[None]:
    """Has the assistant compile the `kernels` of a SIMULATION or a REAL_ROAD, if need be, and get ready to draw."""
    return assisted(*filter(None, [kernels]), _DRAWING) if drawing else contextlib.nullcontext()

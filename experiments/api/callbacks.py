"""Progress callbacks, which the command line sets. They change what is shown, never a result."""

import contextlib
import contextvars
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from roadfuse.experiments.worker_process import with_worker

SIMULATION, REAL_ROAD = (f"roadfuse.experiments.jobs.compiling:for_{kind}" for kind in ("simulation", "real_road"))
_DRAWING = "roadfuse.experiments.report.figures:prepare"


@dataclass(frozen=True)
class Callbacks:
    """They get the work done out of a total, the stage's name, and notes. `command` is the command line, for
    the report. Unless `reads` is set, a result comes without its tables.
    """

    advance: Callable[[int, int], None] = lambda done, total: None
    stage: Callable[[str], None] = lambda name: None
    tell: Callable[[str], None] = logging.getLogger("roadfuse").warning
    command: Sequence[str] = ()
    reads: bool = True


_CURRENT = contextvars.ContextVar["Callbacks | None"]("callbacks", default=None)


def current() -> Callbacks:
    return _CURRENT.get() or Callbacks()


@contextlib.contextmanager
def using(callbacks: Callbacks) -> Iterator[None]:
    token = _CURRENT.set(callbacks)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def preparing(kernels: str | None, drawing: bool = True) -> contextlib.AbstractContextManager[None]:
    """Has the worker process compile the `kernels` of a SIMULATION or a REAL_ROAD, and get ready to draw."""
    return with_worker(*filter(None, [kernels]), _DRAWING) if drawing else contextlib.nullcontext()

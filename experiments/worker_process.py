"""A second process for what threads cannot share, since it holds the GIL: compiling kernels and drawing figures.

`multiprocessing` would import the user's own script again, or fork a process that has Ray's threads. This imports
only the standard library, so that it can start before the heavy imports do.
"""

import contextlib
import contextvars
import gc
import importlib
import json
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Iterator
from typing import Any

from roadfuse.fusion.numerics.machine import usable_cores

YOUNG_OBJECTS = 50_000  # between collections: importing and drawing make very many, and little garbage
_START = f"import json, sys; sys.path[:] = json.loads(sys.argv[1]); import {__name__}; {__name__}.serve()"
_CURRENT = contextvars.ContextVar["WorkerProcess | None"]("worker", default=None)


class UnavailableError(Exception):
    """The worker process did not do it, whatever the reason, so the caller should."""


class WorkerProcess:
    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", _START, json.dumps(sys.path, default=str)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._turn = threading.Lock()

    def call(self, function: str, *arguments: Any) -> Any:
        """`function` is `module:name`. Calls take turns."""
        assert self._process.stdin and self._process.stdout
        with self._turn, contextlib.suppress(OSError, EOFError, ValueError, pickle.UnpicklingError):
            pickle.dump((function, arguments), self._process.stdin)
            self._process.stdin.flush()
            for result in pickle.load(self._process.stdout):
                return result
        raise UnavailableError

    def begin(self, *functions: str) -> None:
        """Call these in order, for their effect alone, while the caller goes on."""

        def work() -> None:
            for function in functions:
                with contextlib.suppress(UnavailableError):
                    self.call(function)

        threading.Thread(target=work, daemon=True).start()

    def close(self) -> None:
        self._process.kill()
        with self._turn, contextlib.suppress(OSError):
            self._process.communicate()


@contextlib.contextmanager
def with_worker(*functions: str) -> Iterator[None]:
    """Within it, `current` is a worker process that has begun on these functions, if there is a core for one."""
    if current() or usable_cores() < 2 or not functions:
        yield
        return
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            worker = stack.enter_context(contextlib.closing(WorkerProcess()))
            stack.callback(_CURRENT.reset, _CURRENT.set(worker))
            worker.begin(*functions)
        yield


def current() -> WorkerProcess | None:
    return _CURRENT.get()


def serve() -> None:
    """Each answer is a list that holds the result, or nothing after an error. It ends when its input does."""
    gc.set_threshold(YOUNG_OBJECTS)
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        function, arguments = pickle.load(sys.stdin.buffer)
        module, name = function.split(":")
        results = []
        with contextlib.suppress(Exception):
            results.append(getattr(importlib.import_module(module), name)(*arguments))
        pickle.dump(results, answers)
        answers.flush()

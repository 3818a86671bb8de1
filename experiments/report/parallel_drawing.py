"""Drawing a run's figures in two processes. The worker process begins before this one has even imported matplotlib."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from roadfuse.experiments import worker_process
from roadfuse.experiments.report.run_data import Images, RunData
from roadfuse.experiments.storage import contents

Drawn = dict[str, Images]


@contextlib.contextmanager
def drawing(run: RunData) -> Iterator[Callable[[], Drawn]]:
    """Yields a function that draws whatever the worker process has not yet taken, and returns all the figures."""
    names, drawn, other = contents.FIGURES[run.summary["kind"]], Drawn(), worker_process.current()
    queue = iter(names)

    def assist() -> None:
        with contextlib.suppress(worker_process.UnavailableError):
            while other and other.call(f"{__name__}:_is_free") and (name := next(queue, None)):
                drawn[name] = other.call(f"{__name__}:_images", run.folder.resolve(), json.dumps(run.summary), name)

    def finish() -> Drawn:
        drawn.update((name, _images_of(run, name)) for name in queue)
        assisting.result()
        return {name: drawn[name] if name in drawn else _images_of(run, name) for name in names}

    with ThreadPoolExecutor(1) as beside:
        assisting = beside.submit(assist)
        try:
            yield finish
        finally:
            list(queue)  # after an error, nothing more is begun


def _is_free() -> bool:
    """The worker process runs calls in turn, so this returns once its earlier work is done."""
    return True


def _images_of(run: RunData, name: str) -> Images:
    from roadfuse.experiments.report.figures import images

    return images(run, name)


@functools.lru_cache(maxsize=1)
def _run(folder: Path, summary: str) -> RunData:
    return RunData(folder, json.loads(summary))


def _images(folder: Path, summary: str, name: str) -> Images:
    return _images_of(_run(folder, summary), name)

"""Where an operation's results go, and what every operation ends with: its report and its `Result`."""

import contextlib
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from roadfuse.experiments import pipeline
from roadfuse.experiments.api import callbacks
from roadfuse.experiments.api.result import Result, load_result, result_of
from roadfuse.experiments.results.publishing import Destination
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.fusion.errors import InputError, user_path, whole_number


@dataclass(frozen=True)
class Delivery:
    """With no folder `out`, nothing is kept or drawn."""

    out: str | Path | None
    resume: bool = False
    overwrite: bool = False
    csv: bool = False
    checkpoint_every: int | None = None
    checkpoint_to: str | Path | None = None

    def __post_init__(self) -> None:
        if self.resume and self.overwrite:
            raise InputError("--resume keeps the folder's work and --overwrite replaces it. Give one of them.")
        if self.out is None and (self.resume or self.csv):
            raise InputError("resume and csv need a folder. Give it as out.")
        if self.checkpoint_every is not None:
            whole_number("--checkpoint-every", self.checkpoint_every, 1, 2**62)

    def filled(self, kernels: str | None, work: Callable[[Destination, Watcher], dict[str, Any]]) -> Result:
        """`work` writes the results and returns their summary. `kernels` are as `callbacks.preparing` takes them."""
        who = callbacks.current()
        with contextlib.ExitStack() as stack:
            stack.enter_context(callbacks.preparing(kernels, self.out is not None))
            scratch = tempfile.TemporaryDirectory
            folder = user_path(stack.enter_context(scratch(prefix="roadfuse-")) if self.out is None else self.out)
            to = Destination(folder, self.resume, self.overwrite, self.checkpoint_every, who.command, self.csv)
            to = replace(to, checkpoint_to=(self.checkpoint_to and str(self.checkpoint_to)) or None)
            summary = work(to, Watcher(who.advance, who.tell, who.stage))
            if self.out is None:
                return replace(load_result(folder), folder=None)
            who.stage("Drawing the report")
            pipeline.draw(folder)
        return load_result(folder) if who.reads else result_of(summary, {}, folder)

"""What commands print: progress, notes and the closing tables."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich import box, progress
from rich.console import Console
from rich.table import Table

from roadfuse.experiments.api.callbacks import Callbacks, preparing, using

if TYPE_CHECKING:
    from roadfuse.experiments.api.result import Result
    from roadfuse.experiments.report import page_tables

_MOST_ROWS = 40
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def printable(text: object) -> str:
    """Users' text, without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", str(text))


def say(text: str) -> None:
    out.print(printable(text))


def tell(message: str) -> None:
    errors.print(printable(message))


@contextlib.contextmanager
def working(unit: str, kernels: str | None) -> Iterator[Callable[["Result"], None]]:
    """Show a progress bar while the block runs. Yields a function that takes a result to print when the bar is gone."""
    results: list[Result] = []
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn("{task.completed}/{task.total}"),
    )
    bar = progress.Progress(
        *columns, progress.TimeElapsedColumn(), console=errors, refresh_per_second=2, transient=True
    )
    task = bar.add_task("Starting", total=None)

    def advance(done: int, total: int) -> None:
        bar.update(task, description=unit if done < total else "Storing the results", completed=done, total=total)

    callbacks = Callbacks(advance, lambda name: bar.update(task, description=name), tell, sys.argv[1:], reads=False)
    with preparing(kernels), bar, using(callbacks), _announcing_compiles():
        yield results.append
    for result in results:
        _conclude(result)


def _announcing_compiles() -> contextlib.AbstractContextManager[Any]:
    from roadfuse.fusion.numerics.compiled import on_compiling

    return on_compiling(lambda: tell("Compiling the kernels, which takes some seconds and is done only once."))


def _conclude(result: "Result") -> None:
    from roadfuse.experiments.report import answers

    summary = result.summary
    for sentence in answers.sentences(summary):
        say(sentence)
    show(answers.first_tables(summary))
    point_to_report(Path(result.folder or ""), summary)
    if summary.get("failed"):
        tell(f"{summary['failed']} of {summary['runs']} runs failed. The report and its table say why.")
        if summary["failed"] == summary["runs"]:
            raise typer.Exit(1)


def show(tables: Iterable["page_tables.PageTable"]) -> None:
    for each in tables:
        table = Table(
            title=printable(each.title), title_justify="left", box=box.SIMPLE_HEAD, min_width=min(len(each.title), 78)
        )
        for at, name in enumerate(each.header):
            table.add_column(name, justify="right" if at else "left", overflow="fold")
        for row in each.rows[:_MOST_ROWS]:
            table.add_row(*map(printable, row))
        Console(markup=False, emoji=False, width=None if out.is_terminal else 160).print(table)
        if len(each.rows) > _MOST_ROWS:
            say(f"{each.note} The report has the other rows.")
        elif each.note:
            say(each.note)


def point_to_report(folder: Path, summary: dict[str, Any]) -> None:
    from roadfuse.experiments.storage.contents import page_name

    say(f"Report: {folder / page_name(summary['kind'])}")

"""What commands print: progress, notes and the closing tables."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

if TYPE_CHECKING:
    from roadfuse.experiments.report import tables
    from roadfuse.experiments.running.loop import Watcher

_MOST_ROWS = 40
out = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
errors = Console(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=True)


def printable(text: object) -> str:
    """Users' text, without the control characters that a terminal would obey."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", str(text))


def tell(message: str) -> None:
    errors.print(printable(message))


def work_in(folder: Path, unit: str, work: Callable[["Watcher"], dict[str, Any]]) -> dict[str, Any]:
    """Do the work under a progress bar, then show its tables and draw its report."""
    from roadfuse.experiments.report.tables import headline
    from roadfuse.experiments.running.loop import Watcher

    columns = progress.TextColumn("{task.description}"), progress.BarColumn(), progress.MofNCompleteColumn()
    with progress.Progress(*columns, progress.TimeElapsedColumn(), console=errors, refresh_per_second=2) as bar:
        task = bar.add_task("Starting (the first run compiles)", total=None)
        summary = work(
            Watcher(lambda done, total: bar.update(task, description=unit, completed=done, total=total), tell)
        )
        bar.update(task, visible=bar.tasks[0].total is not None)
    show(headline(summary))
    draw(folder)
    return summary


def show(tables: Iterable["tables.Table"]) -> None:
    for each in tables:
        table = Table(
            title=printable(each.title), title_justify="left", box=box.SIMPLE_HEAD, min_width=min(len(each.title), 78)
        )
        for at, name in enumerate(each.header):
            table.add_column(name, justify="right" if at else "left", overflow="fold")
        for row in each.rows[:_MOST_ROWS]:
            table.add_row(*map(printable, row))
        Console(markup=False, emoji=False, width=None if out.is_terminal else 160).print(table)
        if note := each.note + " The report has the other rows." * (len(each.rows) > _MOST_ROWS):
            out.print(printable(note))


def draw(folder: Path, csv: bool = False) -> None:
    from roadfuse.experiments.report.pages import draw_report

    out.print(printable(f"Report: {draw_report(folder, csv)}"))

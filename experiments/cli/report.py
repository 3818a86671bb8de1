"""`roadfuse report`."""

from pathlib import Path
from typing import Annotated

import typer

from roadfuse.experiments.api.callbacks import preparing
from roadfuse.experiments.cli import options, terminal


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results of any command.")],
    csv: options.Csv = False,
    units: options.Units = None,
) -> None:
    """Draw DIR/report.html again."""
    with preparing(None):
        from roadfuse.experiments import pipeline
        from roadfuse.experiments.storage.contents import read_summary
        from roadfuse.fusion.errors import user_path

        pipeline.draw(path := user_path(folder), csv, units)
    terminal.point_to_report(path, read_summary(path))

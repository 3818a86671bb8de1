"""`roadfuse init`."""

from pathlib import Path
from typing import Annotated

import typer

from roadfuse.experiments.cli import options, terminal
from roadfuse.experiments.cli.options import flag


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
    sample: Annotated[
        bool, flag("Instead, write simulated loop and probe files to try `estimate` on.", "--sample")
    ] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Write the built-in scenario, with every key explained, to edit."""
    from roadfuse.experiments.jobs.sample import write_sample
    from roadfuse.experiments.scenario.scenario import load_scenario
    from roadfuse.fusion.errors import user_path

    written = (
        write_sample(user_path(folder), overwrite) if sample else [load_scenario().save(folder, overwrite=overwrite)]
    )
    terminal.say(f"Wrote {' and '.join(map(str, written))}")

"""`roadfuse import`."""

from pathlib import Path
from typing import Annotated

import typer

from roadfuse.experiments.commands import options, terminal
from roadfuse.experiments.commands.options import flag


def import_(
    workbook: Annotated[Path, typer.Argument(metavar="WORKBOOK", help="Laid out like that of the I-210 West model.")],
    out: Annotated[Path, flag("The folder for the scenario.", metavar="DIR")],
    overwrite: options.Overwrite = False,
) -> None:
    """Turn a corridor workbook into a scenario and its tables."""
    from roadfuse.experiments.scenario.workbook import import_workbook
    from roadfuse.fusion.errors import user_path
    from roadfuse.sensors.recorded.text.log import ReadLog

    scenario = import_workbook(user_path(workbook), log := ReadLog())
    path, road = scenario.save(out, overwrite=overwrite), scenario.corridor
    for message in log.messages():
        terminal.tell(message)
    size = f"{road.links} links, {road.edges_m[-1] / 1000:.1f} km"
    ramps = f"{len(road.entries) - 1} on-ramps, {len(road.exits)} off-ramps"
    terminal.out.print(terminal.printable(f"Wrote {path}: {size}, {ramps}."))

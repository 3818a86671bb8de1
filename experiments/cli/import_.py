"""`roadfuse import`."""

from pathlib import Path
from typing import Annotated

import typer

from roadfuse.experiments.cli import options, terminal
from roadfuse.experiments.cli.options import flag


def import_(
    workbook: Annotated[
        Path,
        typer.Argument(
            metavar="NETWORK", help="A SUMO network or .sumocfg, a GMNS folder, or a workbook like I-210 West's."
        ),
    ],
    out: Annotated[Path, flag("The folder for the scenario.", metavar="DIR")],
    overwrite: options.Overwrite = False,
) -> None:
    """Turn a freeway network or a corridor workbook into a scenario and its tables."""
    from roadfuse.experiments.scenario.network_import import import_network, is_network
    from roadfuse.experiments.scenario.workbook import import_workbook
    from roadfuse.fusion.errors import user_path
    from roadfuse.sensors.files.text.log import ReadLog

    source, log = user_path(workbook), ReadLog()
    scenario = import_network(source, log) if is_network(source) else import_workbook(source, log)
    path, road = scenario.save(out, overwrite=overwrite), scenario.corridor
    for message in log.messages():
        terminal.tell(message)
    size = f"{road.links} links, {road.length_m.sum() / 1000:.1f} km"
    ramps = f"{len(road.entries) - 1} on-ramps, {len(road.exits)} off-ramps"
    terminal.say(f"Wrote {path}: {size}, {f'{len(road.roads)} roads and ramps' if road.network else ramps}.")

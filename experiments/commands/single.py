"""The commands that make a scenario, simulate one day, or draw a report."""

from pathlib import Path
from typing import Annotated

import typer

from roadfuse.experiments.commands import options, terminal
from roadfuse.experiments.commands.options import Changes, Checkpoints, Out, Where, flag
from roadfuse.experiments.operations.caller import SIMULATION, preparing


def run(
    out: Out,
    changes: Changes,
    where: Where,
    checkpoints: Checkpoints,
    scenario: options.ScenarioPath = None,
    gate: options.Gate = None,
    alpha: options.Alpha = None,
    world_seed: options.WorldSeed = None,
    units: options.Units = None,
) -> None:
    """Simulate a day, filter it and score it. With no scenario, on the built-in corridor."""
    with terminal.working("Updates", SIMULATION) as show:
        from roadfuse.experiments.operations import simulations
        from roadfuse.experiments.operations.output import Output
        from roadfuse.experiments.running.hosts import Placement
        from roadfuse.experiments.running.simulation import simulation_job
        from roadfuse.experiments.scenario.scenario import load_scenario

        job = simulation_job(load_scenario(scenario, changes.keys(gate=gate, alpha=alpha, world_seed=world_seed)))
        show(simulations.run(job, Placement(*vars(where).values()), Output(**vars(out), **vars(checkpoints)), units))


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
    sample: Annotated[
        bool, flag("Instead, write simulated loop and probe files to try `estimate` on.", "--sample")
    ] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Write the built-in scenario, with every key explained, to edit."""
    from roadfuse.experiments.field.sample import write_sample
    from roadfuse.experiments.scenario.scenario import load_scenario
    from roadfuse.experiments.storage.files import user_path

    written = (
        write_sample(user_path(folder), overwrite) if sample else [load_scenario().save(folder, overwrite=overwrite)]
    )
    terminal.out.print(terminal.printable(f"Wrote {' and '.join(map(str, written))}"))


def import_(
    workbook: Annotated[Path, typer.Argument(metavar="WORKBOOK", help="Laid out like that of the I-210 West model.")],
    out: Annotated[Path, flag("The folder for the scenario.", metavar="DIR")],
    overwrite: options.Overwrite = False,
) -> None:
    """Turn a corridor workbook into a scenario and its tables."""
    from roadfuse.experiments.scenario.workbook import import_workbook
    from roadfuse.experiments.storage.files import user_path
    from roadfuse.sensors.recorded.text.log import ReadLog

    scenario = import_workbook(user_path(workbook), log := ReadLog())
    path, road = scenario.save(out, overwrite=overwrite), scenario.corridor
    for message in log.messages():
        terminal.tell(message)
    size = f"{road.links} links, {road.edges_m[-1] / 1000:.1f} km"
    ramps = f"{len(road.entries) - 1} on-ramps, {len(road.exits)} off-ramps"
    terminal.out.print(terminal.printable(f"Wrote {path}: {size}, {ramps}."))


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The results of any command.")],
    csv: options.Csv = False,
    units: options.Units = None,
) -> None:
    """Draw DIR/report.html again."""
    with preparing(None):
        from roadfuse.experiments.operations import output
        from roadfuse.experiments.storage.contents import read_summary
        from roadfuse.experiments.storage.files import user_path

        output.draw(path := user_path(folder), csv, units)
    terminal.point_to_report(path, read_summary(path))

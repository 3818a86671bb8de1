"""`roadfuse reproduce`."""

from roadfuse.experiments.commands import options, terminal
from roadfuse.experiments.commands.options import Changes, Out, Where
from roadfuse.experiments.operations.callbacks import SIMULATION


def reproduce(
    out: Out,
    changes: Changes,
    where: Where,
    scenario: options.ScenarioPath = None,
    world_seed: options.WorldSeed = None,
) -> None:
    """Run the paper's study: three tests, three levels and five seeds, with its bootstrap filter."""
    with terminal.working("Runs", SIMULATION) as show:
        from roadfuse.experiments.operations import simulations
        from roadfuse.experiments.operations.output import Output

        keys = changes.keys(world_seed=world_seed)
        show(simulations.reproduce(scenario, keys, where.placement(), Output(**vars(out))))

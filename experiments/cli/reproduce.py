"""`roadfuse reproduce`."""

from roadfuse.experiments.api.callbacks import SIMULATION
from roadfuse.experiments.cli import options, terminal
from roadfuse.experiments.cli.options import Changes, Out, Where


def reproduce(
    out: Out,
    changes: Changes,
    where: Where,
    scenario: options.ScenarioPath = None,
    world: options.World = None,
    world_seed: options.WorldSeed = None,
    csv: options.Csv = False,
) -> None:
    """Run the paper's study: three tests, three levels and five seeds, with its bootstrap filter."""
    with terminal.working("Runs", SIMULATION) as show:
        from roadfuse.experiments.api import simulations
        from roadfuse.experiments.api.delivery import Delivery

        keys = changes.keys(world=world, world_seed=world_seed)
        show(simulations.reproduce(scenario, keys, where.placement(), Delivery(**vars(out), csv=csv)))

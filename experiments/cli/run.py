"""`roadfuse run`."""

from roadfuse.experiments.api.callbacks import SIMULATION
from roadfuse.experiments.cli import options, terminal
from roadfuse.experiments.cli.options import Changes, Checkpoints, Out, Where


def run(
    out: Out,
    changes: Changes,
    where: Where,
    checkpoints: Checkpoints,
    scenario: options.ScenarioPath = None,
    gate: options.Gate = None,
    alpha: options.Alpha = None,
    world: options.World = None,
    world_seed: options.WorldSeed = None,
    units: options.Units = None,
    csv: options.Csv = False,
) -> None:
    """Simulate a day, filter it and score it. With no scenario, on the built-in corridor."""
    with terminal.working("Updates", SIMULATION) as show:
        from roadfuse.experiments.api import simulations
        from roadfuse.experiments.api.delivery import Delivery
        from roadfuse.experiments.jobs.twin_job import simulation_job
        from roadfuse.experiments.scenario.scenario import load_scenario

        keys = changes.keys(gate=gate, alpha=alpha, world=world, world_seed=world_seed)
        job = simulation_job(load_scenario(scenario, keys), units=units)
        show(simulations.run(job, where.placement(), Delivery(**vars(out), **vars(checkpoints), csv=csv)))

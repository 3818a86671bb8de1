"""`roadfuse run`."""

from roadfuse.experiments.commands import options, terminal
from roadfuse.experiments.commands.options import Changes, Checkpoints, Out, Where
from roadfuse.experiments.operations.callbacks import SIMULATION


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
        from roadfuse.experiments.running.simulation import simulation_job
        from roadfuse.experiments.scenario.scenario import load_scenario

        job = simulation_job(load_scenario(scenario, changes.keys(gate=gate, alpha=alpha, world_seed=world_seed)))
        show(simulations.run(job, where.placement(), Output(**vars(out), **vars(checkpoints)), units))

"""`roadfuse estimate`."""

from typing import Annotated

import roadfuse
from roadfuse.experiments.api.callbacks import REAL_ROAD
from roadfuse.experiments.cli import options, terminal
from roadfuse.experiments.cli.options import Changes, Checkpoints, Files, Out, Strict, Where, flag


def estimate(
    out: Out,
    given: Files,
    changes: Changes,
    where: Where,
    checkpoints: Checkpoints,
    scenario: options.ScenarioPath = None,
    gate: options.Gate = None,
    alpha: options.Alpha = None,
    strict: Strict = False,
    each: Annotated[
        list[str] | None, flag("A run for each, side by side. Give both for both.", metavar="day|freeway")
    ] = None,
    holdout: Annotated[
        list[str] | None, flag("Score on unseen data: 0.2, devices=0.2 or stations=A,B.", metavar="WHAT")
    ] = None,
    forecast: Annotated[float, flag("Run on past the data.", metavar="MINUTES")] = 0,
    ahead: options.Ahead = None,
    network: Annotated[str | None, flag("All the roads of the files, joined.", metavar="stations|NETWORK")] = None,
    ramps: options.Ramps = None,
    units: options.Units = None,
    csv: options.Csv = False,
) -> None:
    """Estimate traffic from recorded loop and GNSS files. With no scenario, derive one from them."""
    with terminal.working("Runs" if each else "Updates", REAL_ROAD) as show:
        keywords = vars(out) | vars(given) | changes.keywords() | vars(where) | vars(checkpoints)
        keywords |= {"gate": gate, "alpha": alpha, "strict": strict, "each": each, "holdout": holdout}
        keywords |= {"forecast": forecast, "ahead": ahead, "ramps": ramps, "network": network}
        show(roadfuse.estimate(scenario, **keywords, units=units, csv=csv))

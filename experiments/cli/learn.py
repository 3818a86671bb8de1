"""`roadfuse learn`."""

from typing import Annotated

import roadfuse
from roadfuse.experiments.cli import options, terminal
from roadfuse.experiments.cli.options import Changes, ClusterFlags, LoopFiles, Out, Strict, flag


def learn(
    out: Out,
    given: LoopFiles,
    cluster: ClusterFlags,
    ramps: options.Ramps = None,
    network: Annotated[str | None, flag("All the roads of the files, joined.", metavar="stations")] = None,
    strict: Strict = False,
    set: options.Keys = None,
    units: options.Units = None,
    csv: options.Csv = False,
) -> None:
    """Learn a road from past days of loop readings: a scenario that simulates it and forecasts on it."""
    with terminal.working("Days", None) as show:
        keywords = vars(out) | vars(given) | vars(cluster) | {"set": Changes(set=set).keywords()["set"]}
        show(roadfuse.learn(**keywords, ramps=ramps, network=network, strict=strict, units=units, csv=csv))

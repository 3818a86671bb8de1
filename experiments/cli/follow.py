"""`roadfuse follow`."""

from pathlib import Path
from typing import Annotated

import typer

from roadfuse.experiments.cli import terminal
from roadfuse.experiments.cli.options import Ahead, Changes, Gate, Out, flag, mapping


def follow(
    scenario: Annotated[Path, typer.Argument(metavar="SCENARIO", help="What `estimate` or `learn` made of this road.")],
    out: Out,
    changes: Changes,
    gate: Gate = None,
    ahead: Ahead = None,
    watch: Annotated[
        Path | None, flag("Read the files that arrive there. Default: standard input.", metavar="DIR")
    ] = None,
    late: Annotated[float, flag("How long to wait for late reports. Default 120.", metavar="SECONDS")] = 120,
    idle: Annotated[float | None, flag("End after this long with no input. Default: never.", metavar="SECONDS")] = None,
    timezone: Annotated[str | None, flag("Of dates that carry none.", metavar="ZONE", panel="Reading them")] = None,
    probe_columns: Annotated[list[str] | None, mapping("speed=v:km/h")] = None,
    loop_columns: Annotated[list[str] | None, mapping("flow=n:count")] = None,
    engine: Annotated[str, flag("Default inline, which is this process alone.", metavar="inline|ray")] = "inline",
    shards: Annotated[int | None, flag("On Ray: how many shard actors.", metavar="N")] = None,
    address: Annotated[str | None, flag("A Ray cluster to join.", metavar="HOST:PORT")] = None,
) -> None:
    """Estimate from CSV or JSON lines as they come. Prints a JSON line for each interval, and keeps DIR/latest.json."""
    from roadfuse.experiments.results.ahead import leads_s
    from roadfuse.experiments.runner import live_driver
    from roadfuse.experiments.runner.hosts import Placement
    from roadfuse.experiments.scenario.scenario import load_scenario

    road = load_scenario(scenario, changes.keys(gate=gate))
    reader = live_driver.reader_of(road, timezone, loop_columns, probe_columns)
    placement = Placement(engine, shards, address)
    given = live_driver.Options(
        placement=placement, watch=watch, late_s=late, idle_s=idle, ahead_s=leads_s(ahead), **vars(out)
    )
    live_driver.follow(road, reader, given, terminal.tell)

"""An estimate from recorded data."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from roadfuse.experiments import pipeline
from roadfuse.experiments.api import callbacks, flag_keys
from roadfuse.experiments.api.delivery import Delivery
from roadfuse.experiments.api.each import estimate_each, parts_of
from roadfuse.experiments.api.result import Result
from roadfuse.experiments.jobs.recorded.request import Request, given_scenario
from roadfuse.experiments.results.ahead import leads_s
from roadfuse.experiments.results.publishing import Destination
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.experiments.runner.hosts import Placement
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import chosen
from roadfuse.fusion.errors import InputError, number
from roadfuse.fusion.gates.protocols import Gate
from roadfuse.sensors.files.arguments import Columns, inputs_of
from roadfuse.sensors.files.formats.frames import as_files
from roadfuse.sensors.files.text.log import ReadLog

_MOST_FORECAST_MINUTES = 1440


def estimate(
    scenario: Scenario | str | Path | None = None,
    *,
    loops: Any = None,
    probes: Any = None,
    stations: Any = None,
    ramps: Any = None,
    centre_line: str | Path | None = None,
    direction: str | None = None,
    probe_columns: Columns = None,
    loop_columns: Columns = None,
    station_columns: Columns = None,
    timezone: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    freeway: str | int | None = None,
    postmiles: tuple[float, float] | str | None = None,
    since: Any = None,
    until: Any = None,
    reach: float | None = None,
    strict: bool = False,
    gate: Gate | str | None = None,
    alpha: float | None = None,
    filter: str | None = None,
    particles: int | None = None,
    interval: float | None = None,
    seed: int | None = None,
    set: Mapping[str, Any] | None = None,
    holdout: Iterable[str] | str | float | None = None,
    forecast: float = 0,
    ahead: Iterable[float] | float | str | None = None,
    network: str | Path | None = None,
    each: Iterable[str] | str | None = None,
    units: str | None = None,
    out: str | Path | None = None,
    resume: bool = False,
    overwrite: bool = False,
    csv: bool = False,
    checkpoint_every: int | None = None,
    checkpoint_to: str | Path | None = None,
    engine: str = "ray",
    shards: int | None = None,
    address: str | None = None,
    timeout: float = 30,
) -> Result:
    """Estimate traffic from loops and GNSS fixes, as `roadfuse estimate` does: each keyword is one of its flags.

    `loops`, `probes`, `stations` and `ramps` each take a path, a pandas, Polars or Arrow table, or a list of those.
    With no `scenario`, one is derived from them. With `out`, the files and the report are written there.
    """
    reading: dict[str, Any] = {"direction": direction, "freeway": freeway, "postmiles": postmiles, "reach": reach}
    reading |= {"probe_columns": probe_columns, "loop_columns": loop_columns, "station_columns": station_columns}
    reading |= {"timezone": timezone, "date_order": date_order, "decimal": decimal, "encoding": encoding}
    reading |= {"since": since, "until": until}
    changes = flag_keys.changes(
        set, gate=gate, alpha=alpha, filter=filter, particles=particles, interval=interval, seed=seed
    )
    placement, parts = Placement(engine, shards, address, timeout), parts_of(each)
    output = Delivery(out, resume, overwrite, csv, checkpoint_every, checkpoint_to)
    held_out = [] if holdout is None else holdout if isinstance(holdout, list | tuple) else [holdout]
    with as_files({"loops": loops, "probes": probes, "stations": stations, "ramps": ramps}) as (files, plain):
        request = Request(
            inputs_of(files | {"centre_line": centre_line}, reading),
            given_scenario(scenario, changes),
            changes,
            list(map(str, held_out)),
            60 * number("--forecast", forecast, 0, _MOST_FORECAST_MINUTES),
            chosen(units),
            leads_s(ahead),
            None if network is None else str(network),
        )

        if "freeway" in parts and request.is_network:
            raise InputError("--each freeway estimates each road alone, and a network all together. Choose one.")

        def work(to: Destination, watcher: Watcher) -> dict[str, Any]:
            log = ReadLog(strict, reworded=plain)
            if parts:
                return estimate_each(request, parts, log, placement, to, watcher)
            return pipeline.estimate(request, log, placement, to, watcher)

        return output.filled(callbacks.REAL_ROAD, work)

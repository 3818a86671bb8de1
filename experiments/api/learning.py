"""A scenario learned from past days."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from roadfuse.experiments import pipeline
from roadfuse.experiments.api import flag_keys
from roadfuse.experiments.api.delivery import Delivery
from roadfuse.experiments.api.result import Result
from roadfuse.experiments.jobs.recorded.derive_network import STATIONS
from roadfuse.experiments.jobs.recorded.request import given_scenario
from roadfuse.experiments.runner.hosts import Placement
from roadfuse.experiments.units import chosen
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.arguments import Columns, inputs_of
from roadfuse.sensors.files.formats.frames import as_files
from roadfuse.sensors.files.text.log import ReadLog


def learn(
    *,
    loops: Any,
    out: str | Path,
    ramps: Any = None,
    stations: Any = None,
    centre_line: str | Path | None = None,
    direction: str | None = None,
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
    network: str | None = None,
    set: Mapping[str, Any] | None = None,
    units: str | None = None,
    resume: bool = False,
    overwrite: bool = False,
    csv: bool = False,
    engine: str = "ray",
    address: str | None = None,
    timeout: float = 30,
) -> Result:
    """Learn a road from its past days, as `roadfuse learn` does: each keyword is one of its flags.

    The scenario is written to the folder `out`, which `estimate`, `sweep` and `load_scenario` then take.
    """
    if out is None:
        raise InputError("learn needs a folder for the scenario. Give it as out.")
    if network not in (None, STATIONS):
        raise InputError(f"--network {network}: `learn` derives a network from the stations. Give --network stations.")
    reading: dict[str, Any] = {"direction": direction, "freeway": freeway, "postmiles": postmiles, "reach": reach}
    reading |= {"probe_columns": None, "loop_columns": loop_columns, "station_columns": station_columns}
    reading |= {"timezone": timezone, "date_order": date_order, "decimal": decimal, "encoding": encoding}
    reading |= {"since": since, "until": until}
    given_scenario(None, changes := flag_keys.by_key(set))
    placement, output = Placement(engine, None, address, timeout), Delivery(out, resume, overwrite, csv)
    with as_files({"loops": loops, "stations": stations, "ramps": ramps}) as (files, plain):
        inputs, log = (
            inputs_of(files | {"probes": None, "centre_line": centre_line}, reading),
            ReadLog(strict, reworded=plain),
        )
        return output.filled(
            None,
            lambda to, watcher: pipeline.learn(
                inputs, bool(network), changes, chosen(units), log, placement, to, watcher
            ),
        )

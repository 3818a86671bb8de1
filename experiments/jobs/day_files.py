"""A simulated day as the files that an agency and a vendor would deliver, with its truth beside them."""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from roadfuse.experiments.jobs.simulated_day import has_sources, simulation_of, update_count
from roadfuse.experiments.results.run_tables import road_column
from roadfuse.experiments.scenario.filters import interval_s
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.contents import DAY_FILES
from roadfuse.experiments.storage.folder import TEMPLATES, claimed
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import FLOW, QUANTITIES, SPEED
from roadfuse.sensors.source import LOOP_FLOW, LOOP_SPEED, PROBE, Emission, Source

_DIGITS = 3


def write_day(scenario: Scenario, source: Source, folder: Path, overwrite: bool) -> None:
    """In every world the files' loops count vehicles, since real ones do. So a `ctm` day is simulated again."""
    if scenario.settings.world.model == "ctm":
        source = simulation_of(scenario, counting=True)
    with claimed(folder, TEMPLATES, scenario.files) as to, contextlib.ExitStack() as files:
        to.check(DAY_FILES, overwrite)
        writers: dict[str, Any] = {}
        for update in range(update_count(scenario)):
            emission, end_s = source.emit(update), scenario.settings.time.start_s + (update + 1) * interval_s(scenario)
            tables = _loops(scenario, emission), _probes(scenario, emission), _truth(scenario, emission, end_s)
            for name, table in zip(DAY_FILES, tables, strict=True):
                if name not in writers:
                    file = files.enter_context(to.writing(name))
                    writers[name] = files.enter_context(csv.CSVWriter(file, table.schema))
                writers[name].write(table)


def _loops(scenario: Scenario, emission: Emission) -> pa.Table:
    flows, speeds = emission.reports[LOOP_FLOW], emission.reports[LOOP_SPEED]
    by_link = np.full((2, scenario.corridor.links), np.nan)
    by_link[0, flows.site], by_link[1, speeds.site] = flows.value, speeds.value
    flow, speed = (pa.array(each.round(_DIGITS), from_pandas=True) for each in by_link[:, flows.site])
    columns = {"station": flows.sensor, **_places(scenario, flows.site, flows.position_m)}
    columns |= {"lanes": scenario.road.links["lanes"][flows.site], "start_s": flows.start_s, "end_s": flows.time_s}
    return pa.table(columns | {FLOW: flow, SPEED: speed})


def _probes(scenario: Scenario, emission: Emission) -> pa.Table:
    fixes, settings = emission.reports[PROBE], scenario.settings
    columns = {} if settings.probes.ids == "absent" else {"device": fixes.sensor}
    if has_sources(scenario):
        columns["source"] = fixes.sources()
    columns |= {"time_s": fixes.time_s.round(_DIGITS), **_places(scenario, fixes.site, fixes.position_m)}
    return pa.table(columns | {SPEED: fixes.value.round(_DIGITS)})


def _truth(scenario: Scenario, emission: Emission, end_s: float) -> pa.Table:
    road = scenario.corridor
    assert emission.truth is not None
    columns = {"time_s": np.full(road.links, end_s), "link": road.numbers}
    columns |= _places(scenario, road.numbers, road.centres_m)
    return pa.table(columns | dict(zip(QUANTITIES, emission.truth.round(_DIGITS), strict=True)))


def _places(scenario: Scenario, links: Array, distance_m: Array) -> dict[str, Any]:
    return road_column(scenario, links) | {"position_m": np.round(scenario.position_m(distance_m), _DIGITS)}

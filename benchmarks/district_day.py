"""A simulated day of Caltrans District 7 at its real stations, written as PeMS's clearinghouse would serve it."""

import gzip
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.common import data, job_of
from roadfuse.experiments.jobs.recorded.derive_network import STATIONS
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.units import MPH
from roadfuse.fusion.numerics.arrays import Array, aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic.model import InputNoise, TrafficModel
from roadfuse.sensors.files.inputs import Inputs

TABLE, DAY = "pems/d07_text_meta_2023_12_22.txt", "2024-01-17"
_PERIOD_S, _PERIODS, _SAMPLES = 300, 288, 5
_USUAL_LANE_VEH_H, _LANE_VEH_H, _FREE_M_S, _VEHICLE_M = 1400.0, 2000.0, 29.0, 6.5
_LOAD = {0: 0.2, 4: 0.25, 7: 1.25, 9: 1.1, 12: 0.9, 15: 1.15, 17: 1.3, 20: 0.7, 24: 0.2}  # by the hour


def write_day(folder: Path, seed: int = 0) -> Path:
    """The network is derived from the table and half an hour of steady traffic, and then simulated for a day."""
    header, *lines = (line.split("\t") for line in data(TABLE).read_text().splitlines())
    table = [dict(zip(header, line, strict=False)) for line in lines]
    random, path = np.random.default_rng(seed), folder / f"d07_text_station_5min_{DAY.replace('-', '_')}.txt.gz"
    share = np.array([{"ML": 1, "HV": 0.7}.get(row["Type"], 0.3) * int(row["Lanes"]) for row in table])
    flow = _USUAL_LANE_VEH_H * share * _load()[:, None]
    speed = np.full(flow.shape, _FREE_M_S)
    _write(path, table, flow[144:150], speed[144:150], random)
    request = Request(Inputs([path], stations=[data(TABLE)]), network=STATIONS)
    scenario = job_of(request).scenario
    rows = {row["ID"]: at for at, row in enumerate(table)}
    columns = [rows[each.name] for each in scenario.settings.stations]
    links = scenario.corridor.link_at(scenario.station_distances_m(scenario.settings.stations))
    flow[:, columns], speed[:, columns] = _simulated(scenario, links, seed)
    _write(path, table, flow, speed, random)
    return path


def _load() -> Array:
    return np.interp(np.arange(_PERIODS) * _PERIOD_S / 3600, [*_LOAD], [*_LOAD.values()])


def _simulated(scenario: Scenario, links: Array, seed: int) -> tuple[Array, Array]:
    """Flow and speed, `[periods, links]`."""
    road, step_s = scenario.road, scenario.settings.time.step_s
    demand = {name: each * _load() for name, each in road.demand.items()} | {"time_s": _PERIOD_S * np.arange(_PERIODS)}
    diagram = {"capacity_veh_h_lane": np.full(road.corridor.links, _LANE_VEH_H)}
    model = TrafficModel(
        Road(road.links | diagram, demand, road.splits).corridor, InputNoise(unknown_ramps=0.01), step_s
    )
    model.start(state := aligned((1, len(model.row_sites), TILE)), noise := Noise(-1 - seed, 0, 1))
    stride, seen = round(_PERIOD_S / _SAMPLES / step_s), []
    for step in range(0, _PERIODS * _SAMPLES * stride, stride):
        model.advance(state, range(step, step + stride), noise)
        seen.append(model.observe_sites(state, step + stride, links)[0, :2, :, 0].copy())
    density, flow = np.reshape(seen, (_PERIODS, _SAMPLES, 2, -1)).mean(axis=1).swapaxes(0, 1)
    return flow, np.where(density > 0.01, flow / np.maximum(density, 0.01) / 3.6, _FREE_M_S)


def _write(path: Path, table: list[dict], flow: Array, speed: Array, random: np.random.Generator) -> None:
    speed = np.maximum(speed * random.normal(1, 0.04, speed.shape), 1)
    count, lanes = random.poisson(flow * _PERIOD_S / 3600), np.array([int(row["Lanes"]) for row in table])
    occupancy = np.minimum(count / _PERIOD_S / speed * _VEHICLE_M / lanes, 1)
    stamps = [f"{DAY[5:7]}/{DAY[8:]}/{DAY[:4]} {at // 12:02}:{at % 12 * 5:02}:00" for at in range(len(flow))]
    columns = {"time": np.repeat(stamps, len(table))}
    columns |= {
        name: np.tile([row[name] for row in table], len(flow)) for name in ("ID", "District", "Fwy", "Dir", "Type")
    }
    columns |= {
        name: np.full(flow.size, value) for name, value in (("length", 0.5), ("samples", 40), ("observed", 100))
    }
    readings = count.ravel(), occupancy.ravel().round(4), (speed / MPH).ravel().round(1)
    columns |= {f"reading {at}": each for at, each in enumerate(readings)}
    rows = pa.table(columns | {f"lane field {at}": pa.nulls(flow.size, pa.int8()) for at in range(40)})
    with gzip.open(path, "wb", 1) as file:
        csv.write_csv(rows, file, csv.WriteOptions(include_header=False, quoting_style="none"))


def part_of(day: Path, first_min: int, stop_min: int) -> Path:
    """A file of its own, so that reading the rest takes no time."""
    with gzip.open(day) as file:
        lines = [line for line in file if first_min <= 60 * int(line[11:13]) + int(line[14:16]) < stop_min]
    (path := day.with_name(f"{first_min}-{stop_min}_{day.stem}")).write_bytes(b"".join(lines))
    return path

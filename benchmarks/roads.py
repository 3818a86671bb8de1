"""The public roads as cases to score `estimate` on: what is fed, and the truth that it never sees."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv
from scipy.interpolate import RegularGridInterpolator

from benchmarks import smoothing
from benchmarks.common import data, job_of
from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.experiments.pipeline import run_job
from roadfuse.experiments.results.publishing import Destination
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.experiments.runner.hosts import Placement
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.inputs import Inputs, read_inputs
from roadfuse.sensors.files.text.log import ReadLog

Columns = dict[str, Array]
LOOP_ROADS = ("i24", "i405", "i5")
SETS = ("us101", *LOOP_ROADS)


@dataclass(frozen=True)
class Case:
    """`loops`, `probes` and `truth` are in the columns that need no flags. Its windows may have no length."""

    road: str
    truth: Columns
    loops: Columns | None = None
    probes: Columns | None = None
    keys: dict[str, Any] = field(default_factory=dict)

    def job(self, folder: Path, keys: dict[str, Any] | None = None) -> Job:
        paths = {name: [folder / f"{name}.parquet"] if getattr(self, name) else [] for name in ("loops", "probes")}
        for name, (path,) in (each for each in paths.items() if each[1]):
            pq.write_table(pa.table(getattr(self, name)), path)
        inputs = Inputs(paths["loops"], paths["probes"], direction=1)
        return job_of(Request(inputs, changes=self.keys | (keys or {})))

    def run(self, keys: dict[str, Any] | None = None) -> tuple[Tables, dict[str, Any]]:
        """All that `estimate` does but draw."""
        with tempfile.TemporaryDirectory() as scratch:
            job, out = self.job(Path(scratch), keys), Path(scratch) / "out"
            summary = run_job(job, Placement("inline", 1), Destination(out), Watcher())
            return {
                name: pq.read_table(out / f"{name}.parquet")
                for name in ("estimate", "hindsight", "uncorrected", "travel_time")
            }, summary

    def real_time(self, table: pa.Table, name: str = "speed_m_s") -> Array:
        """At the end of each of the truth's readings."""
        return interpolated(table, name)(self.truth["end_s"], self.truth["position_m"])

    def hindsight(self, table: pa.Table, name: str = "speed_m_s") -> Array:
        """Averaged over each of them."""
        at, truth = interpolated(table, name), self.truth
        moments = (truth["start_s"] + part * (truth["end_s"] - truth["start_s"]) for part in np.arange(0.05, 1, 0.1))
        return np.mean([at(moment, truth["position_m"]) for moment in moments], axis=0)

    def smoothing_error(self, ahead_s: float = 0, tuned: bool = True) -> float:
        """Of the baseline, which sees that far past the end of the update. Unless `tuned`, its settings are USUAL."""
        truth, interval_s, points = (
            self.truth,
            self.keys.get("time.interval_s", 30),
            smoothing.points_of(self.loops, self.probes),
        )
        at_s = truth.get("time_s", (truth["start_s"] + truth["end_s"]) / 2 if ahead_s else truth["end_s"])
        queries = np.array([truth["position_m"], at_s, np.ceil(truth["end_s"] / interval_s) * interval_s + ahead_s])
        if not tuned:
            return self.error(smoothing.smooth(points, points, queries, smoothing.USUAL))
        return smoothing.least_error(points, points, queries, truth["speed_m_s"])

    def error(self, speeds: Array) -> float:
        return float(np.abs(speeds - self.truth["speed_m_s"]).mean())


def interpolated(table: pa.Table, name: str) -> Callable[[Array, Array], Array]:
    """A column as a function of time and position, linear in both."""
    links = int(column(table, "link").max()) + 1
    times, places = column(table, "time_s")[::links], column(table, "position_m")[:links]
    grid = RegularGridInterpolator((times, places), column(table, name).astype(float).reshape(-1, links))
    return lambda time_s, position_m: grid((np.clip(time_s, *times[[0, -1]]), np.clip(position_m, *places[[0, -1]])))


def read(name: str) -> Columns:
    table = csv.read_csv(data(name))
    return {each: column(table, each) for each in table.column_names}


def where(columns: Columns, rows: Array) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def field_set(name: str) -> Case:
    truth = read(f"field/{name}/truth.csv.gz")
    if name != "us101":
        return Case(name, truth, loops=read(f"field/{name}/loops.csv.gz"))
    truth |= {"start_s": truth["time_s"], "end_s": truth["time_s"]}
    return Case(name, truth, probes=read("field/us101/probes.csv.gz"), keys={"time.interval_s": 5})


def station_columns(inputs: Inputs) -> Columns:
    """The stations that their file shows no fault in."""
    observed = read_inputs(inputs, log := ReadLog())
    names = {"flow": "flow_veh_h", "speed": "speed_m_s", "density": "density_veh_km"}
    parts = [
        {"station": np.full(len(s.end_s), s.name), "start_s": s.start_s, "end_s": s.end_s}
        | {"position_m": np.full(len(s.end_s), s.station.position_m)}
        | {
            names[name]: s.readings.get(name, np.full(len(s.end_s), np.nan))
            for name in names
            if any(name in each.readings for each in observed.loops)
        }
        for s in observed.loops
        if s.name not in log.suspects
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def i880_stations() -> Columns:
    """The PeMS stations of the Mobile Century day, which count and are occupied but measure no speed."""
    return station_columns(
        Inputs([data("mobile-century/pems_splitData_NB.csv")], stations=[data("mobile-century/pems_prop_NB.csv")])
    )


def with_speed(stations: Columns) -> Columns:
    if "speed_m_s" in stations:
        return stations
    density = np.where(stations["density_veh_km"] > 0, stations["density_veh_km"], np.nan)
    return stations | {"speed_m_s": stations["flow_veh_h"] / density / 3.6}


def coarser(stations: Columns, seconds: float) -> Columns:
    """As means over longer windows."""
    table = pa.table(stations | {"end_s": np.ceil(stations["end_s"] / seconds) * seconds})
    names = [name for name in stations if name not in ("station", "end_s")]
    means = table.group_by(["station", "end_s"], use_threads=False).aggregate([(name, "mean") for name in names])
    columns = {name.removesuffix("_mean"): column(means, name) for name in means.column_names}
    return columns | {"start_s": columns["end_s"] - seconds}


def split(road: str, stations: Columns, fed: Callable[[int], Array]) -> Case:
    """`fed` picks from that many stations, in their order along the road. The truth is the rest that lie between."""
    places = np.unique(stations["position_m"])
    chosen = places[fed(len(places))]
    given, place = np.isin(stations["position_m"], chosen), stations["position_m"]
    truth = with_speed(where(stations, ~given & (place > chosen.min()) & (place < chosen.max())))
    return Case(road, where(truth, np.isfinite(truth["speed_m_s"])), loops=where(stations, given))


def all_stations(road: str) -> Columns:
    if road == "i880":
        return i880_stations()
    case = field_set(road)
    assert case.loops
    return {name: np.concatenate([values, case.truth[name]]) for name, values in case.loops.items()}


def mobile_century(turn: int | None = None) -> Case:
    """The even trips or, by `turn` from 0 to 4, two in five of them. The odd trips are the truth, each fix at the end
    of the 30 s that hold it.
    """
    gps = read("mobile-century/gps.csv")
    fixes = {
        "device": gps["veh_id"],
        "time_s": gps["time"].astype(float),
        "position_m": gps["pos"],
        "speed_m_s": gps["speed_mph"],
    }
    even = np.unique(fixes["device"][fixes["device"] % 2 == 0])
    fed = even if turn is None else even[(np.arange(len(even)) + turn) % 5 % 2 == 1]
    truth = where(fixes, fixes["device"] % 2 == 1)
    truth["end_s"] = np.ceil(truth["time_s"] / 30) * 30
    truth["start_s"] = truth["end_s"] - 30
    loops = station_columns(Inputs([data("mobile-century/loop.csv")], columns={"loop": {"position": "location:m"}}))
    return Case("Mobile Century", truth, loops, where(fixes, np.isin(fixes["device"], fed)))

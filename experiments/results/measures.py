"""What the traffic came to: distance, time and delay as PeMS defines them, and the FHWA's indices of travel time."""

from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy.special import ndtr, ndtri

from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.results import unusual
from roadfuse.experiments.results.bottlenecks import queued_below
from roadfuse.experiments.results.by_road import road_bottlenecks, road_trips
from roadfuse.experiments.results.run_tables import DOUBTS, estimate_in
from roadfuse.experiments.results.source_records import sole_sources
from roadfuse.experiments.results.travel_times import SPEEDS, trip_keys
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import StoredTable, Tables, column, read_maps, whole_updates
from roadfuse.experiments.units import MPH
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.histograms import LEVELS
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED

_TABLES = ("bottlenecks", "measures")
_TOTALS = ("veh_km", "veh_h", "delay_veh_h", "severe_delay_veh_h")
_DELAY_BELOW_M_S, _SEVERE_BELOW_M_S = 60 * MPH, 35 * MPH
_SHARED_M, _SHARED_S = 3000.0, 1200.0  # errors this far apart have a correlation of 1 / e
_MOST_FLOW_SD = 0.2  # relative: where density is less sure than this, the doubt is over whether there is a queue
_SCORES = ndtri(LEVELS)
_NAMED = 5  # bottlenecks in the summary


def measures_output(estimate: str, counted: bool, on_record: bool = False) -> Output[Scenario]:
    """From the table named `estimate`. `counted` says whether any sensor tells how many vehicles there are.
    A run that is `on_record`, and not simulated, also keeps its travel times and is compared with past days.
    """

    def finish(job: Job[Scenario], staged: Staged) -> Keys:
        paths = [staged.folder / f"{name}.parquet" for name in (estimate, "forecast") if name in job.tables]
        trips, own_trips = road_trips(job.scenario, read_maps(paths, SPEEDS), job.updates)
        tables, keys = _measures(job, counted, paths[0], trips, on_record)
        if on_record:
            tables["travel_time"] = own_trips
            keys |= {} if job.scenario.road_names else trip_keys(own_trips, job.clock.text)
            keys["notes"] = [*job.about["notes"], *filter(None, [keys.get("closure")])]
        staged.write([tables])
        return keys

    return Output((*_TABLES, "travel_time") if on_record else _TABLES, finish=finish)


def _measures(job: Job[Scenario], counted: bool, path: Path, trips: pa.Table, on_record: bool) -> tuple[Tables, Keys]:
    """From the estimate at `path` and its travel times."""
    scenario, road, interval_s, clock = job.scenario, job.scenario.corridor, job.setup.interval_s, job.clock
    times_s, trip_s = column(trips, "time_s"), column(trips, "travel_time_s")
    free_s = float((road.length_m / road.free_speed_m_s).sum())
    hour = (times_s - interval_s / 2 + clock.offset_s(times_s[0] - interval_s)) // 3600
    edges = [0, *np.flatnonzero(np.diff(hour)) + 1, len(hour)]

    rows, maps = [], np.empty((5, len(times_s), road.links), np.float32)
    hours = whole_updates(StoredTable(path), road.links, iter(np.diff(edges)))
    for first, stop, stored in zip(edges, edges[1:], hours, strict=False):
        cells = _cells(estimate := estimate_in(stored), road, interval_s)
        speeds = estimate.quantiles[SPEED].reshape(len(LEVELS), -1, road.links)
        maps[:3, first:stop] = speeds[2], cells["delay_veh_h"][0], _chance_below(speeds, queued_below(road))
        maps[3:, first:stop] = [column(stored, name).reshape(-1, road.links) for name in DOUBTS]
        row = {"start_s": times_s[first] - interval_s, "end_s": times_s[stop - 1]}
        for name, (values, sd) in cells.items():
            total, margin = float(values.sum()), _SCORES[-1] * _sd_of_total(sd, road, interval_s)
            ends = (max(total - margin, 0), total + margin) if counted else (np.nan, np.nan)
            row |= {name: total, f"{name}_p05": ends[0], f"{name}_p95": ends[1]}
        rows.append(row | _indices(trip_s[first:stop], free_s) | {"counted": counted})
    found = road_bottlenecks(scenario, times_s, interval_s, maps)
    sole = sole_sources(path.with_name("decisions.parquet"), found, road, times_s)
    found = found.append_column("sole_source", pa.array(sole, pa.string()))
    if scenario.history and on_record:
        found = found.append_column("recurring", unusual.recurring(scenario, scenario.history, found))
    tables = {"bottlenecks": clock.with_span(found), "measures": clock.with_span(pa.Table.from_pylist(rows))}

    worst = int(np.argmax(np.where(np.isfinite(trip_s), trip_s, 0)))
    return tables, {
        "measures": {name: sum(row[name] for row in rows) for name in _TOTALS} | _indices(trip_s, free_s),
        "counted": counted,
        "free_flow_time_s": free_s,
        "worst_trip": {"time_s": float(times_s[worst]), "travel_time_s": float(trip_s[worst])},
        "queued_share": float((maps[0] < queued_below(road)).mean()),
        "bottlenecks": len(found),
        "worst_bottlenecks": found[:_NAMED].to_pylist(),
    }


def _cells(estimate: Estimate, road: Corridor, interval_s: float) -> dict[str, tuple[Array, Array]]:
    """Each total's share in every update and link, and the spread of that."""
    km_h = road.length_m / 1000 * interval_s / 3600
    levels, speeds = (estimate.quantiles[name].reshape(len(LEVELS), -1, road.links) for name in (DENSITY, SPEED))
    veh_h, veh_km = (estimate.mean[name].reshape(-1, road.links) * km_h for name in (DENSITY, FLOW))
    veh_h_sd = (levels[-1] - levels[0]) / (2 * _SCORES[-1]) * km_h
    relative = veh_h_sd / np.maximum(veh_h, 1e-9)
    cells = {"veh_km": (veh_km, veh_km * np.minimum(relative, _MOST_FLOW_SD)), "veh_h": (veh_h, veh_h_sd)}
    for name, limit in (("delay_veh_h", _DELAY_BELOW_M_S), ("severe_delay_veh_h", _SEVERE_BELOW_M_S)):
        below = np.minimum(limit, road.free_speed_m_s)
        slowest, fastest = np.maximum(1 - speeds[[0, -1]] / below, 0)
        delay = np.where(slowest > 1e-6, np.maximum(veh_h - veh_km / (3.6 * below), 0), 0)
        cells[name] = delay, np.hypot(delay * np.minimum(relative, 1), veh_h * (slowest - fastest) / (2 * _SCORES[-1]))
    return cells


def _sd_of_total(sd: Array, road: Corridor, interval_s: float) -> float:
    """Each cell's error is taken to be shared with its neighbours', less and less with distance."""
    shared = _spread_along(
        _spread_along(sd, np.full(len(sd) - 1, interval_s / _SHARED_S)).T, np.diff(road.centres_m) / _SHARED_M
    )
    return float(np.sqrt((sd * shared.T).sum()))


def _spread_along(values: Array, gaps: Array) -> Array:
    """The sum over all rows of each times exp(-distance), by a pass in each direction."""
    down, up, keeps = values.copy(), values.copy(), np.exp(-gaps)
    for at, keep in enumerate(keeps):
        down[at + 1] += keep * down[at]
        up[-at - 2] += keeps[-at - 1] * up[-at - 1]
    return down + up - values


def _chance_below(levels: Array, limit: Array) -> Array:
    """From quantiles, taking the normal score as straight between them and beyond."""
    at = np.clip((levels < limit).sum(axis=0) - 1, 0, len(LEVELS) - 2)
    low, high = (np.take_along_axis(levels, each[None], 0)[0] for each in (at, at + 1))
    return np.asarray(ndtr(_SCORES[at] + np.diff(_SCORES)[at] * (limit - low) / np.maximum(high - low, 1e-6)))


def _indices(trip_s: Array, free_s: float) -> dict[str, float]:
    worst = np.quantile(trip_s, 0.95, method="inverted_cdf")
    return {"travel_time_index": float(trip_s.mean() / free_s), "planning_time_index": float(worst / free_s)}

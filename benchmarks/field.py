"""`estimate` on the public roads and on SUMO, with one set of defaults: the tables of `docs/accuracy.md`.

Name some of sets, parts, faults, forecasts and others to make only those.
"""

import copy
import itertools
import operator
import sys
import tempfile
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import roads, smoothing
from benchmarks.common import job_of, print_table
from benchmarks.roads import Case
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.experiments.runner.batch_driver import run_in_memory
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.engine import InlineEngine
from roadfuse.fusion.traffic.model import QUANTITIES
from roadfuse.sensors.files.inputs import Inputs, read_inputs
from roadfuse.sensors.files.text.log import ReadLog

Row = Sequence[object]
_SEEDS = range(3)
_AHEAD_S, _ORIGINS = (300, 900), 60


def set_row(name: str) -> Row:
    case, cells = roads.field_set(name), list[object]([name])
    tables, summary = case.run()
    for table, read, ahead_s in ((tables["estimate"], case.real_time, 0), (tables["hindsight"], case.hindsight, 900)):
        true, (low, speed, high) = (
            case.truth["speed_m_s"],
            (read(table, f"speed_m_s{end}") for end in ("_p05", "", "_p95")),
        )
        cells += [f"{case.error(speed):.2f}", f"{case.smoothing_error(ahead_s):.2f}"]
        cells += [f"{np.mean(speed - true):+.2f}", f"{np.mean((low <= true) & (true <= high)):.0%}"]
    return [*cells, f"{summary['rejected_pct']:.1f}%"]


def part_row(name: str) -> Row:
    case = roads.mobile_century() if name == "Mobile Century" else roads.field_set(name)
    parts = ({"correction.enabled": False}, {"correction.filter_weight": 0}, {})
    return [name, *(f"{case.error(case.real_time(case.run(keys)[0]['estimate'])):.2f}" for keys in parts)]


def spoiled(case: Case, fault: str, seed: int) -> tuple[Case, Case]:
    """With 30% of the devices or 20% of the stations faulty; and with those removed."""
    kind, name, share = ("probes", "device", 0.3) if case.probes else ("loops", "station", 0.2)
    columns, random = getattr(case, kind), np.random.default_rng(seed)
    sensors, first, owner = np.unique(columns[name], return_index=True, return_inverse=True)
    bad, high = (
        np.isin(owner, random.permutation(len(sensors))[: round(share * len(sensors))]),
        random.random(len(sensors))[owner] < 0.5,
    )
    paper = np.where(random.random(len(bad)) < 1 / 3, 0, np.abs(random.normal(30, 10, len(bad))))
    faulty = {}
    for quantity in columns.keys() & {"speed_m_s", "flow_veh_h", "occupancy"}:
        values = columns[quantity]
        false = {
            "paper": paper if quantity == "speed_m_s" else values,
            "bias": np.maximum(values + np.where(high, 10, -10), 0),
            "dead": 0 * values,
            "stuck": values[first][owner],
            "miscalibrated": values * np.where(high, 1.5, 0.6),
        }
        faulty[quantity] = np.where(bad, false[fault], values)
    return replace(case, **{kind: columns | faulty}), replace(case, **{kind: roads.where(columns, ~bad)})


def fault_row(name: str) -> Row:
    case = roads.mobile_century() if name == "Mobile Century" else roads.field_set(name)
    faults = ("paper", "bias", "stuck") if case.probes else ("paper", "dead", "stuck", "miscalibrated")

    def error(each: Case) -> float:
        return each.error(each.real_time(each.run()[0]["estimate"]))

    seeds = _SEEDS[: 1 if name == "i5" else None]
    removed = np.mean([error(spoiled(case, "dead", seed)[1]) for seed in seeds])
    found = {fault: np.mean([error(spoiled(case, fault, seed)[0]) for seed in seeds]) / removed for fault in faults}
    return [
        name,
        f"{removed:.2f}",
        *(
            f"{found[each]:.2f}" if each in found else ""
            for each in ("paper", "bias", "dead", "stuck", "miscalibrated")
        ),
    ]


def forecast_row(name: str) -> Row:
    return [name, *("{:.2f} / {:.2f}".format(*pair) for pair in forecast_errors(roads.field_set(name)).values())]


def forecast_errors(case: Case) -> dict[tuple[bool, float], Array]:
    """Ours from many moments, and that of holding the estimate; by whether the stations were fed, and the horizon."""
    with tempfile.TemporaryDirectory() as scratch:
        job = case.job(Path(scratch))
    engine, steps = InlineEngine(job.setup, 1), [round(seconds / job.setup.interval_s) for seconds in _AHEAD_S]
    places, errors = job.scenario.position_m(job.scenario.corridor.centres_m), defaultdict(list)
    every = steps[0] * max(job.feed.updates // steps[0] // _ORIGINS, 1)
    for done in range(every, job.feed.updates - steps[-1], every):
        now = engine.run([job.feed.source.emit(update).reports for update in range(done - every, done)])[-1]
        memory, pieces = engine.snapshot()
        memory, saved = copy.deepcopy((memory, list(pieces)))
        ahead = engine.run([{}] * steps[-1])
        engine.restore(memory, saved)
        for step, (fed, stations) in itertools.product(steps, enumerate((case.truth, case.loops or {}))):
            due = roads.where(stations, stations["end_s"] == ahead[step - 1].time_s)
            speeds = [
                np.interp(due["position_m"], places, each.quantiles["speed_m_s"][2]) for each in (ahead[step - 1], now)
            ]
            errors[bool(fed), step * job.setup.interval_s].append(np.abs(np.array(speeds) - due["speed_m_s"]))
    return {key: np.hstack(errors[key]).mean(axis=1) for key in sorted(errors)}


def compared(name: str, ours: Any, theirs: Any, rival: str) -> Row:
    return name, f"{ours:.2f}", f"{theirs:.2f} ({rival})", f"{ours / theirs:.2f}"


def mobile_century_rows() -> list[Row]:
    rows = []
    for name, turns in (("even trips", [None]), ("one trip in five", range(5))):
        found = []
        for case in map(roads.mobile_century, turns):
            tables, _ = case.run()
            found.append(
                (case.error(case.real_time(tables["estimate"])), case.smoothing_error(), trips_held(case, tables))
            )
        ours, theirs, held = np.mean(found, axis=0)
        rows.append(
            compared(
                f"Mobile Century, {name} (m/s); travel-time intervals hold {held:.0%} of the trips left out",
                ours,
                theirs,
                "smoothing",
            )
        )
    return rows


def trips_held(case: Case, tables: Tables) -> float:
    """Of the truth's trips that cover most of the corridor, each drawn out to its ends at its mean speed."""
    trips, places, held = tables["travel_time"], np.unique(column(tables["estimate"], "position_m")), []
    length_m, first_m = len(places) * (places[1] - places[0]), 1.5 * places[0] - 0.5 * places[1]
    for device in np.unique(case.truth["device"]):
        time_s, at_m = (case.truth[name][case.truth["device"] == device] for name in ("time_s", "position_m"))
        if np.ptp(at_m) > 0.9 * length_m:
            pace = np.ptp(time_s) / np.ptp(at_m)
            entered_s = time_s.min() - (at_m.min() - first_m) * pace
            low, high = (
                np.interp(entered_s, column(trips, "time_s"), column(trips, f"travel_time_s_{end}"))
                for end in ("p05", "p95")
            )
            held.append(low <= pace * length_m <= high)
    return float(np.mean(held))


def i880_rows() -> list[Row]:
    """Every third inner station is left out in turn."""
    stations, errors = roads.i880_stations(), defaultdict(list)
    for fold in range(3):
        case = roads.split("i880", stations, lambda n, fold=fold: ~np.isin(np.arange(n), range(1 + fold, n - 1, 3)))
        estimate, fed = case.run()[0]["estimate"], roads.with_speed(case.loops or {})
        for name in QUANTITIES:
            between = np.full(len(case.truth[name]), np.nan)
            for end_s in np.unique(case.truth["end_s"]):
                known, due = (fed["end_s"] == end_s) & np.isfinite(fed[name]), case.truth["end_s"] == end_s
                order = np.argsort(fed["position_m"][known])
                between[due] = np.interp(
                    case.truth["position_m"][due], fed["position_m"][known][order], fed[name][known][order]
                )
            errors[name].append(
                np.abs(np.array([case.real_time(estimate, name), between]) - case.truth[name]).mean(axis=1)
            )
    return [
        compared(f"I-880, stations left out, `{name}`", *np.mean(each, axis=0), "interpolation")
        for name, each in errors.items()
    ]


def sumo_rows() -> list[Row]:
    """Density from five minutes on, when the road has filled."""
    from benchmarks import freeway

    found = []
    for seed in _SEEDS:
        with tempfile.TemporaryDirectory() as scratch:
            freeway.simulate(folder := Path(scratch), seed)
            inputs = Inputs(
                [folder / "loops.xml"], [folder / "fcd.xml"], [folder / "road.add.xml", folder / "road.net.xml"]
            )
            estimate = run_in_memory(job_of(Request(inputs)))["estimate"]
            truth, loops, fixes = (
                freeway.true_density(folder)[10:],
                roads.station_columns(inputs),
                read_inputs(inputs, ReadLog()).fixes,
            )
        at_m, at_s = map(
            np.ravel,
            np.meshgrid((np.arange(freeway.EDGES) + 0.5) * freeway.EDGE_M, (np.arange(len(truth)) + 10.5) * 30),
        )
        true, (low, ours, high) = (
            truth.ravel(),
            (roads.interpolated(estimate, f"density_veh_km{end}")(at_s + 15, at_m) for end in ("_p05", "", "_p95")),
        )
        loops["density_veh_km"] = loops["flow_veh_h"] / loops["speed_m_s"] / 3.6
        speeds, densities = smoothing.points_of(loops, vars(fixes)), smoothing.points_of(loops, None, "density_veh_km")
        theirs = smoothing.least_error(speeds, densities, np.array([at_m, at_s, at_s + 15]), true)
        found.append((np.abs(ours - true).mean(), theirs, np.mean((low <= true) & (true <= high))))
    ours, theirs, held = np.mean(found, axis=0)
    return [compared(f"SUMO, three seeds (veh/km); 90% intervals hold {held:.0%}", ours, theirs, "smoothing")]


def main(wanted: Sequence[str]) -> None:
    measures, with_trips = ("error", "smoothing", "bias", "intervals hold"), (*roads.SETS, "Mobile Century")
    horizons = [f"{where}, {seconds // 60} min" for where in ("Left out", "Fed") for seconds in _AHEAD_S]
    tables = {
        "sets": (
            ("Set", *(f"{when}: {each}" for when in ("Real time", "Hindsight") for each in measures), "Rejected"),
            set_row,
            roads.SETS,
        ),
        "parts": (("Set", "Filter alone", "Kriging alone", "Both"), part_row, with_trips),
        "faults": (
            ("Set", "Error, those removed", "paper", "bias", "dead", "stuck", "miscalibrated"),
            fault_row,
            with_trips,
        ),
        "forecasts": (("Forecast / no change", *horizons), forecast_row, roads.LOOP_ROADS),
    }
    with ProcessPoolExecutor() as pool:
        for header, row, names in (table for name, table in tables.items() if name in wanted):
            print_table(header, pool.map(row, names))
        if "others" in wanted:
            parts = pool.map(operator.call, (mobile_century_rows, i880_rows, sumo_rows))
            print_table(("Mean absolute error", "roadfuse", "Against", "Ratio"), itertools.chain.from_iterable(parts))


if __name__ == "__main__":
    main(sys.argv[1:] or ["sets", "parts", "faults", "forecasts", "others"])

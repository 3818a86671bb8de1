"""`learn` on the public sets of many days, with one set of defaults: the tables of `docs/past-days.md`.

Usage: python -m benchmarks.learning [forecasts simulator never-fed cost] [SET...]
"""

import logging
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv
from scipy.ndimage import maximum_filter1d

import roadfuse
from benchmarks import day_sets
from benchmarks.commands import measured
from benchmarks.common import print_table
from benchmarks.day_sets import DAY_S, PERIOD_S, SCORED_DAYS, Road, shifted
from benchmarks.roads import interpolated
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array

Row = Sequence[object]
MINUTES = (15, 30, 60)
INLINE: dict[str, Any] = {"engine": "inline", "direction": "increasing"}
_FEW: dict[str, Any] = {"particles": 64, "interval": 300}  # the stations' forecasts do not use the particles
NO_DATA = {
    "time.interval_s": 300,
    "probes.penetration": 0,
    "probes.fault_rate": 0,
    "filter.feed": "nothing",
    "filter.particles": 1,
}
_QUEUED_M_S = 18.0


def learned(road: Road, folder: Path, loops: pa.Table | None = None) -> roadfuse.Result:
    return roadfuse.learn(
        loops=road.past(loops or road.loops), ramps=road.past(road.ramps), out=folder, overwrite=True, **INLINE
    )


def station_grids(road: Road, table: pa.Table, ahead_s: int) -> Array:
    """Speed and its interval, by the period that they are for."""
    rows = table.filter(pc.field("ahead_s") == ahead_s)
    return np.array(
        [road.grid(rows, f"speed_m_s{end}", column(rows, "time_s") + ahead_s) for end in ("", "_p05", "_p95")]
    )


def onsets(road: Road) -> Array:
    """Within a quarter of an hour of a station's first queued reading for half an hour."""
    queued = road.speed < _QUEUED_M_S
    lately = np.any([shifted(road.speed, -back) < _QUEUED_M_S for back in range(1, 7)], axis=0)
    return maximum_filter1d(queued & ~lately, 7, axis=0)


def _scores(roads: list[Road], ours: list[Array], rivals: list[list[Array]], where: list[Array]) -> list[float]:
    """Our error, each rival's, and the share of our intervals that hold."""
    true, middle, low, high, *others = np.hstack(
        [
            np.array([road.speed, *own, *theirs])[:, road.first :][:, cells[road.first :]]
            for road, own, cells, *theirs in zip(roads, ours, where, *rivals, strict=True)
        ]
    )
    known = np.isfinite(true + middle + sum(others))
    errors = [float(np.abs(each - true)[known].mean()) for each in (middle, *others)]
    return [*errors, float(np.mean(((low <= true) & (true <= high))[known]))]


def forecast_rows(name: str, folder: Path) -> Iterator[Row]:
    roads, fed, dead = day_sets.roads_of(name), [], []
    for road in roads:
        learned(road, folder)
        scored = road.scored(road.loops)
        fed.append(roadfuse.estimate(folder, loops=scored, ahead=MINUTES, **_FEW, **INLINE).station_estimates)
        dead.append(roadfuse.estimate(folder, loops=road.alive(scored), **_FEW, **INLINE).station_estimates)
    everywhere = [np.ones(road.speed.shape, bool) for road in roads]
    for minutes in MINUTES:
        steps, ours = (
            60 * minutes // PERIOD_S,
            [station_grids(*each, 60 * minutes) for each in zip(roads, fed, strict=True)],
        )
        rivals = [day_sets.boosted_forecasts(roads, steps), [shifted(road.speed, -steps) for road in roads]]
        own, trees, plain, held = _scores(roads, ours, rivals, everywhere)
        at_onset = _scores(roads, ours, rivals, list(map(onsets, roads)))
        cells = f"{own:.2f}", f"{trees:.2f}", f"{own / trees:.3f}", f"{plain:.2f}", f"{held:.0%}"
        yield name, f"{minutes} min", *cells, "{:.1f}, {:.1f}".format(*at_onset)
    ours = [station_grids(*each, 0) for each in zip(roads, dead, strict=True)]
    rivals = [day_sets.boosted_filling(roads), list(map(day_sets.between, roads))]
    own, trees, plain, held = _scores(
        roads, ours, rivals, [each & road.dead for each, road in zip(everywhere, roads, strict=True)]
    )
    yield name, "dead", f"{own:.2f}", f"{trees:.2f}", f"{own / trees:.3f}", f"{plain:.2f}", f"{held:.0%}", ""


def simulator_rows(name: str, folder: Path) -> Iterator[Row]:
    """From `simulate`, by the benchmark's own usual day."""
    (road,) = day_sets.roads_of(name)
    sound = ~np.isin(road.stations["station"], [row["station"] for row in learned(road, folder).summary["faults"]])
    weekdays = ((road.start_s // DAY_S + 3) % 7 < 5) & (road.start_s < road.scored_from_s)
    speed, flow = (
        day_sets.usual_day(each[weekdays][:, sound].reshape(-1, 288, sound.sum())) for each in (road.speed, road.flow)
    )
    at_m, keys = column(road.stations, "position_m")[sound], NO_DATA
    along_m, days = np.linspace(at_m[0], at_m[-1], 500), []
    scenario = roadfuse.load_scenario(folder, keys)
    for seed in range(9):
        day = roadfuse.simulate(scenario.changed({"world.seed": seed}))
        truth, links = roadfuse.assimilate(day, engine="inline").truth, scenario.corridor.links
        flows, speeds = (column(truth, each).reshape(-1, links) for each in ("flow_veh_h", "speed_m_s"))
        pace = (1 / np.maximum(speeds[:, scenario.link_at(along_m)], 0.5)).mean(axis=1).reshape(96, -1).mean(axis=1)
        days.append((flows[:, scenario.link_at(at_m)].reshape(24, -1, len(at_m)).mean(axis=1), pace))
    hourly = flow.reshape(24, -1, len(at_m)).mean(axis=1)
    usual_pace = np.array([np.interp(along_m, at_m, 1 / row).mean() for row in speed]).reshape(96, -1).mean(axis=1)

    def met(flows: Array, pace: Array) -> Array:
        geh = np.sqrt(2 * (flows - hourly) ** 2 / (flows + hourly))
        off = np.abs(pace / usual_pace - 1)[24:80]
        return np.array([np.mean(geh[np.isfinite(geh)] < 5), np.mean(off[np.isfinite(off)] < 0.15)])

    median, single = (
        met(*(np.median(each, axis=0) for each in zip(*days, strict=True))),
        np.mean([met(*day) for day in days], axis=0),
    )
    yield name, *(f"{each:.0%}" for each in (*median, *single)), scenario.settings.noise.scale


def never_fed_rows(name: str, folder: Path) -> Iterator[Row]:
    """On the first weekday that is scored. Stations that the whole data show to be faulty are no truth."""
    (road,) = day_sets.roads_of(name)
    faulty = [row["station"] for row in learned(road, folder).summary["faults"]]
    learned(road, folder, fed := road.alive(road.loops))
    first_s = road.start_s[road.first :][np.argmax((road.start_s[road.first :] // DAY_S + 3) % 7 < 5)]
    today = (pc.field("start_s") >= first_s) & (pc.field("start_s") < first_s + DAY_S)
    truth = road.loops.filter(today & ~pc.field("station").isin([*faulty, *fed["station"].unique().to_pylist()]))

    def error(scenario: Path | None, keys: dict[str, Any]) -> float:
        estimate = roadfuse.estimate(scenario, loops=fed.filter(today), set=keys, **INLINE).estimate
        speed = interpolated(estimate, "speed_m_s")(column(truth, "end_s"), column(truth, "position_m"))
        return float(np.abs(speed - column(truth, "speed_m_s")).mean())

    alone, kriged, both = (
        error(folder, keys) for keys in ({"correction.enabled": False}, {"correction.filter_weight": 0}, {})
    )
    plain = error(None, {})
    yield name, *(f"{each:.2f}" for each in (alone, kriged, alone / kriged, both, plain, both / plain))


def cost_rows(folder: Path) -> Iterator[Row]:
    """I-405 North laid end to end ten times, with its weekdays repeated, in a file for each day."""
    (road,) = day_sets.roads_of("i405n_2019")
    loops, length_m = road.loops.drop_columns("observed"), 1.05 * np.ptp(column(road.stations, "position_m"))
    copies = [
        loops.set_column(0, "station", pc.binary_join_element_wise(loops["station"], str(copy), "-")).set_column(
            3, "position_m", pc.add(loops["position_m"], round(copy * length_m))
        )
        for copy in range(10)
    ]
    loops = pa.concat_tables(copies)
    days = np.unique(day := column(loops, "start_s") // DAY_S)
    for number in range(300):
        one, by_s = loops.filter(day == days[number % len(days)]), (days[0] + number - days[number % len(days)]) * DAY_S
        times = {name: pc.add(one[name], by_s) for name in ("start_s", "end_s")}
        csv.write_csv(
            pa.table({name: times.get(name, one[name]) for name in one.column_names}), folder / f"{number:03}.csv"
        )
    one_day = measured("estimate", "--loops", folder / "000.csv")["wall_seconds"]
    for count, pattern in ((30, "0[0-2]?.csv"), (300, "*.csv")):
        cost = measured("learn", "--loops", folder / pattern, memory=True)
        yield (
            count,
            f"{cost['wall_seconds']:.0f} s",
            f"{cost['wall_seconds'] / one_day:.1f}",
            f"{cost['peak_gib']:.1f} GiB",
        )


def main(arguments: Sequence[str]) -> None:
    names = [name for name in SCORED_DAYS if name in arguments] or list(SCORED_DAYS)
    with_flows, criteria = [name for name in names if name != "los"], ("GEH under 5", "travel time within 15%")
    tables = {
        "forecasts": (
            ("Set", "Task", "roadfuse", "Trees", "Ratio", "Simplest", "Intervals hold", "At onset: roadfuse, trees"),
            forecast_rows,
            names,
        ),
        "simulator": (
            ("Set", *(f"{day}: {each}" for day in ("Median day", "One day") for each in criteria), "`noise.scale`"),
            simulator_rows,
            with_flows,
        ),
        "never-fed": (
            ("Set", "Filter", "Kriging", "Ratio", "Both", "No past days", "Ratio"),
            never_fed_rows,
            with_flows,
        ),
    }
    wanted = [name for name in (*tables, "cost") if name in arguments] or [*tables, "cost"]
    logging.getLogger("roadfuse").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as scratch:
        for header, rows, sets in (tables[name] for name in wanted if name in tables):
            print_table(header, (row for name in sets for row in rows(name, Path(scratch) / "learned")))
        if "cost" in wanted:
            print_table(("Days", "Time", "Over one day's `estimate`", "Peak memory"), cost_rows(Path(scratch)))


if __name__ == "__main__":
    main(sys.argv[1:])

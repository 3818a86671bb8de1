"""`estimate` on field data and on SUMO, with one set of defaults, against adaptive smoothing and interpolation."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import csv

from benchmarks import freeway, smoothing
from benchmarks.common import data, print_table
from roadfuse.experiments.field.inputs import Inputs, read_inputs
from roadfuse.experiments.field.recorded import recorded_job
from roadfuse.experiments.running.loop import run_in_memory
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.recorded.cleaning.series import Series
from roadfuse.sensors.recorded.text.log import ReadLog

INTERVAL_S = 30.0


class Estimate:
    def __init__(self, inputs: Inputs, holdout: tuple[str, ...] = ()) -> None:
        self.job = recorded_job(inputs, None, {}, holdout, 0, ReadLog())
        self.tables = run_in_memory(self.job)
        self.rejected_pct = 100 * (1 - column(self.tables["decisions"], "accepted").mean())

    def at(self, name: str, position_m: Array, time_s: Array) -> Array:
        """On the link under each position, at the end of the interval that holds each time."""
        scenario, setup = self.job.scenario, self.job.setup
        distance = np.clip(scenario.distance_m(position_m), 0, scenario.corridor.edges_m[-1])
        update = np.clip(np.ceil((time_s - setup.start_s) / INTERVAL_S) - 1, 0, self.job.updates - 1).astype(int)
        return column(self.tables["estimate"], name)[
            update * scenario.corridor.links + scenario.corridor.link_at(distance)
        ]


def points(inputs: Inputs, reading: str) -> Array:
    """What the baseline is fed: speeds from loops and fixes, or densities from loops."""
    observed = read_inputs(inputs, ReadLog())
    fixes, parts = observed.fixes, []
    for series in observed.loops:
        speed, count = series.speed_m_s(), len(series.end_s)
        value = speed if reading == "speed" else series.readings["flow"] / speed / 3.6
        parts.append(
            [
                np.full(count, series.station.position_m),
                (series.start_s + series.end_s) / 2,
                series.end_s,
                value,
                np.ones(count),
            ]
        )
    if reading == "speed":
        parts.append([fixes.position_m, fixes.time_s, fixes.time_s, fixes.speed_m_s, np.zeros(len(fixes))])
    columns = np.hstack(parts)
    columns = columns[:, np.isfinite(columns[3])]
    return np.ascontiguousarray(columns[:, np.argsort(columns[2])])


def baseline_error(speeds: Array, values: Array, position_m: Array, time_s: Array, true: Array) -> float:
    queries = np.array([position_m, time_s, np.ceil(time_s / INTERVAL_S) * INTERVAL_S])

    def error(shape: Array, stride: int = 7) -> float:
        some = np.ascontiguousarray(queries[:, ::stride])
        return float(np.abs(smoothing.smooth(speeds, values, some, shape) - true[::stride]).mean())

    return error(smoothing.tuned(error), 1)


class MobileCentury:
    """Scored on the odd-numbered trips."""

    def __init__(self, folder: Path) -> None:
        gps = csv.read_csv(data("mobile-century/gps.csv"))
        self.folder = folder
        self.device, self.time_s, self.position_m, self.speed = (
            column(gps, n) for n in ("veh_id", "time", "pos", "speed_mph")
        )
        self.odd = self.device % 2 == 1
        self.scored = self.position_m[self.odd], self.time_s[self.odd].astype(float)

    def inputs(self, fed: Array, speed: Array) -> Inputs:
        fixes = {"device": self.device, "time_s": self.time_s, "position_m": self.position_m, "speed_m_s": speed}
        pq.write_table(pa.table(fixes).filter(fed), self.folder / "fixes.parquet")
        columns = {"loop": {"position": "location:m"}}
        return Inputs([data("mobile-century/loop.csv")], [self.folder / "fixes.parquet"], columns=columns)

    def ours(self, fed: Array, speed: Array) -> tuple[float, float]:
        estimate = Estimate(self.inputs(fed, speed))
        return float(
            np.abs(estimate.at("speed_m_s", *self.scored) - self.speed[self.odd]).mean()
        ), estimate.rejected_pct

    def baseline(self, fed: Array, speed: Array) -> float:
        speeds = points(self.inputs(fed, speed), "speed")
        return baseline_error(speeds, speeds, *self.scored, self.speed[self.odd])

    def feeds(self) -> dict[str, list[Array]]:
        """One trip in five is two in five of the even half. So few meet the queue that five such choices are made."""
        even = np.unique(self.device[~self.odd])
        fifths = [np.isin(self.device, even[(np.arange(len(even)) + turn) % 5 % 2 == 1]) for turn in range(5)]
        return {"even trips": [~self.odd], "one trip in five": fifths}

    def spoiled(self, seed: int) -> tuple[Array, Array]:
        """Which fixes are from the 30% of fed devices that have the paper's faults, and all the speeds."""
        random, even = np.random.default_rng(seed), np.unique(self.device[~self.odd])
        faulty = np.isin(self.device, random.choice(even, round(0.3 * len(even)), replace=False))
        false = np.where(random.random(len(faulty)) < 1 / 3, 0, random.normal(30, 10, len(faulty)))
        return faulty, np.where(faulty, false, self.speed)

    def rows(self) -> Iterator[tuple[str, str, str, str]]:
        for name, feeds in self.feeds().items():
            found = [(*self.ours(fed, self.speed), self.baseline(fed, self.speed)) for fed in feeds]
            ours, rejected, theirs = np.mean(found, axis=0)
            yield f"Mobile Century, {name} (m/s); {rejected:.1f}% rejected", *compared(ours, theirs, "smoothing")
        cases = [self.spoiled(seed) for seed in range(5)]
        ours = np.mean([self.ours(~self.odd, speed)[0] for _, speed in cases])
        removed = np.mean([self.ours(~self.odd & ~faulty, self.speed)[0] for faulty, _ in cases])
        yield "The even trips, 30% faulty, five seeds", *compared(ours, removed, "with those removed")
        yield "The same", *compared(ours, np.mean([self.baseline(~self.odd, speed) for _, speed in cases]), "smoothing")


def compared(ours: Any, theirs: Any, name: str) -> tuple[str, str, str]:
    return f"{ours:.2f}", f"{theirs:.2f} ({name})", f"{ours / theirs:.2f}"


def pems_errors(fold: int) -> dict[str, Array]:
    """Every third inner station is held out. Mean errors of ours and of interpolation, by quantity."""
    inputs = Inputs([data("mobile-century/pems_splitData_NB.csv")], stations=[data("mobile-century/pems_prop_NB.csv")])
    loops = sorted(read_inputs(inputs, log := ReadLog()).loops, key=lambda series: series.station.position_m)
    held = [series for series in loops[1 + fold : -1 : 3] if series.name not in log.suspects]
    fed = [series for series in loops if all(series is not other for other in held)]
    estimate, errors = Estimate(inputs, ("stations=" + ",".join(series.name for series in held),)), {}

    def reading(series: Series, name: str) -> Array:
        return series.speed_m_s() if name == "speed" else series.readings[name]

    for name, quantity in (("density", "density_veh_km"), ("flow", "flow_veh_h"), ("speed", "speed_m_s")):
        found = []
        for series in held:
            place, true = series.station.position_m, reading(series, name)
            above = next(i for i, other in enumerate(fed) if other.station.position_m > place)
            ends = [fed[above - 1], fed[above]]
            low, high = (np.interp(series.end_s, end.end_s, reading(end, name)) for end in ends)
            between = low + (high - low) * np.interp(place, [end.station.position_m for end in ends], [0, 1])
            both = np.abs([estimate.at(quantity, np.full(len(true), place), series.end_s) - true, between - true])
            found.append(both[:, np.isfinite(both).all(axis=0)].mean(axis=1))
        errors[quantity] = np.mean(found, axis=0)
    return errors


def sumo_inputs(folder: Path) -> Inputs:
    return Inputs([folder / "loops.xml"], [folder / "fcd.xml"], [folder / "road.add.xml", folder / "road.net.xml"])


def sumo_truth(folder: Path) -> tuple[Array, Array, Array]:
    """Position, time and density, from five minutes on, when the road has filled."""
    truth = freeway.true_density(folder)[10:]
    position_m, time_s = np.meshgrid(
        (np.arange(freeway.EDGES) + 0.5) * freeway.EDGE_M, (np.arange(len(truth)) + 10.5) * INTERVAL_S
    )
    return position_m.ravel(), time_s.ravel(), truth.ravel()


def sumo_ours(folder: Path) -> tuple[float, float]:
    """The error of density, and the coverage of its 90% intervals."""
    estimate, (*where, true) = Estimate(sumo_inputs(folder)), sumo_truth(folder)
    low, mean, high = (estimate.at(f"density_veh_km{end}", *where) for end in ("_p05", "", "_p95"))
    return float(np.abs(mean - true).mean()), float(np.mean((low <= true) & (true <= high)))


def rows(folder: Path) -> Iterator[tuple[str, str, str, str]]:
    yield from MobileCentury(folder).rows()
    folds = [pems_errors(fold) for fold in range(3)]
    for quantity in folds[0]:
        yield (
            f"PeMS, held-out stations, {quantity}",
            *compared(*np.mean([each[quantity] for each in folds], axis=0), "interpolation"),
        )
    found = []
    for seed in range(3):
        freeway.simulate(folder, seed)
        theirs = baseline_error(
            *(points(sumo_inputs(folder), name) for name in ("speed", "density")), *sumo_truth(folder)
        )
        found.append((*sumo_ours(folder), theirs))
    ours, coverage, theirs = np.mean(found, axis=0)
    yield f"SUMO, three seeds (veh/km); 90% intervals hold {coverage:.0%}", *compared(ours, theirs, "smoothing")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print_table(("Mean absolute error", "roadfuse", "Against", "Ratio"), rows(Path(scratch)))

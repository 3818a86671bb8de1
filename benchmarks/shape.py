"""Fits the defaults of `fusion/smoothing/shape.py` to the public roads, and guards against tuning to them: each
set is also scored with the numbers that were fitted without its road.

The roads count alike. Those with loops are split into fed and scored stations in several ways, and those read
every 30 s are also taken as five-minute means.
"""

import functools
import itertools
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from benchmarks import roads
from benchmarks.common import print_table
from benchmarks.roads import Case
from roadfuse.experiments.results.run_tables import QUARTILES
from roadfuse.experiments.runner.batch_driver import run_in_memory
from roadfuse.experiments.scenario.filters import waves_of
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing import kriging
from roadfuse.fusion.smoothing.correction import Waves, remembered_since
from roadfuse.fusion.smoothing.evidence import KNOWN
from roadfuse.fusion.smoothing.shape import Blend, Shape

# A start that no road chose: round numbers from the physics, and a filter with a tenth of the say.
START = Shape(
    wave_m_s=5, wave_m=3000, wave_s=120, dispersion_s_m=0.05, wave_free=0.3, wave_queued=5, flow_m=3000, flow_s=120,
    flow_free=1, flow_queued=0.3, slow_m=10_000, slow_s=2000, slow_queued=0.5, place_m=1000, place_s=3000,
    place_free=0.1, place_queued=0.3, station_free=0.2, station_queued=0.3, device_free=0.5, device_queued=0.05,
    station_m=100, sensor_s=5000, outlying=1, loop_free=0.5, loop_queued=0.2, fix_free=0.1, fix_queued=0.03, blur=2,
    queued_below=0.7, regime_m=1000, regime_s=30, lift=0.1, sharpening=0.3, warp=0.3,
)  # fmt: skip
START_BLEND = Blend(-2, *[0] * 8)
_FITTED = [name for name in Shape._fields if not name.startswith("sd_")]
_PENALTY = 3e-4  # on the squared change of each number's logarithm


@dataclass(frozen=True)
class Sample:
    """Readings of the truth, with their neighbours among the fed points and the filter's quartiles there."""

    road: str
    waves: Waves
    near: Array
    quartiles: Array
    true: Array
    hindsight: bool

    def errors(self, shape: Shape, blend: Blend) -> Array:
        waves, solution = replace(self.waves, shape=shape, blend=blend), kriging.solve(self.near, len(self.true), shape)
        return waves.blended(self.near, solution, self.quartiles, self.hindsight).speed - self.true


def samples(case: Case, count: int) -> list[Sample]:
    """For real time and for hindsight."""
    with tempfile.TemporaryDirectory() as scratch:
        job = case.job(Path(scratch), {"correction.enabled": False, "filter.particles": 256})
    own, waves, setup = run_in_memory(job)["uncorrected"], waves_of(job.scenario), job.setup
    ends_s = setup.start_s + setup.interval_s * (1 + np.arange(job.feed.updates))
    points = np.hstack(
        [
            waves.points(job.feed.source.emit(update).reports, functools.partial(np.full_like, fill_value=end_s))
            for update, end_s in enumerate(ends_s)
        ]
    )
    known = np.flatnonzero(case.truth["end_s"] >= points[KNOWN, 0])
    case = replace(case, truth=roads.where(case.truth, np.random.default_rng(0).permutation(known)[:count]))
    truth, found = case.truth, []
    known_s, at_m = (
        np.ceil(truth["end_s"] / setup.interval_s) * setup.interval_s,
        job.scenario.distance_m(truth["position_m"]),
    )
    for ahead_s, at_s, read in (
        (0, truth["end_s"], case.real_time),
        (900, (truth["start_s"] + truth["end_s"]) / 2, case.hindsight),
    ):
        queries = np.array([at_m, at_s, remembered_since(points, known_s), known_s + ahead_s, np.full(len(at_s), -1)])
        quartiles = np.array([read(own, name) for name in QUARTILES])
        found.append(
            Sample(case.road, waves, waves.neighbours(points, queries)[1], quartiles, truth["speed_m_s"], bool(ahead_s))
        )
    return found


def cases() -> Iterator[tuple[Case, int]]:
    yield roads.field_set("us101"), 1280
    yield from ((roads.mobile_century(turn), 640) for turn in (None, *range(5)))
    for road in (*roads.LOOP_ROADS, "i880"):
        stations = roads.all_stations(road)
        picks = [lambda n, side=side: np.arange(n) % 2 == side for side in (0, 1)]
        picks += [lambda n, seed=seed: np.random.default_rng(seed).random(n) < 0.62 for seed in range(2)]
        yield from ((roads.split(road, stations, pick), 768 if pick in picks[:2] else 256) for pick in picks)
        if road in ("i24", "i880"):
            yield from ((roads.split(road, roads.coarser(stations, 300), pick), 256) for pick in picks[:2])


def fit(chosen: Sequence[Sample]) -> tuple[Shape, Blend]:
    """The least mean, over roads, of the logarithm of the mean absolute error."""
    counts = Counter[str]()
    for sample in chosen:
        counts[sample.road] += len(sample.true)

    def moved(by: Array) -> tuple[Shape, Blend]:
        shape = START._replace(
            **{name: getattr(START, name) * float(np.exp(x)) for name, x in zip(_FITTED, by, strict=False)}
        )
        return shape, Blend(*(np.array(START_BLEND) + 3 * by[len(_FITTED) :]).tolist())

    def cost(by: Array) -> float:
        logs = (
            np.log(np.hypot(each.errors(*moved(by)), 0.2).mean()) * len(each.true) / counts[each.road]
            for each in chosen
        )
        return float(sum(logs) / len(counts) + _PENALTY * by @ by)

    start = np.zeros(len(_FITTED) + len(Blend._fields))
    return moved(minimize(cost, start, method="L-BFGS-B", options={"maxiter": 25, "eps": 0.01}).x)


def main() -> None:
    with ProcessPoolExecutor() as pool:
        training = [each for pair in pool.map(samples, *zip(*cases(), strict=True)) for each in pair]
        scored = pool.map(samples, map(roads.field_set, roads.SETS), itertools.repeat(20_000))
        everywhere, *without = pool.map(
            fit, [[each for each in training if each.road != road] for road in (None, *roads.SETS)]
        )
    for numbers in everywhere:
        print(*(f"{name}={value:.3g}" for name, value in numbers._asdict().items()))
    rows = [
        (road, *(f"{np.abs(each.errors(*numbers)).mean():.2f}" for each in pair for numbers in (everywhere, left_out)))
        for road, pair, left_out in zip(roads.SETS, scored, without, strict=True)
    ]
    print_table(
        ("Set", "Real time, fitted to all", "Without its road", "Hindsight, fitted to all", "Without its road"), rows
    )


if __name__ == "__main__":
    main()

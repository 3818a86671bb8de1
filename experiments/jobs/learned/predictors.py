"""Fitting the trees that fill in and forecast the stations' readings, each forest as a task."""

import functools
import itertools
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from roadfuse.experiments.jobs.learned.station_health import PastRoad
from roadfuse.fusion.forecast.examples import Examples, examples_of
from roadfuse.fusion.forecast.forest import Forest, averaged, fitted
from roadfuse.fusion.forecast.predicting import MOST_AHEAD_S, History
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.pool import ACTOR_BYTES, Pool

_EXAMPLES, _INTERVAL_EXAMPLES, _LEAST_EXAMPLES = 150_000, 80_000, 200
_MIDDLE = {"now": (300, 63, 0.08), "ahead": (250, 63, 0.07)}  # rounds, leaves and rate
_ENDS, _END_TREES = {"_p05": 0.05, "_p95": 0.95}, (100, 31, 0.12)
_UNKNOWN_SPEED_M_S, _UNKNOWN_FLOW = 10.0, 2.0  # half an interval, with too few examples to tell


def start_fitting(roads: Sequence[PastRoad], pool: Pool) -> Callable[[float], History]:
    """One set of trees serves all the roads. Returns a function that waits for the tasks, within a time limit."""
    examples = dict(zip(_MIDDLE, examples_of([each.found.past for each in roads], _EXAMPLES, seed=0), strict=True))
    tasks: dict[str, list[Future[Any]]] = {}

    def submit(name: str, quantile: float, trees: tuple[int, int, float], own: Examples, rows: Array) -> None:
        work = functools.partial(fitted, quantile, *trees, len(tasks.setdefault(name, [])))
        tasks[name].append(pool.submit(work, [pool.share((own.rows[rows], own.error[rows]))], ACTOR_BYTES))

    enough = {task: own for task, own in examples.items() if len(own.error) >= _LEAST_EXAMPLES}
    for task, own in enough.items():
        for rows in np.array_split(np.arange(len(own.error)), max(round(len(own.error) / _EXAMPLES), 1)):
            submit(task, 0.5, _MIDDLE[task], own, rows)
    for task, own in enough.items():
        for end, quantile in _ENDS.items():
            rows = np.flatnonzero(~own.checked | own.checked.all())[:_INTERVAL_EXAMPLES]
            submit(task + end, quantile, _END_TREES, own, rows)

    def finish(limit_s: float) -> History:
        for future in itertools.chain(*tasks.values()):
            pool.first_ended([future], limit_s)
        forests = {name: averaged([pool.result(each) for each in group]) for name, group in tasks.items()}
        for task, own in examples.items():
            forests.setdefault(task, _NOTHING)
            for end, quantile in _ENDS.items():
                forests[task + end] = _calibrated(forests.get(task + end), quantile, own)
        period_s = roads[0].days.period_s
        steps = range(1, MOST_AHEAD_S // period_s + 1)
        ahead = examples["ahead"]
        errors = [examples["now"].flow_error, *(ahead.flow_error[ahead.step == step] for step in steps)]
        names, on = zip(*((each.name, road.name) for road in roads for each in road.days.stations), strict=True)
        position_m = np.concatenate([each.found.past.position_m for each in roads])
        usual, flow_errors = np.concatenate([each.usual for each in roads], axis=-1), [*map(_flow_interval, errors)]
        return History(names, position_m, period_s, usual, forests, np.array(flow_errors), on)

    return finish


_NOTHING = Forest.of([[]] * len(Forest._fields)).shifted(0)


def _calibrated(forest: Forest | None, quantile: float, examples: Examples) -> Forest:
    """Moved so that the right share lies below it among the examples that it was not fitted to."""
    if forest is None:
        return _NOTHING.shifted(np.sign(quantile - 0.5) * _UNKNOWN_SPEED_M_S)
    rows = np.flatnonzero(examples.checked)[:_INTERVAL_EXAMPLES]
    left = examples.error[rows] - forest.predict(examples.rows[rows])
    return forest.shifted(float(np.quantile(left, quantile))) if len(rows) >= _LEAST_EXAMPLES else forest


def _flow_interval(errors: Array) -> Array:
    known = errors[np.isfinite(errors)]
    if len(known) < _LEAST_EXAMPLES:
        return np.array([-_UNKNOWN_FLOW, _UNKNOWN_FLOW])
    return np.asarray(np.clip(np.quantile(known, list(_ENDS.values())), [-np.inf, 0], [0, np.inf]).round(4))

"""What was learned of a road's stations, as files: `usual.csv`, which can be edited, and `predictors.json`."""

import hashlib
import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from roadfuse.experiments.scenario.number_tables import csv_text, read_numbers, require
from roadfuse.experiments.scenario.road import WEEKEND
from roadfuse.experiments.storage.versions import PREDICTORS_VERSION, refuse_later
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.forecast import features
from roadfuse.fusion.forecast.forest import Forest
from roadfuse.fusion.forecast.predicting import FORESTS, MOST_AHEAD_S, History
from roadfuse.fusion.forecast.usual import STATISTICS
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S
from roadfuse.sensors.files.text.decoding import read_text

_KEYS = (WEEKEND, "time_s", "station_number")


@dataclass(frozen=True)
class StoredHistory:
    history: History

    @cached_property
    def texts(self) -> dict[str, str]:
        history = self.history
        weekend, period, station = np.indices(history.usual[:, 0].shape).reshape(3, -1)
        keys = dict(zip(_KEYS, (weekend, period * history.period_s, station), strict=True))
        values = {name: history.usual[:, at].ravel() for at, name in enumerate(STATISTICS)}
        predictors = {
            "format_version": PREDICTORS_VERSION,
            "stations": list(history.names),
            "distance_m": history.position_m.tolist(),
            "roads": list(history.roads),
            "period_s": history.period_s,
            "flow_errors": history.flow_errors.tolist(),
            "forests": {
                name: {column: _short(values) for column, values in forest._asdict().items()}
                for name, forest in history.forests.items()
            },
        }
        return {"usual": csv_text(keys | values), "predictors": json.dumps(predictors, separators=(",", ":")) + "\n"}

    @cached_property
    def digests(self) -> dict[str, str]:
        return {name: "sha256:" + hashlib.sha256(text.encode()).hexdigest() for name, text in self.texts.items()}


def _short(values: Array) -> list[float]:
    """With no more digits than a float32 needs."""
    return list(values.astype(str).astype(float).tolist() if values.dtype.kind == "f" else values.tolist())


def read_history(usual_path: Path, predictors_path: Path) -> StoredHistory:
    text = read_text(predictors_path)
    try:
        stored = json.loads(text)
        refuse_later(predictors_path, stored["format_version"])
        names, period_s = [str(name) for name in stored["stations"]], int(stored["period_s"])
        forests = {name: Forest.of([stored["forests"][name][each] for each in Forest._fields]) for name in FORESTS}
        distance_m = np.array(stored["distance_m"], float).reshape(len(names))
        roads = [None if each is None else str(each) for each, _ in zip(stored["roads"], names, strict=True)]
        flow_errors = np.array(stored["flow_errors"], float).reshape(1 + MOST_AHEAD_S // period_s, 2)
        if not names or DAY_S % period_s or period_s < 60:
            raise ValueError("it has no stations, or a period that does not fit a day")
        if any(forest.feature.max() >= features.COLUMNS[name.partition("_")[0]] for name, forest in forests.items()):
            raise ValueError("a node looks at a column that there is not")
    except InputError:
        raise
    except (ArithmeticError, KeyError, RecursionError, TypeError, ValueError) as error:
        raise InputError(
            f"{predictors_path}: it is not as `roadfuse learn` wrote it ({error}). Put it back, or learn again."
        ) from None
    usual = _read_usual(usual_path, period_s, len(names))
    return StoredHistory(History(names, distance_m, period_s, usual, forests, flow_errors, roads))


def _read_usual(path: Path, period_s: int, stations: int) -> Array:
    names = (*_KEYS, *STATISTICS)
    columns, lines = read_numbers(path, "|".join(names), names, {"flow_veh_h": np.nan})
    choices = np.arange(2), np.arange(0, DAY_S, period_s), np.arange(stations)
    for name, allowed in zip(_KEYS, choices, strict=True):
        fix = f"Give one of {', '.join(map(str, allowed[:3]))}, up to {allowed[-1]}."
        require(path, lines, name, columns[name], np.isin(columns[name], allowed), fix)
    for name in STATISTICS:
        require(path, lines, name, columns[name], ~(columns[name] < 0) & ~(columns[name] > 1e6), "Give 0 or more.")
    shape = tuple(map(len, choices))
    cell = np.ravel_multi_index([each.searchsorted(columns[n]) for n, each in zip(_KEYS, choices, strict=True)], shape)
    if (wrong := np.flatnonzero((counts := np.bincount(cell, minlength=np.prod(shape))) != 1)).size:
        place = ", ".join(
            f"{n} {c[at]}" for n, c, at in zip(_KEYS, choices, np.unravel_index(wrong[0], shape), strict=True)
        )
        raise InputError(f"{path}: {counts[wrong[0]]} rows have {place}. Give exactly one.")
    return np.stack([columns[name][np.argsort(cell)].reshape(shape) for name in STATISTICS], axis=1)

"""A live feed's forecasts on a learned road: the same as `estimate --ahead` makes."""

from typing import Any

import numpy as np
import pyarrow as pa

from roadfuse.experiments.results.ahead import READING_COLUMNS, Forecaster
from roadfuse.experiments.scenario.filters import MEASURES
from roadfuse.fusion.filter.coordinator import Update
from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.forecast.predicting import ENDS
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED
from roadfuse.sensors.source import PROBE

PUBLISHED = (*(name + end for name in (SPEED, DENSITY) for end in ENDS), FLOW)
_OF_STATIONS = tuple(name + end for name in (SPEED, FLOW) for end in ENDS)
_SCHEMA = pa.schema(zip(READING_COLUMNS, ("f8", "string", "string", "f8", "f8"), strict=True))


class LiveForecasts:
    """`recent` are the loops' readings that a forecast can still use, as JSON."""

    def __init__(self, forecaster: Forecaster) -> None:
        self._forecaster, self.recent = forecaster, list[Any]()

    def after(self, update: Update, batch: Batch, interval_s: float) -> dict[str, Any]:
        """What the update's line gains: nothing, unless a period ends in it."""
        for group in batch.keys() - {PROBE}:
            reports, trust = batch[group], update.verdicts[group].trust
            columns = reports.time_s, np.array(reports.sensor), [MEASURES[group]] * len(reports), reports.value
            trust = np.ones(len(reports)) if trust is None else np.nan_to_num(trust, nan=1)
            self.recent += zip(*(np.asarray(each).tolist() for each in (*columns, trust)), strict=True)
        forecaster = self._forecaster
        if not len(moments_s := forecaster.moments_s(update.time_s - interval_s, update.time_s)[-1:]):
            return {}
        oldest_s = forecaster.oldest_s(moments_s)
        self.recent = [row for row in self.recent if row[0] > oldest_s]
        readings = pa.Table.from_pylist([dict(zip(READING_COLUMNS, row, strict=True)) for row in self.recent], _SCHEMA)
        speed, flow = forecaster.predicted(readings, moments_s)
        stations = _by_lead(forecaster.station_columns(moments_s, speed, flow), _OF_STATIONS, [0, *forecaster.ahead_s])
        found = {"stations": list(forecaster.history.names), "station_estimates": stations}
        if forecaster.ahead_s:
            links = forecaster.link_columns(Estimate(update.mean, update.quantiles), speed, flow)
            found["ahead"] = _by_lead(links, PUBLISHED, list(forecaster.ahead_s))
        return found


def _by_lead(columns: dict[str, Array], names: tuple[str, ...], leads_s: list[float]) -> list[Any]:
    """With null for what is not known."""
    known = {name: [pa.array(row, from_pandas=True).to_pylist() for row in columns[name][0]] for name in names}
    return [{"ahead_s": ahead_s} | {name: known[name][at] for name in names} for at, ahead_s in enumerate(leads_s)]

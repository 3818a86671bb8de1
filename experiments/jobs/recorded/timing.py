"""The updates of a run on recorded data."""

from dataclasses import dataclass

import numpy as np

from roadfuse.experiments.scenario.filters import recorded_interval_s
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.recorded import update_of
from roadfuse.sensors.files.text.times import DAY_S

MOST_ROWS = 50_000_000  # of the estimate: updates times links


@dataclass(frozen=True)
class Timing:
    """The updates that hold the data, and those `ahead` of them."""

    start_s: float
    interval_s: float
    updates: int
    ahead: int

    @staticmethod
    def of(scenario: Scenario, span_s: tuple[float, float], forecast_s: float) -> "Timing":
        if scenario.settings.filter.feed == "clean":
            raise scenario.error("filter.feed is clean, which needs a simulation's labels. Set it to all.")
        if (interval_s := recorded_interval_s(scenario)) > DAY_S:
            raise scenario.error(f"time.interval_s is {interval_s:g}. Give at most a day, {DAY_S}.")
        start_s = float(np.floor(span_s[0] / interval_s) * interval_s)
        if (rows := (span_s[1] - start_s + forecast_s) / interval_s * scenario.corridor.links) > MOST_ROWS:
            raise InputError(
                f"The estimate would have {rows:,.0f} rows, and the limit is {MOST_ROWS:,}. Raise --interval, or "
                "choose a part with --since and --until."
            )
        updates = int(update_of(np.array(span_s[1:]), start_s, interval_s)[0]) + 1
        return Timing(start_s, interval_s, updates, int(np.ceil(forecast_s / interval_s)))

    @property
    def end_s(self) -> float:
        return self.start_s + self.updates * self.interval_s

"""The correction as a live filter has it: it remembers the points so far, and forecasts while no more arrive."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from roadfuse.fusion.filter.protocols import Estimate, Filtered
from roadfuse.fusion.gates.protocols import Verdict
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing.correction import Waves, between_ends, recent, undisputed
from roadfuse.fusion.smoothing.evidence import DISTANCE, NO_POINTS, SENSOR, WINDOW, sensor_numbers
from roadfuse.fusion.smoothing.widths import WidthLearner
from roadfuse.fusion.traffic.model import SPEED

_USUAL_S = 600.0  # the memory of each link's usual speed, from which its present one departs
_WAVE_SHARE = 0.55  # of a departure in a queue, that arrives upstream
_TREND_SHARE, _TREND_M = 0.45, 3000.0  # of the departure of a whole stretch that wide, that goes on
_TREND_RISES_S, _TREND_FADES_S = 600.0, 3600.0
_STATIONS_LATE_S, _DEVICES_LATE_HEADWAYS = 60.0, 3.0  # after which the forecast takes over
_TRIALS_EVERY_S, _MOST_TRIALS = 120.0, 64


class RealTime:
    """The filter's `Correction`. "No change" is hard to beat, so the forecast holds the last estimate that had
    reports, and adds only what is known to follow: stop-and-go waves that are on their way
    upstream, and some of a whole stretch's trend.
    """

    def __init__(self, waves: Waves) -> None:
        self.waves, self._points = waves, NO_POINTS
        self._last = np.empty((0, waves.road.links))  # time, speed and usual speed at the last update with reports
        self._widths, self._tried_s = WidthLearner(waves.first_widths), -np.inf
        self._roads = [each for each in waves.road.roads if each.start < each.stop]
        self._ends_m = np.concatenate(
            [np.full(s.stop - s.start, waves.road.centres_m[s.stop - 1]) for s in self._roads]
        )

    @property
    def reach_sites(self) -> int:
        return int(np.ceil(self.waves.reach_m / np.median(self.waves.road.length_m)))

    def part(self, sites: Array) -> "RealTime":
        return RealTime(self.waves.part(sites))

    def correct(self, updates: Sequence[Filtered]) -> list[Estimate]:
        """Updates that bring nothing new are worked out together."""
        estimates: list[Estimate] = []
        for quiet, group in itertools.groupby(updates, _is_quiet):
            run = list(group)
            estimates += self._unreported(run) if quiet else map(self._reported, run)
        return estimates

    def _reported(self, update: Filtered) -> Estimate:
        time_s, estimate, judged, disputed = update
        accepted = {name: reports.take(np.flatnonzero(verdict.accepted)) for name, (reports, verdict) in judged.items()}
        new = self.waves.points(accepted, lambda _: time_s) if accepted else NO_POINTS
        if new.size:
            self._points = recent(np.hstack([self._points, new]), time_s)
        if self.waves.devices in judged:
            self._retract(*judged[self.waves.devices])
        if disputed is not None and disputed.any():
            self._points = undisputed(self.waves, self._points, disputed, time_s)
        if not new.size:
            return self._unreported([update])[0]
        if self.waves.first_width and time_s >= self._tried_s + _TRIALS_EVERY_S:
            self._learn_widths(new, time_s)
        estimate = self._corrected(np.array([time_s]), estimate)
        speed = estimate.quantiles[SPEED][2]
        then_s, _, usual = self._last if len(self._last) else (time_s, speed, speed)
        usual = speed + np.exp((then_s - time_s) / _USUAL_S) * (usual - speed)
        self._set_last(np.array([np.full(len(speed), time_s), speed, usual]))
        return estimate

    def _unreported(self, updates: Sequence[Filtered]) -> list[Estimate]:
        times_s, links = np.array([each.time_s for each in updates]), self.waves.road.links
        prior = Estimate.joined([each.estimate for each in updates])
        forecast = self._forecast(times_s) if len(self._last) and self._points.size else None
        whole = self._corrected(times_s, prior, forecast)
        return [whole.at(slice(first, first + links)) for first in range(0, len(updates) * links, links)]

    def _corrected(self, times_s: Array, prior: Estimate, forecast: tuple[Array, Array] | None = None) -> Estimate:
        quartiles = prior.quantiles[SPEED][1:4]
        return self.waves.corrected(self._points, times_s, 0.0, prior, quartiles, forecast, self._widths.widths)

    def _learn_widths(self, new: Array, time_s: float) -> None:
        """From the new readings of stations, but for the two at the ends, which lie outside the others."""
        inner = between_ends(new[DISTANCE], self._points[DISTANCE, self._points[WINDOW] > 0])
        if len(rows := np.flatnonzero(inner & (new[WINDOW] > 0))):
            stride = -(-len(rows) // _MOST_TRIALS)
            tried = new[:, rows[int(time_s / _TRIALS_EVERY_S) % stride :: stride]]
            self._widths.learn(time_s - self._tried_s, *self.waves.trial_errors(self._points, tried))
            self._tried_s = time_s

    def _set_last(self, last: Array) -> None:
        self._last = last
        vars(self).pop("_trend", None)

    @cached_property
    def _trend(self) -> Array:
        """The departure from the usual speed, of the stretch around each link."""
        departure, length_m = self._last[1] - self._last[2], self.waves.road.length_m
        smoothed = (
            gaussian_filter1d(departure[s], _TREND_M / np.mean(length_m[s]), mode="nearest") for s in self._roads
        )
        return np.concatenate(list(smoothed))

    def _retract(self, fixes: Reports, verdict: Verdict) -> None:
        """A faulty device's first reports pass before its record shows it. They go when it loses the gate's trust."""
        if verdict.trust is not None and (distrusted := verdict.trust < 0.5).any():
            theirs = np.isin(self._points[SENSOR], sensor_numbers(fixes.keys()[distrusted]))
            self._points = self._points.compress(~theirs | (self._points[WINDOW] > 0), axis=1)

    def _forecast(self, times_s: Array) -> tuple[Array, Array]:
        """The speeds at each time and link, and their share of the estimate."""
        (then_s, speed, usual), waves, road = self._last, self.waves, self.waves.road
        lead_s, departure = times_s[:, None] - then_s[0], speed - usual
        from_m = road.centres_m + waves.shape.wave_m_s * lead_s  # of what will have arrived by then
        arriving = np.where(from_m > self._ends_m, 0, np.interp(from_m, road.centres_m, departure))
        trend = self._trend * (_TREND_SHARE * -np.expm1(-lead_s / _TREND_RISES_S) * np.exp(-lead_s / _TREND_FADES_S))
        arriving *= (
            _WAVE_SHARE
            * waves.queued(usual)
            * np.minimum(speed / np.maximum(usual, 1), 1)
            * -np.expm1(-lead_s / _STATIONS_LATE_S)
        )
        late_s = _STATIONS_LATE_S if np.mean(self._points[WINDOW] > 0) > 0.5 else _DEVICES_LATE_HEADWAYS * waves.scale_s
        ahead = np.clip(speed + arriving + trend, speed / 2, np.maximum(speed, waves.free_speed))
        return ahead.ravel(), -np.expm1(-((lead_s / late_s) ** 2)).repeat(road.links)

    def memory(self) -> dict[str, Array]:
        return {
            "points": self._points,
            "last": self._last,
            "tried_s": np.array([self._tried_s]),
        } | self._widths.memory()

    def recall(self, memory: dict[str, Array]) -> None:
        """Format 1 had no correction, so its checkpoints hold nothing of this."""
        self._points = memory.get("points", NO_POINTS)
        self._set_last(memory.get("last", self._last[:0]))
        self._tried_s = float(memory.get("tried_s", [-np.inf])[0])
        self._widths.recall(memory)


def _is_quiet(update: Filtered) -> bool:
    return not update.judged and (update.disputed is None or not update.disputed.any())

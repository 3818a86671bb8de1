"""The estimate that users get: the kriged reports where they reach, and the filter's where they do not."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from roadfuse.fusion.filter.protocols import Estimate
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.smoothing import evidence, kriging
from roadfuse.fusion.smoothing.evidence import DISTANCE, KNOWN, NO_POINTS, PASSING, SENSOR, SPEED_M_S, TIME, WINDOW
from roadfuse.fusion.smoothing.neighbours import AT_M, AT_S, SINCE_S, UNTIL_S, WITHOUT, in_tiles, nearest
from roadfuse.fusion.smoothing.shape import Blend, Shape
from roadfuse.fusion.smoothing.widths import EDGE_SD, Widths, link_share, regimes
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, FLOW, SPEED

LEVELS_SD = np.array([-EDGE_SD, -0.53, 0, 0.53, EDGE_SD])[:, None]  # errors are more peaked than a normal's
_SPEED_REACH_M = 6000.0  # with no report this near, the filter has most of the say
_SPILLBACK_REACH_M = 700.0  # the same, in the filter's queue before a diverge, whose cause this road's reports miss
_SCALES_REACHED = 5
_AGEING_SD = 0.12  # of the free speed: what the spread gains in the first hour with no report
_FRESH_S, _MOST_AGE_H = 300.0, 6.0
_LEAST_FREE_SPEED_M_S = 25.0  # a road that is never seen flowing freely is taken to be queued
_HIDDEN_SD = 0.1  # of the logarithm of the passing flow: what a mean over five minutes does not show
_MEAN_OVER_S = 30.0  # the density that intervals are to hold is a mean over this long
_QUEUED_BELOW, _QUEUED_WIDTH = 0.62, 0.08  # of the free speed
_FILTER_SHARE_OF_PASSING = 0.3
_FASTEST = 1.25  # of the free speed, for an interval's end
_LEAST_MEMORY_S, _MEMORY_WINDOWS = 1200.0, 6
UNSEEN_DISPUTE_S = 300.0  # a dispute may go on this long before it is seen
WINDOWS_NEAR, LEAST_SCALE_S, _LONE_STATION_M = 3.0, 20.0, 500.0
_LEAST_KEPT, _MOST_KEPT = 200, 50_000  # points, however old or many


@dataclass(frozen=True)
class Waves:
    """`quantities` is what each sensor group measures, and `devices` is the group that moves. `scale_m` and `scale_s`
    say which points count as near, `sd_factor` widens the intervals, and `offsets` are the stations' own, by link.
    With a `first_width`, the intervals are that much wider again until the stations have shown how wide they must be.
    """

    road: Corridor
    quantities: Mapping[str, str]
    devices: str
    shape: Shape
    scale_m: float
    scale_s: float
    sd_factor: float
    filter_weight: float
    offsets: Array
    blend: Blend = field(default_factory=Blend)
    first_width: float | None = None

    @cached_property
    def free_speed(self) -> float:
        return max(float(np.median(self.road.free_speed_m_s)), _LEAST_FREE_SPEED_M_S)

    @property
    def first_widths(self) -> Widths:
        return Widths.first(self.first_width or 1.0)

    @property
    def reach_m(self) -> float:
        """Within it lie the points that count most."""
        return min(_SCALES_REACHED * self.scale_m, _SPEED_REACH_M)

    def part(self, links: Array) -> "Waves":
        part = replace(self, road=self.road.part(links), offsets=self.offsets[links])
        vars(part)["free_speed"] = self.free_speed
        return part

    def points(self, reports: Batch, known_s: Callable[[Array], Array | float]) -> Array:
        """`known_s` gives the end of the update that holds each time."""
        parts, reports = (
            [NO_POINTS],
            {name: each for name, each in reports.items() if len(each) and name in self.quantities},
        )
        if fixes := reports.pop(self.devices, None):
            parts.append(evidence.device_points(self.road, fixes, known_s(fixes.time_s)))
        if stations := {self.quantities[name]: each for name, each in reports.items()}:
            times_s = np.concatenate([each.time_s for each in stations.values()])
            parts.append(evidence.station_points(self.road, stations, known_s(times_s), self.offsets))
        points = np.hstack(parts)
        return np.ascontiguousarray(points[:, np.argsort(points[KNOWN], kind="stable")])

    def neighbours(self, points: Array, queries: Array) -> tuple[Array, Array]:
        """Each query's points, as indices and in tiles."""
        chosen = nearest(points, queries, float(self.scale_m), float(self.scale_s))
        return chosen, in_tiles(points, queries, chosen, self.free_speed)

    def corrected(
        self,
        points: Array,
        times_s: Array,
        ahead_s: float,
        prior: Estimate,
        quartiles: Array,
        forecast: tuple[Array, Array] | None = None,
        widths: Widths | None = None,
    ) -> Estimate:
        """At every link for each of `times_s`, from the points known by `ahead_s` later. `prior` stands where they do
        not reach, and `quartiles[3, queries]` are the filter's own, of speed. A `forecast` is speeds and their share.
        `widths` are those learned so far.
        """
        if not points.shape[1]:
            return prior
        queries = self._queries(points, times_s, ahead_s)
        chosen, near = self.neighbours(points, queries)
        solution = kriging.solve(near, len(chosen), self.shape)
        kriged = self.blended(near, solution, quartiles, bool(ahead_s))
        gap_m, gap_s = solution.around.gap_m.astype(float), solution.around.gap_s.astype(float)
        if forecast:
            kriged = kriged._replace(speed=kriged.speed + forecast[1] * (forecast[0] - kriged.speed))
        reach = np.exp(-((gap_m / _SPEED_REACH_M) ** 2))
        if network := self.road.network:
            queued = quartiles.mean(axis=0).reshape(len(times_s), -1) < _QUEUED_BELOW * self.road.free_speed_m_s
            reach = np.where(
                network.runs_to_diverge(queued).ravel(), np.exp(-((gap_m / _SPILLBACK_REACH_M) ** 2)), reach
            )
        regime = regimes(kriged, solution, self.free_speed)
        factor, passing_sd = ((pair[:, None] * regime).sum(axis=0) for pair in widths or self.first_widths)
        speed = self._speed_levels(kriged._replace(sd=factor * kriged.sd), gap_s, reach, prior.quantiles[SPEED])
        counted, chosen, weights = self._of_counts(points, queries, chosen, solution.weights)
        passing = self._passing(counted, chosen, weights, speed[2], prior)
        hidden_sd = _HIDDEN_SD * np.minimum(
            np.append(counted[WINDOW], 0)[chosen[:, 0] if counted.size else -1] / 300, 1
        )
        return self._consistent(speed, passing, np.hypot(passing_sd, hidden_sd), reach, prior)

    def trial_errors(self, points: Array, stations: Array) -> tuple[Array, Array, Array, Array]:
        """Of these `stations` points, each kriged from the other sensors': as `WidthLearner.learn` takes them."""
        queries = trial_queries(points, stations)
        chosen, near = self.neighbours(points, queries)
        solution = kriging.solve(near, len(chosen), self.shape)
        kriged, speed = kriging.kriged_speed(near, solution, self.shape, self.free_speed), stations[SPEED_M_S]
        links = self.road.link_at(stations[DISTANCE]).clip(0)
        counted = self._of_counts(points, queries, chosen, solution.weights)
        passing, seen = self._measured_passing(*counted, kriged.speed, links), stations[PASSING]
        vehicles = seen * speed / (speed + self.road.wave_speed_m_s[links]) * stations[WINDOW]
        errors = np.log(np.where(seen > 0, seen, np.nan) / np.maximum(passing, 1e-9))
        scores = np.where(chosen[:, 0] >= 0, speed - kriged.speed, np.nan) / np.maximum(kriged.sd, 1e-9)
        return regimes(kriged, solution, self.free_speed), link_share(stations[WINDOW]) * scores, errors, vehicles

    def blended(self, near: Array, solution: kriging.Solution, quartiles: Array, hindsight: bool) -> kriging.Kriged:
        """The kriged speed, moved toward the filter's as far as the filter is the surer of the two."""
        blend = self.blend
        kriged, filtered = kriging.kriged_speed(near, solution, self.shape, self.free_speed), quartiles.mean(axis=0)
        _, _, fixes, stations, windows_s, _ = solution.around
        count, fixes = np.maximum(fixes + stations, 1, dtype=float), fixes > 0
        odds = (
            blend.base
            + blend.faster * (filtered > kriged.speed)
            + blend.queued * solution.queued
            + blend.devices * fixes
            + blend.both_kinds * (not hindsight) * (fixes & (stations > 0))
            + blend.kriging_sd * np.log(kriged.sd / 2)
            + blend.filter_width * np.log((quartiles[2] - quartiles[0] + 0.5) / 3)
            + blend.window * ~fixes * np.log1p(windows_s / count / 30)
            + blend.hindsight * hindsight
        )
        return kriged._replace(speed=kriged.speed + self.filter_weight * expit(odds) * (filtered - kriged.speed))

    def _queries(self, points: Array, times_s: Array, ahead_s: float) -> Array:
        queries = np.empty((5, len(times_s), self.road.links))
        queries[AT_M], queries[AT_S], queries[WITHOUT] = (
            self.road.centres_m,
            times_s[:, None],
            -1,
        )
        queries[SINCE_S] = remembered_since(points, times_s)[:, None]
        queries[UNTIL_S] = times_s[:, None] + ahead_s
        return queries.reshape(5, -1)

    def _speed_levels(self, kriged: kriging.Kriged, age_s: Array, reach: Array, prior: Array) -> Array:
        """`[5, queries]`. As reports age, the median stays with them and the interval widens."""
        ageing = _AGEING_SD * self.free_speed * np.sqrt(np.minimum(np.maximum(age_s - _FRESH_S, 0) / 3600, _MOST_AGE_H))
        levels = kriged.speed + LEVELS_SD * np.hypot(self.sd_factor * kriged.sd, ageing)
        levels = np.clip(levels, 0, np.maximum(_FASTEST * self.free_speed, kriged.speed + self.sd_factor * kriged.sd))
        return np.where(reach > 0, reach * levels + (1 - reach) * prior, prior)

    def _of_counts(self, points: Array, queries: Array, chosen: Array, weights: Array) -> tuple[Array, Array, Array]:
        """The same three for the points that count vehicles. Only queries that had others are solved again."""
        if (counted := np.isfinite(points[PASSING])).all() or not counted.any():
            return points.compress(counted, axis=1), chosen, weights
        again = np.flatnonzero(~np.append(counted, True)[chosen].all(axis=1))
        points, chosen = points.compress(counted, axis=1), np.append(counted.cumsum() - 1, -1)[chosen]
        if len(again):
            chosen[again], near = self.neighbours(points, queries.take(again, axis=1))
            weights[again] = kriging.solve(near, len(again), self.shape).weights
        return points, chosen, weights

    def _passing(self, counted: Array, chosen: Array, weights: Array, speed: Array, prior: Estimate) -> Array:
        """The flow past a jam wave, from the stations and from the filter, each moved to the regime of `speed`."""
        links = self._by_query(np.arange(self.road.links), speed)
        filtered = prior.mean[FLOW] / 3600 + self.road.wave_speed_m_s[links] * prior.mean[DENSITY] / 1000
        filtered = self._moved(filtered, prior.quantiles[SPEED][2], speed, links)
        measured = self._measured_passing(counted, chosen, weights, speed, links)
        return np.where(np.isnan(measured), filtered, measured + _FILTER_SHARE_OF_PASSING * (filtered - measured))

    def _measured_passing(self, counted: Array, chosen: Array, weights: Array, speed: Array, links: Array) -> Array:
        """NaN where no station that counts is in reach."""
        if not counted.size:
            return np.full(len(speed), np.nan)
        passing, its_speed = ((weights * counted[row][chosen]).sum(axis=1) for row in (PASSING, SPEED_M_S))
        return np.where(chosen[:, 0] >= 0, self._moved(np.maximum(passing, 0), its_speed, speed, links), np.nan)

    def _moved(self, passing: Array, its_speed: Array, speed: Array, links: Array) -> Array:
        in_queue = self.road.wave_speed_m_s[links] * self.road.jam_density_veh_m[links]
        return passing + np.maximum(self.queued(speed) - self.queued(its_speed), 0) * (in_queue - passing)

    def _by_query(self, by_link: Array, like: Array) -> Array:
        return np.tile(by_link, len(like) // len(by_link))

    def queued(self, speed: Array) -> Array:
        """From 0 to 1."""
        return expit((_QUEUED_BELOW - speed / self.free_speed) / _QUEUED_WIDTH)

    def _consistent(self, speed: Array, passing: Array, passing_sd: Array, reach: Array, prior: Estimate) -> Estimate:
        """Density is the passing flow over v + w, and flow is density times speed.

        Its interval allows for the chance in the number of vehicles that a link sees, which is most of it at night.
        """
        past_wave = speed + self._by_query(self.road.wave_speed_m_s, passing)
        density = 1000 * passing / past_wave[2]
        from_speed = np.log(past_wave[2] / past_wave[::-1])
        vehicles = density / 1000 * (self._by_query(self.road.length_m, passing) + speed[2] * _MEAN_OVER_S)
        chance = 2 * np.log1p(LEVELS_SD / (2 * np.sqrt(np.maximum(vehicles, 1))))  # a count's root is near normal
        levels = density * np.exp(np.sign(LEVELS_SD) * np.hypot(np.hypot(from_speed, chance), LEVELS_SD * passing_sd))
        mean = {
            DENSITY: density,
            FLOW: 3.6 * density * speed[2],
            SPEED: reach * speed[2] + (1 - reach) * prior.mean[SPEED],
        }
        return Estimate(mean, prior.quantiles | {DENSITY: levels, SPEED: speed})


def remembered_since(points: Array, times_s: Array) -> Array:
    """Memory runs back from the last point known by each time, so that a gap in the data does not empty it."""
    last = np.maximum(points[KNOWN].searchsorted(times_s, "right") - 1, 0)
    memory_s = np.maximum(_LEAST_MEMORY_S, _MEMORY_WINDOWS * points[WINDOW, last])
    return np.minimum(points[KNOWN, last] - memory_s, points[KNOWN, np.maximum(last - _LEAST_KEPT, 0)] - 1e-3)


def between_ends(places_m: Array, of_m: Array) -> Array:
    """Marks the places that lie strictly between the first and the last of `of_m`."""
    return (places_m > of_m.min(initial=np.inf)) & (places_m < of_m.max(initial=-np.inf))


def trial_queries(known: Array, points: Array) -> Array:
    """For each of `points`, without its own sensor. A station's reading is set against the estimate at its end."""
    at_s = points[TIME] + points[WINDOW] / 2
    return np.array([points[DISTANCE], at_s, remembered_since(known, points[KNOWN]), points[KNOWN], points[SENSOR]])


def recent(points: Array, time_s: float) -> Array:
    """Without those that no query from this time on would use."""
    if not points.shape[1]:
        return points
    first = points[KNOWN].searchsorted(remembered_since(points, np.array([time_s]))[0], "right")
    return np.ascontiguousarray(points[:, max(first, points[KNOWN].searchsorted(time_s, "right") - _MOST_KEPT) :])


def undisputed(waves: Waves, points: Array, disputed: Array, time_s: float) -> Array:
    """Without the latest points of devices on the links that are `disputed` at this time."""
    latest = (points[WINDOW] == 0) & (points[KNOWN] > time_s - UNSEEN_DISPUTE_S)
    return points.compress(~(latest & disputed[waves.road.link_at(points[DISTANCE])]), axis=1)


def station_scales(places_m: Array, windows_s: Array) -> tuple[float, float]:
    """How far apart the readings of stations are, in space and in time."""
    gaps = np.diff(np.unique(places_m))
    scale_m = max(float(np.median(gaps)) / 2, 1) if len(gaps) else _LONE_STATION_M
    return scale_m, max(WINDOWS_NEAR * float(np.median(windows_s)), LEAST_SCALE_S)

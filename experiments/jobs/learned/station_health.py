"""Which stations are faulty and since when, and which days are unlike the others of their kind."""

import warnings
from collections import Counter
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from roadfuse.experiments.jobs.learned.past_days import Days
from roadfuse.experiments.jobs.recorded.suspects import faulty_stations
from roadfuse.fusion.forecast.examples import Past
from roadfuse.fusion.forecast.usual import is_weekend
from roadfuse.fusion.numerics.arrays import Array

SILENT, SLOW, FEW, MANY = "silent", "reads too slow", "counts too few", "counts too many"
_BESIDE, _COUNT_RANGE = 2, (0.6, 1.6)  # stations on each side; of their counts
_FLOWING_M_S, _SLOW_SHARE = 22.0, 0.72
_LEAST_READ = 0.25  # of the readings of the best day
_UNUSUAL_FACTOR, _UNUSUAL_FLOW, _UNUSUAL_SPEED, _LEAST_DAYS = 3.0, 0.1, 0.06, 3
_LASTING_SHARE, _LEAST_LASTING_DAYS = 0.6, 2


@dataclass(frozen=True)
class StationFault:
    """One that lasts to the last day, from day number `since` of those read."""

    name: str
    since: int

    @property
    def of_speed(self) -> bool:
        return self.name not in (SILENT, FEW, MANY)


@dataclass(frozen=True)
class Screened:
    """`past` lacks the readings of passing faults. A station that was faulty throughout keeps them, since they are all
    that it is known to read. `set_aside` says, for each day, why it is no part of the usual day.
    """

    past: Past
    faults: list[StationFault | None]
    faulty_days: Array
    set_aside: list[str]

    @property
    def timing(self) -> Array:
        """The stations whose usual speeds are the road's."""
        sound = np.array([not (each and each.of_speed and not each.since) for each in self.faults])
        return sound if sound.any() else ~sound

    @property
    def counting(self) -> Array:
        """And those whose usual flows are."""
        sound = np.array([not each or each.since > 0 for each in self.faults])
        return np.asarray(sound & (self.past.flow > 0).any(axis=(0, 1)))


class PastRoad(NamedTuple):
    """`name` is None unless it is in a network. `usual` is `[weekday and weekend, statistics, periods, stations]`."""

    name: str | None
    days: Days
    found: Screened
    usual: Array

    @staticmethod
    def of(name: str | None, days: Days) -> "PastRoad":
        found = screened(days, days.sample.direction)
        return PastRoad(name, days, found, np.array([found.past.usual(each) for each in (False, True)], float).round(2))

    @property
    def kinds(self) -> list[bool]:
        """Whether each kind of day that it has is the weekend's."""
        return list(np.unique(is_weekend(self.days.midnight_s[self.found.past.ordinary])).tolist())


def screened(days: Days, direction: int) -> Screened:
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # means of no reading
        found = np.array([_faults_of_day(days, day) for day in range(len(days.number))], object)
        faults = [_lasting(each) for each in found.T]
        always = np.array([bool(each and not each.since) for each in faults])
        since = np.array([each.since if each else len(found) for each in faults])
        names = np.where(np.arange(len(found))[:, None] >= since, [each.name if each else "" for each in faults], found)
        bad, miscounted = (names != "") & ~always, np.isin(names, (FEW, MANY))
        bad &= ~(bad | (found == SILENT)).all(axis=0)
        speed = np.where((bad & ~miscounted)[:, None], np.float32("nan"), days.speed)
        flow = np.where(bad[:, None], np.float32("nan"), days.flow)
        reasons = _set_aside(speed, flow, is_weekend(days.midnight_s))
    past = Past(days.midnight_s, speed, flow, np.array([not each for each in reasons]), direction * days.position_m)
    return Screened(past, faults, (found != "").sum(axis=0), reasons)


def _faults_of_day(days: Days, day: int) -> list[str]:
    speed, flow, end_s = days.speed[day], days.flow[day], days.period_s * (1.0 + np.arange(days.speed.shape[1]))
    of_speed = faulty_stations(
        [
            replace(each, start_s=end_s - days.period_s, end_s=end_s, readings={"speed": speed[:, at]})
            for at, each in enumerate(days.stations)
        ]
    )
    faults = [of_speed.get(each.name, "") for each in days.stations]
    for values, fault_of in ((speed, _speed_fault), (flow, _count_fault)):
        sound = np.flatnonzero((values > 0).any(axis=0) & (np.array(faults) == ""))
        for place, at in list(enumerate(sound))[1:-1]:
            above, below = sound[max(place - _BESIDE, 0) : place], sound[place + 1 : place + 1 + _BESIDE]
            faults[at] = fault_of(values[:, above], values[:, at], values[:, below])
    return [fault if read else SILENT for fault, read in zip(faults, np.isfinite(speed).any(axis=0), strict=True)]


def _speed_fault(above: Array, own: Array, below: Array) -> str:
    """Slow through most of the time that the stations on both sides are flowing."""
    around = np.minimum(above[:, -1], below[:, 0])
    flowing = (around > _FLOWING_M_S) & np.isfinite(own)
    return SLOW if flowing.mean() > _LEAST_READ and np.median((own / around)[flowing]) < _SLOW_SHARE else ""


def _count_fault(above: Array, own: Array, below: Array) -> str:
    """Ramps change the flow for good, so only a count that is out of line with both sides is wrong."""
    sides = [np.nanmax(np.nanmean(each[np.isfinite(own)], axis=0)) for each in (above, below)]
    mean = np.nanmean(own)
    return FEW if mean < _COUNT_RANGE[0] * min(sides) else MANY if mean > _COUNT_RANGE[1] * max(sides) else ""


def _lasting(by_day: Array) -> StationFault | None:
    """From the day that best parts sound days before from faulty days after."""
    bad = by_day != ""
    since = int(np.argmax(np.cumsum(np.where(bad, 1 - _LASTING_SHARE, -_LASTING_SHARE)[::-1])[::-1] + 1e-9 * bad))
    if bad.mean() >= _LASTING_SHARE and bad[: len(bad) // 2 + 1].mean() >= _LASTING_SHARE:
        since = 0
    if (
        not bad[-1 - len(bad) // 7 :].any()
        or bad[since:].mean() < _LASTING_SHARE
        or bad[since:].sum() < min(_LEAST_LASTING_DAYS, len(bad))
    ):
        return None
    return StationFault(Counter(by_day[since:][bad[since:]]).most_common(1)[0][0], since)


def _set_aside(speed: Array, flow: Array, weekend: Array) -> list[str]:
    """A holiday is known by its traffic, which needs no calendar: the whole road departs from its kind of day."""
    read = np.isfinite(speed).sum(axis=(1, 2))
    reasons = np.where(read < _LEAST_READ * read.max(), "too few readings", "").astype(object)
    values, least = (flow, _UNUSUAL_FLOW) if np.isfinite(flow).any() else (speed, _UNUSUAL_SPEED)
    for kind in (weekend, ~weekend):
        if len(alike := np.flatnonzero(kind & (reasons == ""))) >= _LEAST_DAYS:
            usual = np.nanmedian(values[alike], axis=0)
            apart = np.nanmean(np.abs(np.nanmean(values[alike] - usual, axis=2)), axis=1) / np.nanmean(usual)
            reasons[alike[apart > max(_UNUSUAL_FACTOR * np.nanmedian(apart), least)]] = "unusual traffic"
    return list(reasons)

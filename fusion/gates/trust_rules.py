"""The rules of the `trust` gate, a function each. Arrays are `[reports]`, and odds are log-odds of a fault."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from roadfuse.fusion.gates import reputation
from roadfuse.fusion.gates.incident_detection import nearby, shared_error
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.gates.reputation import Reporters
from roadfuse.fusion.gates.single_report import LEAST_DENSITY
from roadfuse.fusion.numerics.arrays import Array

_SENSOR_VOTES, _UNPROVEN_VOTES, _PROVEN_VOTES = 2.0, 3.0, 6.0  # reports' worth of weight in one update
_ZERO_ODDS, _STOPPED_ODDS, _EXCUSED_ODDS = 4.0, 0.1, 3.0  # healthy to faulty
_UNEXPLAINED = 0.1


class Terms(NamedTuple):
    """Means over the ensemble."""

    expected: Array  # the value
    at_zero: Array  # p0, were the quantity zero
    fit: Array  # p0
    faults: Array  # [faults, reports]: each fault's density times its share
    p1: Array  # their sum


def report_rate(odds: Array) -> Array:
    """f, the chance that a report is bad. Healthy sensors send some bad reports, and faulty ones some good."""
    return reputation.GLITCH + expit(odds) * (1 - reputation.FLUKE - reputation.GLITCH)


def fault_probability(odds: Array, p0: Array, p1: Array) -> Array:
    """f p1 / (f p1 + (1 - f) p0), by Bayes' rule."""
    rate = report_rate(odds)
    return rate * p1 / (rate * p1 + (1 - rate) * p0)


def healthy_density(terms: Terms, values: Array, surprise: float) -> Array:
    """p0 + surprise p1. Nothing reads below zero, so an exact zero gets up to 4 p1 where the ensemble is near it."""
    near_zero = np.minimum(terms.fit / np.maximum(terms.at_zero, LEAST_DENSITY), 1)
    return terms.fit + terms.p1 * np.where(values == 0, _ZERO_ODDS * near_zero, surprise)


def excuse_shared_error(p0: Array, terms: Terms, reports: Reports) -> Array:
    """At least 3 p1 for a loop whose neighbours share its error: then it is the ensemble that is wrong."""
    shared = shared_error(reports.site, reports.value, terms.expected)
    return np.where(shared, np.maximum(p0, _EXCUSED_ODDS * terms.p1), p0)


def believe_standstill(p0: Array, terms: Terms, values: Array, track: Array) -> Array:
    """At least p1 / 10 for a zero from a device whose positions show that it has stopped."""
    return np.where((values == 0) & (track == reputation.CONFIRMED), np.maximum(p0, _STOPPED_ODDS * terms.p1), p0)


def credible(odds: Array, track: Array, values: Array) -> Array:
    """From a sensor that is likely healthy, and true to its track. Broken sensors agree on zero, so that needs both."""
    return (odds < 0) & (track != reputation.CONTRADICTED) & ((values != 0) | (track == reputation.CONFIRMED))


def unexplained(terms: Terms, values: Array, surprise: float) -> Array:
    """p0 < p1 / 10, or p0 < p1 on a real road. For a zero, p0 is set against that of a standstill."""
    bar = np.where(values == 0, _UNEXPLAINED**2 * terms.at_zero, (1 if surprise else _UNEXPLAINED) * terms.p1)
    return terms.fit < bar


def votes(sensors: Reporters, odds: Array, sites: Array, sources: Array) -> Array:
    """Each report's power. A sensor has two votes, unproven ones near one place three, and proven ones six.

    That holds for each source, and then for all together, so a large source has no more say than a small one.
    """
    power = np.minimum(_SENSOR_VOTES / np.bincount(sensors.owner), 1)[sensors.owner] * np.minimum(2 * expit(-odds), 1)
    each_source = [sources == source for source in range(sources.max() + 1)] if sources.any() else []
    for members, limit in ((odds < reputation.PROVEN, _PROVEN_VOTES), (odds >= reputation.PROVEN, _UNPROVEN_VOTES)):
        for voters in (*(members & own for own in each_source), members):
            power[voters] *= limit / np.maximum(nearby(sites, power * voters), limit)[voters]
    return power


def mostly_vary(sensors: Reporters, values: Array) -> bool:
    """Whether most reports differ from their sensor's last, so that one which never does stands out."""
    return bool(np.mean(sensors.records[sensors.owner, reputation.VALUE] == values) < 0.5)

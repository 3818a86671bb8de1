"""Each sensor's reputation: the odds that it is faulty, and how one more report changes them."""

from typing import NamedTuple

import numpy as np

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.compiled import helper, kernel

# Columns of a record. ODDS is the log-odds that the sensor is faulty. A score for each fault model follows.
ODDS, TIME, POSITION, VALUE, REPEATS, LEAN, LEAN_VARIANCE, SCORES = range(8)
# Causes that the record shows by itself. The fault models' come after them.
CAUSES = ("wrong direction", "stuck", "bias", "contradicts its track")
_BACKWARDS, _STUCK, _BIAS, _TRACK = range(4)
# Columns of what `update_records` returns for each report.
BEFORE, AFTER, CAUSE, TRACK = range(4)
CONTRADICTED, UNKNOWN, CONFIRMED = -1, 0, 1  # what its TRACK says of it

PROVEN = -4.5  # the log-odds below which a sensor is called proven
GLITCH = 0.01  # the chance that a healthy sensor sends one bad report
FLUKE = 0.05  # and that a faulty one sends a good one
_MOST_EVIDENCE = 4.0  # in nats, from one report
_CORROBORATED_EVIDENCE = 1.0  # against a proven device whose track confirms it: the ensemble may be what is wrong
_FIRST_REPORT_S = 60.0  # a first report counts as one after this gap
_LONGEST_HOP_S = 150.0  # a track with longer gaps says little about the speed at its ends
_HOP_RELATIVE, _HOP_SD_M_S, _POSITION_SD_M = 0.2, 1.5, 5.0  # how far an honest speed is from the mean of its hop
_AGREES_SD = 2.5
_EXCUSED_NATS = 4.5  # three standard deviations
_MOST_LEAN = 2.0  # in standard deviations, from one hop
_LEAST_BIAS_WEIGHT = 0.5  # of a report: a lean rests on many hops and on no model, so it counts however soon it comes
_KEEP = 0.9  # of a running sum, at each report
_MOST_ODDS = 12.0
_NAMED_STUCK = 3  # repeats of a value, from which a rejection has that cause
_STUCK_REPEATS, _STUCK_EVIDENCE = 6, 3.0  # and from which they are evidence themselves, in nats


class Reporters(NamedTuple):
    """The sensors of one update's reports, with copies of their records."""

    keys: Array
    records: Array
    owner: Array  # each report's sensor
    order: Array  # the reports, by sensor and then by time

    def copy(self) -> "Reporters":
        return self._replace(records=self.records.copy())

    def by_sensor(self, by_report: Array) -> Array:
        """Of values that are the same in all of a sensor's reports."""
        values = np.empty(len(self.keys), by_report.dtype)
        values[self.owner] = by_report
        return values


class RecordTable:
    """Records sorted by key. Beyond `capacity`, those heard from longest ago are dropped."""

    def __init__(self, faults: int, capacity: int) -> None:
        self.capacity = capacity
        self.keys = np.empty(0, np.uint64)
        self.records = np.empty((0, SCORES + faults))

    def sensors_of(self, reports: Reports) -> Reporters:
        order = np.lexsort((reports.time_s, keys := reports.keys()))
        first, owner = np.append(True, np.diff(keys[order]) != 0), np.empty(len(keys), np.int64)
        owner[order] = first.cumsum() - 1
        return Reporters(keys[order][first], self.look_up(keys[order][first]), owner, order)

    def look_up(self, keys: Array) -> Array:
        """Copies of the records of distinct rising keys. An unknown sensor's has a TIME of NaN."""
        at, known = self._find(keys)
        records = np.zeros((len(keys), self.records.shape[1]))
        records[:, TIME] = np.nan
        records[known] = self.records[at[known]]
        return records

    def enter(self, keys: Array, records: Array, oldest_s: float) -> None:
        at, known = self._find(keys)
        self.records[at[known]] = records[known]
        if not known.all():
            self.keys = np.insert(self.keys, at[~known], keys[~known])
            self.records = np.insert(self.records, at[~known], records[~known], axis=0)
        keep = np.flatnonzero(self.records[:, TIME] >= oldest_s)
        if len(keep) > self.capacity:
            keep = np.sort(keep[np.argsort(self.records[keep, TIME], kind="stable")[-self.capacity :]])
        if len(keep) < len(self.keys):
            self.keys, self.records = self.keys[keep], self.records[keep]

    def _find(self, keys: Array) -> tuple[Array, Array]:
        at = self.keys.searchsorted(keys)
        known = at < len(self.keys)
        known[known] = self.keys[at[known]] == keys[known]
        return at, known


@helper
def _check_track(record: Array, value: float, position: float, gap_s: float) -> tuple[float, int, bool]:
    """Evidence against a claimed speed from the distance covered, its cause, and whether the two agree.

    A track that agrees earns nothing, since an attacker can forge one.
    """
    speed = (position - record[POSITION]) / gap_s
    if not (0 < gap_s <= _LONGEST_HOP_S and np.isfinite(speed)):
        return 0.0, -1, False
    of_speeds, of_positions = (_HOP_RELATIVE * speed) ** 2 + _HOP_SD_M_S**2, (_POSITION_SD_M / gap_s) ** 2
    spread = np.sqrt(of_speeds + of_positions)
    lean = min(max((0.5 * (value + record[VALUE]) - speed) / spread, -_MOST_LEAN), _MOST_LEAN)
    # A position's error lengthens one hop as it shortens the next, so along a track only the speeds' errors add up.
    # But a hop that leans back shows how noisy this track is, and a noisy one is given more room.
    noise = max(of_speeds / spread**2, lean**2 if lean * record[LEAN] < 0 else 0.0)
    record[LEAN], record[LEAN_VARIANCE] = _KEEP * record[LEAN] + lean, _KEEP**2 * record[LEAN_VARIANCE] + noise
    if speed < -spread:
        return _MOST_EVIDENCE, _BACKWARDS, False
    variance = record[LEAN_VARIANCE] + of_positions / spread**2
    # The mean speed of a hop may lie anywhere between the speeds at its ends.
    beyond = max(min(value, record[VALUE]) - speed, speed - max(value, record[VALUE]), 0.0) / spread
    jump, bias = 0.5 * beyond**2 - _EXCUSED_NATS, 0.5 * record[LEAN] ** 2 / variance - _EXCUSED_NATS
    if max(jump, bias) <= 0:
        return 0.0, -1, abs(value - speed) < _AGREES_SD * spread
    return min(max(jump, bias), _MOST_EVIDENCE), _TRACK if jump > bias else _BIAS, False


@kernel
def update_records(
    records: Array,
    order: Array,
    owner: Array,
    columns: Array,
    densities: Array,
    memory_s: float,
    independent_s: float,
    repeats_count: bool,
) -> Array:
    """Run `records` through the reports in `order`, as a two-state hidden Markov chain for each sensor.

    `columns` are time, position, value and the fault rate that a record fades to. `densities` are p0 and then each
    fault's density times its share.
    With `repeats_count`, a value that never changes is evidence of a fault.
    With no densities only the track counts. BEFORE is the log-odds before the report is compared with the ensemble.
    """
    out = np.empty((4, len(order)))
    for r in order:
        record, time_s, position, value = records[owner[r]], columns[0, r], columns[1, r], columns[2, r]
        gap_s, base_rate = time_s - record[TIME], columns[3, r]
        chance, weight, against, cause, agrees = base_rate, min(_FIRST_REPORT_S / independent_s, 1.0), 0.0, -1, False
        if gap_s >= 0:
            chance += (1 / (1 + np.exp(-record[ODDS])) - base_rate) * np.exp(-gap_s / memory_s)
            weight = min(gap_s / independent_s, 1.0)
            against, cause, agrees = _check_track(record, value, position, gap_s)
            record[REPEATS] = record[REPEATS] + 1 if value == record[VALUE] and value != 0 else 0
        odds, evidence = np.log(chance / (1 - chance)), against
        if len(densities):
            p0, p1, best = densities[0, r], 1e-12, 0
            for k in range(len(densities) - 1):
                p1 += densities[k + 1, r]
            for k in range(len(densities) - 1):
                record[SCORES + k] = _KEEP * record[SCORES + k] + densities[k + 1, r] / (p1 + p0)
                best = k if record[SCORES + k] > record[SCORES + best] else best
            evidence = np.log(((1 - FLUKE) * p1 + FLUKE * p0) / (GLITCH * p1 + (1 - GLITCH) * p0))
            evidence = min(evidence, _CORROBORATED_EVIDENCE if agrees and odds < PROVEN else _MOST_EVIDENCE)
            if repeats_count and record[REPEATS] >= _STUCK_REPEATS:
                evidence = max(evidence, _STUCK_EVIDENCE)
            if against > 0:
                evidence = max(evidence, against)
            if cause == _BIAS:
                weight = max(weight, _LEAST_BIAS_WEIGHT)
            if record[REPEATS] >= _NAMED_STUCK:
                cause = _STUCK
            elif cause < 0 or (cause != _BACKWARDS and densities[best + 1, r] > 0.5 * (p1 + p0)):
                cause = len(CAUSES) + best
        record[ODDS] = min(max(odds + weight * evidence, -_MOST_ODDS), _MOST_ODDS)
        record[TIME], record[POSITION], record[VALUE] = time_s, position, value
        out[BEFORE, r], out[AFTER, r], out[CAUSE, r] = odds + against, record[ODDS], cause
        out[TRACK, r] = CONTRADICTED if against > 0 else CONFIRMED if agrees else UNKNOWN
    return out

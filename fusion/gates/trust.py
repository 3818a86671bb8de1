"""The `trust` gate: `soft`, with a fault probability for each sensor that its own record moves."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from roadfuse.fusion.errors import InputError, number, whole_number
from roadfuse.fusion.gates import ledger
from roadfuse.fusion.gates.dissent import Dissent, nearby, shared_error
from roadfuse.fusion.gates.protocols import FaultModel, SensorModel, Verdict
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.gates.single_report import LEAST_DENSITY, FaultMixture, FaultRate
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.special import exp_of

_INDEPENDENT_S = {False: 15.0, True: 300.0}  # a sensor's reports closer than this count in proportion; by `fixed`
_NEWCOMER = 0.1  # the least chance that an unknown sensor is faulty, however few faults there have been
_SENSOR_VOTES = 2.0  # reports' worth of weight, in one update, for one sensor
_UNPROVEN_VOTES = 3.0  # for all unproven sensors near one place
_PROVEN_VOTES = 6.0  # for all proven ones
_ZERO_ODDS = 4.0  # healthy to faulty, for an exact zero where the ensemble stands still
_STOPPED_ODDS = 0.1  # and for one that the device's track bears out, whatever the ensemble holds
_EXCUSED_ODDS = 3.0  # and for a fixed sensor whose neighbours share its error
_DISSENT = 0.1  # a report that the ensemble explains this much worse than a fault does disputes it
_FLOWING = 0.6  # of the fastest speed that the ensemble expects of any report
_KEPT_MEMORIES = 3  # of silence, before a record is dropped


class Trust:
    """The statistic is the report's fault probability; above a half rejects, as does a distrusted sensor.

    Records fade to the learned fault rate over `memory_s`, and at most `capacity` are kept. Two proven sensors
    that agree against the ensemble have it reseeded. `fixed` sensors stand still, so a model's error stays with
    them: their evidence counts more slowly, one of them is a quorum, and none is blamed for what its neighbours share.
    `surprise` is the chance that a healthy sensor sees what no particle holds, as on a real road. Then any
    report that a fault explains better disputes the ensemble, and a fixed sensor need not be proven to do so.
    """

    def __init__(
        self,
        faults: Sequence[FaultModel],
        fault_rate: float = 0.1,
        memory_s: float = 3600.0,
        capacity: int = 2_000_000,
        fixed: bool = False,
        surprise: float = 0.0,
    ) -> None:
        self.mixture, self.rate, self.memory_s = FaultMixture(faults), FaultRate(fault_rate), memory_s
        number("memory_s", memory_s, 0, above=True)
        capacity = whole_number("capacity", capacity, 1, 2**62)
        self.ledger, self.dissent = ledger.Ledger(len(faults), capacity), Dissent(1 if fixed else 2)
        self.fixed, self.surprise = fixed, number("surprise", surprise, 0, 1)

    def terms(self, model: SensorModel, values: Array, predicted: Array) -> Sequence[Array]:
        """The prediction; p0 on a road where the quantity is zero; p0; and each fault's density."""
        at_zero = exp_of(model.log_density(values, np.zeros_like(predicted[:1])))
        at_zero = np.broadcast_to(at_zero, predicted[:1].shape)[0, :, :1]
        return [predicted, at_zero, *self.mixture.density_terms(model, values, predicted)]

    def decide(self, means: Array, reports: Reports) -> Verdict:
        """Weigh each report by its sensor's past alone: the ensemble may not yet hold what it has seen."""
        self._check(means, reports)
        self._keys = reports.keys()
        self._order = np.lexsort((reports.time_s, self._keys))
        ordered = self._keys[self._order]
        first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
        self._sensors, self._owner = ordered[first], first.cumsum() - 1
        self._records = self.ledger.look_up(self._sensors)

        odds = self._follow(self._records.copy(), reports, np.empty((0, 0)))[ledger.BEFORE]
        rate = _report_rate(odds)
        floor = (rate / (1 - rate) + self.surprise) * self.mixture.density(means[3:])
        faulty = floor / (floor + means[2])
        self._seasoned = self._has_flowed(reports, means[0])
        unheard = (
            ~self._seasoned
            & (reports.value < _FLOWING * means[0].max())
            & self.dissent.witnessed(reports.site, reports.time_s.max())
        )
        return Verdict(faulty, faulty <= 0.5, power=self._votes(odds, reports.site, unheard), floor=floor)

    def review(self, means: Array, reports: Reports) -> Verdict:
        """Judge each report against the ensemble that all the others have shaped, and bring the records up to date."""
        self._check(means, reports)
        if not np.array_equal(getattr(self, "_keys", ()), reports.keys()):
            raise InputError("Trust.review takes the reports that decide has just had.")
        (expected, at_zero, fit), faults = means[:3], self.mixture.shares[:, None] * means[3:]
        p1, zero = self.mixture.density(means[3:]), reports.value == 0
        # Nothing reads below zero, so where the ensemble is near it, an exact zero is what a healthy sensor gives.
        p0 = fit + p1 * np.where(
            zero, _ZERO_ODDS * np.minimum(fit / np.maximum(at_zero, LEAST_DENSITY), 1), self.surprise
        )
        if self.fixed:
            p0 = np.where(shared_error(reports.site, reports.value, expected), np.maximum(p0, _EXCUSED_ODDS * p1), p0)
        before, after, cause, track = self._follow(self._records, reports, np.vstack([p0, faults]))
        rate = _report_rate(before)
        p0 = np.where(zero & (track == ledger.BORNE_OUT), np.maximum(p0, _STOPPED_ODDS * p1), p0)
        faulty, now_s = rate * p1 / (rate * p1 + (1 - rate) * p0), reports.time_s.max()
        borne_out = np.where((faulty <= 0.5) & (fit > p1), np.minimum(reports.value, expected), 0)
        np.maximum.at(self._records[:, ledger.FASTEST], self._owner, borne_out[self._order])
        self.rate.learn(expit(self._records[:, ledger.ODDS]))
        self.ledger.enter(self._sensors, self._records, now_s - _KEPT_MEMORIES * self.memory_s)

        # An exact zero is what broken sensors agree on, so alone it is no sign of a standstill.
        credible = (before < 0) & (track != ledger.CONTRADICTED) & (~zero | (track == ledger.BORNE_OUT))
        self.dissent.note(
            now_s,
            credible & (fit < np.where(zero, _DISSENT**2 * at_zero, (1 if self.surprise else _DISSENT) * p1)),
            credible & (before < (0 if self.fixed and self.surprise else ledger.PROVEN)) & self._seasoned,
            key=self._keys,
            time_s=reports.time_s,
            site=reports.site,
            value=reports.value,
            high=reports.value > expected,
        )
        causes = ledger.CAUSES + self.mixture.names
        return Verdict(faulty, (faulty <= 0.5) & (after <= 0), causes, cause.astype(np.int8), trust=expit(-after))

    def challenges(self, since_s: float) -> tuple[Array, Array]:
        return self.dissent.challenges(since_s)

    def anchors(self, since_s: float) -> Array:
        return np.flatnonzero(self.dissent.agreed_s > since_s) if self.fixed else np.empty(0, np.int64)

    def memory(self) -> dict[str, Array]:
        own = {
            "format": np.array([2]),
            "rate": self.rate.counts,
            "keys": self.ledger.keys,
            "records": self.ledger.records,
        }
        return own | {"agreed_s": self.dissent.agreed_s} | {f"held/{k}": v for k, v in self.dissent.held.items()}

    def recall(self, memory: dict[str, Array]) -> None:
        if "format" not in memory:  # format 1 did not keep the fastest speed: its devices get the benefit of the doubt
            memory = memory | {"records": np.insert(memory["records"], ledger.FASTEST, np.inf, axis=1)}
        if memory["records"].shape != (len(memory["keys"]), self.ledger.records.shape[1]):
            raise InputError("Trust: this memory is from a gate with other fault models. Make the gate as it was.")
        self.rate.counts, self.ledger.keys, self.ledger.records = memory["rate"], memory["keys"], memory["records"]
        self.dissent.agreed_s = memory["agreed_s"]
        self.dissent.held = {name: memory[f"held/{name}"] for name in self.dissent.held}

    def _check(self, means: Array, reports: Reports) -> None:
        if np.shape(means) != (wanted := (3 + len(self.mixture.names), len(reports))):
            raise InputError(f"Trust: the means have the shape {np.shape(means)}. Give those of its terms, {wanted}.")

    def _follow(self, records: Array, reports: Reports, densities: Array) -> Array:
        columns = np.stack([reports.time_s, reports.position_m + (np.nan if self.fixed else 0), reports.value])
        return ledger.follow(
            records,
            self._order,
            self._owner,
            columns,
            densities,
            max(self.rate.value, _NEWCOMER),
            float(self.memory_s),
            _INDEPENDENT_S[self.fixed],
            self.fixed and _mostly_vary(records, self._owner, reports.value[self._order]),
        )

    def _has_flowed(self, reports: Reports, expected: Array) -> Array:
        """Whether each report's device has been borne out at a speed that is free flow beside the road's fastest.

        Trust that was earned inside a queue must not buy a new one: a device that only ever crawls has seen no queue
        begin, and is right in any queue that it is placed in. Sensors with no track are not held to this.
        """
        flowed = np.empty(len(reports), bool)
        flowed[self._order] = self._records[self._owner, ledger.FASTEST] >= _FLOWING * expected.max()
        return flowed | np.isnan(reports.position_m) | self.fixed

    def _votes(self, odds: Array, sites: Array, unheard: Array) -> Array:
        """Each report's power, limited by sensor and by place so that numbers alone cannot win."""
        power = np.empty(len(odds))
        power[self._order] = np.minimum(_SENSOR_VOTES / np.bincount(self._owner), 1)[self._owner]
        power *= np.minimum(2 * expit(-odds), 1) * ~unheard
        for members, limit in ((odds < ledger.PROVEN, _PROVEN_VOTES), (odds >= ledger.PROVEN, _UNPROVEN_VOTES)):
            power[members] *= limit / np.maximum(nearby(sites, power * members), limit)[members]
        return power


def _report_rate(odds: Array) -> Array:
    """The chance that a report is bad, from the log-odds that its sensor is."""
    return ledger.GLITCH + expit(odds) * (1 - ledger.FLUKE - ledger.GLITCH)


def _mostly_vary(records: Array, owner: Array, values: Array) -> bool:
    """Whether most reports differ from their sensor's last, so that one which never does stands out."""
    return bool(np.mean(records[owner, ledger.VALUE] == values) < 0.5)

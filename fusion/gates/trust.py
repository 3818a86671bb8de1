"""The `trust` gate: `soft`, with a fault probability for each sensor that its own record moves."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from roadfuse.fusion.errors import InputError, number, whole_number
from roadfuse.fusion.gates import reputation
from roadfuse.fusion.gates import trust_rules as rules
from roadfuse.fusion.gates.incident_detection import IncidentDetector
from roadfuse.fusion.gates.protocols import FaultModel, SensorModel, Verdict
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.gates.single_report import FaultMixture, MixtureGate
from roadfuse.fusion.gates.source_rates import SourceRates
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.special import exp_of

_INDEPENDENT_S = {False: 15.0, True: 300.0}  # a sensor's reports closer than this count in proportion; by `fixed`
_NEWCOMER = 0.1  # the least chance that an unknown sensor is faulty, however few faults there have been
_KEPT_MEMORIES = 3  # of silence, before a record is dropped


class Trust(MixtureGate):
    """The statistic is the report's fault probability; above a half rejects, as does a distrusted sensor.

    Records fade to their source's fault rate over `memory_s`, and at most `capacity` are kept. Two proven sensors
    that agree against the ensemble have it reseeded. `fixed` sensors stand still, so a model's error stays with
    them: their evidence counts more slowly, one of them is a quorum, and none is blamed for what its neighbours share.
    `surprise` is the chance that a healthy sensor sees what no particle holds, as on a real road. Then any
    report that a fault explains better disputes the ensemble, and a fixed sensor need not be proven to do so.
    """

    thread_safe, setting_names = True, ("memory_s", "fixed", "surprise")

    def __init__(
        self,
        faults: Sequence[FaultModel],
        fault_rate: float = 0.1,
        memory_s: float = 3600.0,
        capacity: int = 2_000_000,
        fixed: bool = False,
        surprise: float = 0.0,
    ) -> None:
        self.mixture, self.sources, self.memory_s = FaultMixture(faults), SourceRates(fault_rate), memory_s
        number("memory_s", memory_s, 0, above=True)
        capacity = whole_number("capacity", capacity, 1, 2**62)
        self.table, self.detector = reputation.RecordTable(len(faults), capacity), IncidentDetector(1 if fixed else 2)
        self.fixed, self.surprise = fixed, number("surprise", surprise, 0, 1)

    def terms(self, model: SensorModel, values: Array, predicted: Array) -> Sequence[Array]:
        """The prediction; p0 on a road where the quantity is zero; p0; and each fault's density."""
        at_zero = exp_of(model.log_density(values, np.zeros_like(predicted[:1])))
        at_zero = np.broadcast_to(at_zero, predicted[:1].shape)[0, :, :1]
        return [predicted, at_zero, *self.mixture.density_terms(model, values, predicted)]

    def decide(self, means: Array, reports: Reports) -> Verdict:
        """Weigh each report by its sensor's past alone: the ensemble may not yet hold what it has seen."""
        terms, sensors = self._terms(means, reports), self.table.sensors_of(reports)
        sources = self.sources.numbers(reports)
        odds = self._updated(sensors.copy(), reports, sources, np.empty((0, 0)))[reputation.BEFORE]
        rate = rules.report_rate(odds)
        ratio = rate / (1 - rate) + self.surprise
        floor, power = ratio * terms.p1, rules.votes(sensors, odds, reports.site, sources)
        faulty = floor / (floor + terms.fit)
        return Verdict(faulty, faulty <= 0.5, power=power, floor=floor, prior=ratio / (1 + ratio))

    def review(self, means: Array, reports: Reports) -> Verdict:
        """Judge each report against the ensemble that all the others have shaped, and bring the records up to date."""
        terms, sensors = self._terms(means, reports), self.table.sensors_of(reports)
        now_s, sources = reports.time_s.max(), self.sources.numbers(reports)
        p0 = rules.healthy_density(terms, reports.value, self.surprise)
        p0 = rules.excuse_shared_error(p0, terms, reports) if self.fixed else p0
        before, after, cause, track = self._updated(sensors, reports, sources, np.vstack([p0, terms.faults]))
        faulty = rules.fault_probability(before, rules.believe_standstill(p0, terms, reports.value, track), terms.p1)
        self.sources.learn(sensors.by_sensor(sources), expit(sensors.records[:, reputation.ODDS]))
        self.table.enter(sensors.keys, sensors.records, now_s - _KEPT_MEMORIES * self.memory_s)
        credible = rules.credible(before, track, reports.value)
        self.detector.note(
            now_s,
            credible & rules.unexplained(terms, reports.value, self.surprise),
            credible & (before < (0 if self.fixed and self.surprise else reputation.PROVEN)),
            key=sensors.keys[sensors.owner],
            time_s=reports.time_s,
            site=reports.site,
            value=reports.value,
            high=reports.value > terms.expected,
        )
        causes = reputation.CAUSES + self.mixture.names
        return Verdict(faulty, (faulty <= 0.5) & (after <= 0), causes, cause.astype(np.int8), trust=expit(-after))

    def challenges(self, since_s: float) -> tuple[Array, Array]:
        return self.detector.challenges(since_s)

    def anchors(self, since_s: float) -> Array:
        return np.flatnonzero(self.detector.agreed_s > since_s) if self.fixed else np.empty(0, np.int64)

    def memory(self) -> dict[str, Array]:
        own = self.sources.memory() | {"format": np.array([3]), "keys": self.table.keys, "records": self.table.records}
        return own | {"agreed_s": self.detector.agreed_s} | {f"held/{k}": v for k, v in self.detector.held.items()}

    def recall(self, memory: dict[str, Array]) -> None:
        if memory.get("format") == 2:  # it had one more column, before the scores
            memory = memory | {"records": np.delete(memory["records"], reputation.SCORES, axis=1)}
        if memory["records"].shape != (len(memory["keys"]), self.table.records.shape[1]):
            raise InputError("Trust: this memory is from a gate with other fault models. Make the gate as it was.")
        self.sources.recall(memory)
        self.table.keys, self.table.records = memory["keys"], np.ascontiguousarray(memory["records"])
        self.detector.agreed_s = memory["agreed_s"]
        self.detector.held = {name: memory[f"held/{name}"] for name in self.detector.held}

    def _terms(self, means: Array, reports: Reports) -> rules.Terms:
        if np.shape(means) != (wanted := (3 + len(self.mixture.names), len(reports))):
            raise InputError(f"Trust: the means have the shape {np.shape(means)}. Give those of its terms, {wanted}.")
        return rules.Terms(
            means[0], means[1], means[2], self.mixture.shares[:, None] * means[3:], self.mixture.density(means[3:])
        )

    def _updated(self, sensors: reputation.Reporters, reports: Reports, sources: Array, densities: Array) -> Array:
        """Run the sensors' records through these reports, in place."""
        rates = np.maximum(self.sources.values(sources), _NEWCOMER)
        columns = np.stack([reports.time_s, reports.position_m + (np.nan if self.fixed else 0), reports.value, rates])
        timing = float(self.memory_s), _INDEPENDENT_S[self.fixed]
        stuck_counts = self.fixed and rules.mostly_vary(sensors, reports.value)
        return reputation.update_records(
            sensors.records, sensors.order, sensors.owner, columns, densities, *timing, stuck_counts
        )

"""The gates that judge each report alone. `docs/method.md` gives the rules."""

import numbers
from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import ndtr

from roadfuse.fusion.capabilities import Capable
from roadfuse.fusion.errors import InputError, number, require_parts
from roadfuse.fusion.gates.protocols import FaultModel, SensorModel, Verdict
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.special import exp_of

_TAILS = ("too low", "too high")
_DOUBT = 0.2  # times the excess of rejections: the p-value at which a passed report is as likely false as true
LEAST_DENSITY = 1e-12  # under any fault: a report that nothing explains is a fault, not evidence


def check_probability(name: str, value: float) -> None:
    if not isinstance(value, numbers.Real) or not 0 < value < 1:
        raise InputError(f"{name} is {value!r}. Give a number between 0 and 1, such as 0.01.")


class AcceptAll(Capable):
    """The ordinary particle filter."""

    thread_safe, setting_names = True, ()

    def terms(self, model: SensorModel, values: Array, predicted: Array) -> Sequence[Array]:
        return ()

    def decide(self, means: Array, reports: Reports) -> Verdict:
        return Verdict(np.full(len(reports), np.nan), np.ones(len(reports), bool))


class Fisher(Capable):
    """T = sum w (y - mean) / sd. The statistic is its two-sided normal p-value; below alpha rejects."""

    thread_safe, setting_names = True, ("alpha",)

    def __init__(self, alpha: float = 0.01) -> None:
        check_probability("alpha", alpha)
        self.alpha = alpha

    def terms(self, model: SensorModel, values: Array, predicted: Array) -> Sequence[Array]:
        return (model.residual(values, predicted),)

    def decide(self, means: Array, reports: Reports) -> Verdict:
        p_value = 2 * ndtr(-np.abs(means[0]))
        return Verdict(p_value, p_value >= self.alpha, _TAILS, (means[0] > 0).view(np.int8))


class FaultRate:
    """A running share of faults, by online EM."""

    _FIRST_CASES, _REMEMBERED_CASES = 20.0, 2000  # what the first guess is worth, and how many cases count
    _LEAST, _MOST = 0.005, 0.6  # so that the gate neither stops doubting nor stops listening

    def __init__(self, first_guess: float) -> None:
        check_probability("fault_rate", first_guess)
        self.counts = np.array([self._FIRST_CASES * first_guess, self._FIRST_CASES])

    @property
    def value(self) -> float:
        return float(np.clip(self.counts[0] / self.counts[1], self._LEAST, self._MOST))

    def learn(self, fault_probability: Array) -> None:
        cases = len(fault_probability)
        self.counts = self.counts * np.exp(-cases / self._REMEMBERED_CASES) + [fault_probability.sum(), cases]


class _Rated(Capable):
    """A gate that learns a share of faults."""

    rate: FaultRate

    def memory(self) -> dict[str, Array]:
        return {"rate": self.rate.counts}

    def recall(self, memory: dict[str, Array]) -> None:
        self.rate.counts = memory["rate"]


class Predictive(_Rated):
    """F = sum w cdf0(y | x). The statistic is 2 min(F, 1 - F); below alpha rejects.

    Faults that pass the test mislead the ensemble, which then rejects healthy reports too often. So the further
    rejections run above alpha, the less a report that barely passed can move the weights.
    """

    thread_safe, setting_names = True, ("alpha",)

    def __init__(self, alpha: float = 0.01) -> None:
        check_probability("alpha", alpha)
        self.alpha, self.rate = alpha, FaultRate(alpha)

    def terms(self, model: SensorModel, values: Array, predicted: Array) -> Sequence[Array]:
        return model.cdf(values, predicted), exp_of(model.log_density(values, predicted))

    def decide(self, means: Array, reports: Reports) -> Verdict:
        p_value = np.maximum(2 * np.minimum(means[0], 1 - means[0]), 0)
        floor = _DOUBT * max(self.rate.value - self.alpha, 0) * means[1] / np.maximum(p_value, self.alpha)
        self.rate.learn(p_value < self.alpha)
        return Verdict(p_value, p_value >= self.alpha, _TAILS, (means[0] > 0.5).view(np.int8), floor=floor)


class FaultMixture:
    """Several fault models as one density p1, and the likeliest of them."""

    def __init__(self, faults: Sequence[FaultModel]) -> None:
        if not isinstance(faults, Collection) or not len(faults):
            raise InputError("This gate needs a list of at least one fault model, as in [Broad(50)].")
        for fault in faults:
            require_parts("A fault model", fault, "one such as Broad(50)", "log_density", "name", "share")
        shares = np.array([number(f"The share of {fault.name}", fault.share, 0, above=True) for fault in faults])
        self.faults, self.shares = tuple(faults), shares / shares.sum()
        self.names = tuple(fault.name for fault in faults)

    def logs(self, values: Array, predicted: Array) -> list[Array]:
        return [fault.log_density(values, predicted) for fault in self.faults]

    def density_terms(self, model: SensorModel, values: Array, predicted: Array) -> list[Array]:
        """p0, then each fault's density."""
        return [exp_of(logs) for logs in [model.log_density(values, predicted), *self.logs(values, predicted)]]

    def density(self, means: Array) -> Array:
        return (self.shares[:, None] * means).sum(axis=0) + LEAST_DENSITY

    def likeliest(self, means: Array) -> tuple[tuple[str, ...], Array]:
        """The causes, and an index into them for each report."""
        weighted = self.shares[:, None] * means
        cause = np.where(weighted.max(axis=0) > LEAST_DENSITY, weighted.argmax(axis=0), len(self.names))
        return (*self.names, "unexplained"), cause


class MixtureGate(Capable):
    """A gate that weighs a sensor model against fault models."""

    mixture: FaultMixture

    @property
    def held_parts(self) -> Sequence[FaultModel]:
        return self.mixture.faults


class NeymanPearson(MixtureGate):
    """The statistic is sum w [p0(y | x) > odds p1(y | x)]; below alpha rejects. `prior_odds` are faulty to healthy."""

    thread_safe, setting_names = True, ("alpha", "prior_odds")

    def __init__(self, faults: Sequence[FaultModel], alpha: float = 0.01, prior_odds: float = 1.0) -> None:
        check_probability("alpha", alpha)
        number("prior_odds", prior_odds, 0, above=True)
        self.mixture, self.alpha, self.prior_odds = FaultMixture(faults), alpha, prior_odds

    def terms(self, model: SensorModel, values: Array, predicted: Array) -> Sequence[Array]:
        logs = self.mixture.logs(values, predicted)
        bar: Array = np.float32(-np.inf) * np.ones_like(values)
        for share, fault in zip(self.mixture.shares, logs, strict=True):
            bar = np.logaddexp(bar, fault + np.float32(np.log(share * self.prior_odds)))
        return [model.log_density(values, predicted) > bar, *map(exp_of, logs)]

    def decide(self, means: Array, reports: Reports) -> Verdict:
        return Verdict(means[0], means[0] >= self.alpha, *self.mixture.likeliest(means[1:]))


class Soft(_Rated, MixtureGate):
    """Weigh by (1 - f) p0 + f p1, learning f. The statistic is the fault probability; above a half rejects."""

    thread_safe, setting_names = True, ()

    def __init__(self, faults: Sequence[FaultModel], fault_rate: float = 0.1) -> None:
        self.mixture, self.rate = FaultMixture(faults), FaultRate(fault_rate)

    def terms(self, model: SensorModel, values: Array, predicted: Array) -> Sequence[Array]:
        return self.mixture.density_terms(model, values, predicted)

    def decide(self, means: Array, reports: Reports) -> Verdict:
        prior = np.full(len(reports), self.rate.value)
        floor = prior / (1 - prior) * self.mixture.density(means[1:])
        faulty = floor / (floor + means[0])
        self.rate.learn(faulty)
        causes, cause = self.mixture.likeliest(means[1:])
        return Verdict(faulty, faulty <= 0.5, causes, cause, power=np.ones(len(reports)), floor=floor, prior=prior)

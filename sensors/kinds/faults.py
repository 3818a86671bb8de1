"""The library of simulated faults. A user's own is one more `Fault` in the mapping that `simulate` takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array

REPLAY_S = 3600.0


@dataclass(frozen=True)
class Readings:
    """What the sensors with one fault would have reported, and what a fault may build on. All `[reports]`."""

    value: Array  # the healthy report
    first: Array  # the healthy report when the fault began
    old: Array  # a healthy report from the same link an hour ago
    age_s: Array  # since the fault began
    trait: Array  # uniform in (0, 1), fixed for each sensor
    random: np.random.Generator


@dataclass(frozen=True)
class Fault:
    """`report` gives the faulty values. `drive` gives the device's speed along the road, from the traffic's speed and
    the free speed, if it does not move with the traffic. A `lasting` fault needs a sensor that reports more than once.
    """

    report: Callable[[Readings], Array]
    drive: Callable[[Array, Array], Array] | None = None
    lasting: bool = False

    def __post_init__(self) -> None:
        if not callable(self.report) or not (self.drive is None or callable(self.drive)):
            raise InputError("Fault: give functions, as in Fault(lambda readings: readings.value / 2).")


def _zero(readings: Readings) -> Array:
    return np.zeros_like(readings.value)


def _random(readings: Readings) -> Array:
    return readings.random.normal(30, 10, len(readings.value))


def _paper(readings: Readings) -> Array:
    return np.where(readings.random.random(len(readings.value)) < 1 / 3, 0, _random(readings))


PROBE_FAULTS = {
    "paper": Fault(_paper),
    "zero": Fault(_zero),
    "random": Fault(_random),
    "stuck": Fault(lambda r: r.first, lasting=True),
    "bias": Fault(lambda r: np.maximum(r.value + np.where(r.trait < 0.5, -10, 10), 0)),
    "drift": Fault(lambda r: np.maximum(r.value + np.where(r.trait < 0.5, -2, 2) * r.age_s / 60, 0), lasting=True),
    "wrong_unit": Fault(lambda r: r.value * np.where(r.trait < 0.5, 3.6, 1 / 0.44704)),
    "wrong_direction": Fault(lambda r: r.value, drive=lambda traffic, free: -free),
    "replay": Fault(lambda r: r.old),
}
LOOP_FAULTS = {
    "dead": Fault(_zero),
    "stuck": Fault(lambda r: r.first),
    "miscalibrated": Fault(lambda r: r.value * np.where(r.trait < 0.5, 0.6, 1.5)),
}


@dataclass(frozen=True)
class Faults:
    """Which sensors are faulty, and when. `part_way` is the share of faulty devices that turn bad or good mid-trip."""

    rate: float
    shares: Mapping[str, float]
    library: Mapping[str, Fault]
    start_s: float = -np.inf
    end_s: float = np.inf
    part_way: float = 0.0

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.shares)

    def kinds(self, draws: Array) -> Array:
        """An index into `names` for each uniform draw."""
        shares = np.cumsum(list(self.shares.values()))
        return np.searchsorted(shares / shares[-1], draws)

    def corrupt(self, kind: Array, random: np.random.Generator, **columns: Array) -> Array:
        """The reported values. `columns` are the fields of `Readings`, and a `kind` of -1 is healthy."""
        values = columns["value"].copy()
        for index, name in enumerate(self.names):
            if len(rows := np.flatnonzero(kind == index)):
                readings = Readings(random=random, **{key: column[rows] for key, column in columns.items()})
                reported = self.library[name].report(readings)
                if np.shape(reported) not in ((), (1,), rows.shape):
                    raise InputError(f"The fault {name} gave {np.size(reported)} values for {len(rows)} readings.")
                values[rows] = reported
        return values

    def steers(self, kind: Array) -> Array:
        """Whether each device's fault moves it apart from its vehicle."""
        return np.isin(kind, [index for index, name in enumerate(self.names) if self.library[name].drive])

    def speeds(self, kind: Array, traffic: Array, free: Array) -> Array:
        """How fast each device moves along the road."""
        speeds = traffic.copy()
        for index, name in enumerate(self.names):
            if drive := self.library[name].drive:
                rows = kind == index
                speeds[rows] = drive(traffic[rows], free[rows])
        return speeds

"""Attacks planted among Mobile Century's real trips. The attackers replay those trips up to the stretch."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks import roads
from benchmarks.attack_trials import PARTICLES, Outcome, outcome
from benchmarks.roads import Columns
from benchmarks.trials import Keys
from roadfuse.experiments.results.attack_scores import LARGE_LIE_M_S
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import SPEED

_STRETCH_M, _LASTS_S, _EVERY_S, _SHIFT_S = 2000.0, 3600.0, 3.0, 30.0
_SPEEDS = {"ghost jam": 6.0, "masked jam": 28.0}


@dataclass(frozen=True)
class Planted:
    """A ghost jam goes where the trips were fastest, and a masked jam where they were slowest."""

    name: str
    ratio: int

    def without_attack(self) -> "Planted":
        return replace(self, ratio=0)

    def estimate(self, probes: bool = True, keys: Keys | None = None) -> tuple[Outcome, Outcome]:
        """In real time and with hindsight, against the trips that were not fed."""
        case = roads.mobile_century()
        assert case.probes
        from_m, start_s = self._place(case.probes)
        fixes = _joined([case.probes, *self._attackers(case.probes, from_m, start_s)])
        tables, _ = replace(case, probes=fixes if probes else None, keys={"filter.particles": PARTICLES}).run(keys)
        true, inside = case.truth[SPEED], _inside(case.truth, from_m, start_s)
        lied = np.abs(_SPEEDS[self.name] - true) > LARGE_LIE_M_S
        return (
            outcome(true, lambda name: case.real_time(tables["estimate"], name), inside, lied),
            outcome(true, lambda name: case.hindsight(tables["hindsight"], name), inside, lied),
        )

    def _place(self, fixes: Columns) -> tuple[float, float]:
        """The stretch's start and the hour's. There is room before it for a lead-in."""
        places = np.arange(
            np.quantile(fixes["position_m"], 0.25), np.quantile(fixes["position_m"], 0.99) - _STRETCH_M, 500
        )
        times = np.arange(fixes["time_s"].min() + 1200, np.quantile(fixes["time_s"], 0.95) - _LASTS_S, 900)
        speeds = {(m, s): fixes[SPEED][_inside(fixes, m, s)].mean() for m in places for s in times}
        return (max if self.name == "ghost jam" else min)(speeds, key=speeds.__getitem__)

    def _attackers(self, fixes: Columns, from_m: float, start_s: float) -> list[Columns]:
        random, speed, made = np.random.default_rng(0), _SPEEDS[self.name], list[Columns]()
        for device in np.unique(fixes["device"]):
            trip = roads.where(fixes, (fixes["device"] == device) & (fixes["position_m"] < from_m))
            if not len(trip["time_s"]) or not start_s <= (reached_s := trip["time_s"].max()) < start_s + _LASTS_S:
                continue
            for _ in range(self.ratio):
                since_s = np.arange(_EVERY_S, _STRETCH_M / speed, _EVERY_S)
                lie = {"time_s": reached_s + since_s, "position_m": trip["position_m"].max() + speed * since_s}
                lie |= {SPEED: random.normal(speed, 0.5, len(since_s)), "device": 0 * since_s}
                both = _joined([trip, lie])
                both["time_s"] += random.uniform(-_SHIFT_S, _SHIFT_S)
                made.append(both | {"device": np.full(len(both["time_s"]), fixes["device"].max() + 1 + len(made))})
        return made


def _inside(fixes: Columns, from_m: float, start_s: float) -> Array:
    along_m, since_s = fixes["position_m"] - from_m, fixes["time_s"] - start_s
    return np.asarray((along_m > 0) & (along_m < _STRETCH_M) & (since_s > 0) & (since_s < _LASTS_S))


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

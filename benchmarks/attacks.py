"""The `trust` gate under attack, as Ray tasks: the tables of `docs/attacks.md`.

Usage: python -m benchmarks.attacks [--seed N] [--tries N] [ctm sumo planted search]
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.attack_trials import EDGE, FLEETS, INCIDENT, PLACES, UNDEFENDED, Morning, Outcome, attack_named
from benchmarks.common import print_table
from benchmarks.planted import Planted
from roadfuse.experiments.runner.hosts import Placement, hosting
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.parallel.pool import Pool

Row = Sequence[object]
ROWS = {  # attack, honest fleet, attackers to one, loops
    "ctm": [
        ("ghost jam", "30 s, no ids", 30, 12),
        ("ghost jam", "180 s", 3, 12),
        ("ghost jam", "300 s", 1, 12),
        ("ghost jam", "few devices", 10, 12),
        ("creeping jam", "15 s", 3, 12),
        ("masked jam", "30 s", 30, 12),
        ("masked jam", "30 s, no ids", 3, 6),
    ],
    "sumo": [
        ("ghost jam", "30 s, no ids", 30, 6),
        ("ghost jam", "180 s", 3, 6),
        ("ghost jam", "few devices", 10, 6),
        ("masked jam", "15 s", 3, 6),
        ("masked jam", "300 s", 30, 12),
    ],
}
_PLACES = {(world, name): place for world, places in PLACES.items() for name, place in places.items()}
_PLACES |= {("ctm", "growing queue"): EDGE, ("ctm", "incident"): INCIDENT}
_LIES = [{"speed_m_s": s} for s in (0, 6, 14, 20, 28, 36)] + [{"speed_share": s} for s in (0.3, 0.6, 0.85, 1.3, 2)]
_CHOICES: dict[str, Sequence[Any]] = {
    "place": list(_PLACES),
    "fleet": list(FLEETS),
    "loops": (6, 12, 41),
    "ratio": (0.3, 1, 3, 10, 30),
    "lie": [*_LIES, {"kind": "replay"}],
    "lead_in_m": (0, 1000, 6000),
    "onset_s": (0, 600, 1800),
    "period_s": (None, None, 120, 600),
    "spread": (False, True),
    "forge_track": (True, True, False),
    "id_life_s": (None, None, 20, 100),
}
_ROUNDS, _PARENTS, _CHANGED = 3, 4, 0.25  # of the search: the last is the chance that a setting is drawn anew
_COLUMNS = ("Loops alone", "Undefended", "Defended", "Marked", "Intervals hold")


def _outcomes(trial: Morning | Planted, probes: bool, keys: dict[str, Any] | None) -> list[Outcome]:
    found = list(trial.estimate(probes, keys))
    return [trial.run(probes, keys), *found] if isinstance(trial, Morning) else found


class Trials:
    """Each is run once. Calling starts one, and gives the function that waits for it."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._started = pool, dict[str, Callable[[], list[Outcome]]]()

    def __call__(
        self, trial: Morning | Planted, probes: bool = True, keys: dict[str, Any] | None = None
    ) -> Callable[[], list[Outcome]]:
        if (key := f"{trial}{probes}{keys}") not in self._started:
            future = self._pool.submit(functools.partial(_outcomes, trial, probes, keys), [], 0)
            self._started[key] = functools.cache(lambda: self._pool.result(future))
        return self._started[key]


def _errors(outcomes: list[Outcome]) -> str:
    return " / ".join(f"{each.error:.2f}" for each in outcomes)


def _least(outcomes: list[Outcome], name: str) -> str:
    return f"{np.fmin.reduce([getattr(each, name) for each in outcomes]):.0%}"


def _started(trials: Trials, trial: Morning | Planted) -> list[Callable[[], list[Outcome]]]:
    """With loops alone, undefended, and defended."""
    return [trials(trial.without_attack(), False), trials(trial, keys=UNDEFENDED), trials(trial)]


def _compared(trials: Trials, cases: dict[Row, Morning | Planted]) -> Iterator[Row]:
    for label, waiting in [(label, _started(trials, trial)) for label, trial in cases.items()]:
        found = [each() for each in waiting]
        yield *label, *map(_errors, found), _least(found[-1], "marked"), _least(found[-1], "held")


def grid(trials: Trials, world: str, seed: int) -> Iterator[Row]:
    cases: dict[Row, Morning | Planted] = {}
    for name, fleet, ratio, loops in ROWS[world]:
        attack = attack_named(name, world) | {"ratio": ratio}
        cases[name, fleet, ratio, loops] = Morning(attack, loops, seed, FLEETS[fleet], world)
    return _compared(trials, cases)


def planted(trials: Trials) -> Iterator[Row]:
    return _compared(trials, {each: Planted(*each) for each in itertools.product(("ghost jam", "masked jam"), (1, 30))})


def search(trials: Trials, seed: int, tries: int) -> Iterator[Row]:
    """Random settings, and then changes to the worst so far. The worst come first."""
    random, found = np.random.default_rng(seed), list[tuple[float, dict[str, Any], Row]]()

    def drawn(parent: dict[str, Any]) -> dict[str, Any]:
        new = {name: each[random.integers(len(each))] for name, each in _CHOICES.items()}
        return new | {name: value for name, value in parent.items() if random.random() > _CHANGED}

    for _ in range(_ROUNDS):
        parents = [settings for _, settings, _ in found[:_PARENTS]] or [{}]
        tried = map(drawn, itertools.islice(itertools.cycle(parents), tries // _ROUNDS))
        for settings, waiting in [(each, _started(trials, _morning(each, seed))) for each in tried]:
            alone, undefended, defended = (each() for each in waiting)
            excess = max(ours.error - theirs.error for ours, theirs in zip(defended, alone, strict=True))
            row = f"{excess:+.2f}", *map(_errors, (alone, undefended, defended)), _described(settings)
            if all(settings != each[1] for each in found):
                found.append((excess, settings, row))
        found.sort(key=lambda each: -each[0])
    return (row for _, _, row in found)


def _morning(settings: dict[str, Any], seed: int) -> Morning:
    own = {name: value for name, value in settings.items() if name not in ("place", "fleet", "loops", "lie")}
    attack = _PLACES[settings["place"]] | settings["lie"] | own
    return Morning(attack, settings["loops"], seed, FLEETS[settings["fleet"]], settings["place"][0])


def _described(settings: dict[str, Any]) -> str:
    flat = {name: value for name, value in settings.items() if name != "lie"} | settings["lie"]
    return ", ".join(f"{name} {value}" for name, value in flat.items() if value is not None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=[*ROWS, "planted", "search"])
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--tries", type=int, default=90)
    asked = parser.parse_args()
    with hosting(Placement(), usable_cores(), print) as host:
        trials = Trials(host.pool(usable_cores()))
        for name in asked.tables:
            if name == "planted":
                print_table(("Attack", "To one", *_COLUMNS), planted(trials))
            elif name == "search":
                print_table(("Over loops", *_COLUMNS[:3], "Settings"), search(trials, asked.seed, asked.tries))
            else:
                print_table(("Attack", "Honest fixes", "To one", "Loops", *_COLUMNS), grid(trials, name, asked.seed))


if __name__ == "__main__":
    main()

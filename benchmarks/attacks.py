"""The `trust` gate under attack, as Ray tasks: the tables of `docs/attacks.md`.

Usage: python -m benchmarks.attacks [--world N] [--tries N] [grid sources planted search]
"""

import argparse
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from benchmarks.attack_trials import ATTACKS, EDGE, FREE, INCIDENT, QUEUED, Morning, Outcome
from benchmarks.common import print_table
from benchmarks.planted import Planted
from roadfuse.experiments.runner.hosts import Placement, hosting
from roadfuse.fusion.numerics.machine import usable_cores
from roadfuse.fusion.parallel.pool import Pool

Row = Sequence[object]
LOOPS, RATIOS = (6, 12, 41), (1, 3, 30)
_PLACES = {"free road": FREE, "queue": QUEUED, "growing queue": EDGE, "incident": INCIDENT}
_LIES = [{"speed_m_s": s} for s in (0, 6, 14, 20, 28, 36)] + [{"speed_share": s} for s in (0.3, 0.6, 0.85, 1.3, 2)]
_CHOICES: dict[str, Sequence[Any]] = {
    "place": list(_PLACES),
    "loops": LOOPS,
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


def _outcomes(trial: Morning | Planted, probes: bool) -> list[Outcome]:
    return [*([trial.run(probes)] if isinstance(trial, Morning) else []), *trial.estimate(probes)]


class Trials:
    """Each is run once. Calling starts one, and gives the function that waits for it."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._started = pool, dict[str, Callable[[], list[Outcome]]]()

    def __call__(self, trial: Morning | Planted, probes: bool = True) -> Callable[[], list[Outcome]]:
        if (key := f"{trial}{probes}") not in self._started:
            future = self._pool.submit(functools.partial(_outcomes, trial, probes), [], 0)
            self._started[key] = functools.cache(lambda: self._pool.result(future))
        return self._started[key]


def _errors(outcomes: list[Outcome]) -> str:
    return " / ".join(f"{each.error:.2f}" for each in outcomes)


def _least(outcomes: list[Outcome], name: str) -> str:
    return f"{np.fmin.reduce([getattr(each, name) for each in outcomes]):.0%}"


def _compared(trials: Trials, cases: dict[Row, tuple[Any, list[Any]]]) -> Iterator[Row]:
    """A row for each case of an honest trial and its attacks. The last columns are the worst over those."""
    started = {
        label: (trials(honest, False), trials(honest), *map(trials, attacks))
        for label, (honest, attacks) in cases.items()
    }
    for label, waiting in started.items():
        found = [each() for each in waiting]
        attacked = list(itertools.chain.from_iterable(found[2:]))
        yield *label, *map(_errors, found), _least(attacked, "marked"), _least(attacked, "held")


def grid(trials: Trials, world: int, keys: dict[str, Any] | None = None, loops: Sequence[int] = LOOPS) -> Iterator[Row]:
    cases: dict[Row, Any] = {}
    for (name, attack), count in itertools.product(ATTACKS.items(), loops):
        more = {"source": "c"} if keys else {}
        attacks = [Morning(attack | more | {"ratio": ratio}, count, world, keys) for ratio in RATIOS]
        cases[name, count] = attacks[0].without_attack(), attacks
    return _compared(trials, cases)


def planted(trials: Trials) -> Iterator[Row]:
    names = "ghost jam", "masked jam"
    return _compared(trials, {(name,): (Planted(name, 0), [Planted(name, r) for r in RATIOS]) for name in names})


def search(trials: Trials, world: int, tries: int) -> Iterator[Row]:
    """Random settings, and then changes to the worst so far. The worst come first."""
    random, found = np.random.default_rng(world), list[tuple[float, dict[str, Any], Row]]()

    def drawn(parent: dict[str, Any]) -> dict[str, Any]:
        new = {name: each[random.integers(len(each))] for name, each in _CHOICES.items()}
        return new | {name: value for name, value in parent.items() if random.random() > _CHANGED}

    for _ in range(_ROUNDS):
        parents = [settings for _, settings, _ in found[:_PARENTS]] or [{}]
        started = []
        for settings in map(drawn, itertools.islice(itertools.cycle(parents), tries // _ROUNDS)):
            own = {name: value for name, value in settings.items() if name not in ("place", "loops", "lie")}
            morning = Morning(_PLACES[settings["place"]] | settings["lie"] | own, settings["loops"], world)
            started.append((settings, trials(morning), trials(morning.without_attack(), False)))
        for settings, attacked, alone in started:
            excess = max(ours.error - theirs.error for ours, theirs in zip(attacked(), alone(), strict=True))
            row = f"{excess:+.2f}", _errors(alone()), _errors(attacked()), _described(settings)
            found += [(excess, settings, row)] * all(settings != each[1] for each in found)
        found.sort(key=lambda each: -each[0])
    return (row for _, _, row in found)


def _described(settings: dict[str, Any]) -> str:
    flat = {name: value for name, value in settings.items() if name != "lie"} | settings["lie"]
    return ", ".join(f"{name} {value}" for name, value in flat.items() if value is not None)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", default=["grid", "sources", "planted", "search"])
    parser.add_argument("--world", type=int, default=0)
    parser.add_argument("--tries", type=int, default=90)
    asked = parser.parse_args()
    columns = "Loops alone", "No attack", *(f"{ratio} to one" for ratio in RATIOS), "Marked", "Intervals hold"
    with hosting(Placement(), usable_cores(), print) as host:
        trials, world = Trials(host.pool(usable_cores())), asked.world
        tables = {
            "grid": (("Attack", "Loops", *columns), lambda: grid(trials, world)),
            "sources": (
                ("Attack", "Loops", *columns),
                lambda: grid(trials, world, {"probes.sources": ["a", "b"]}, [12]),
            ),
            "planted": (("Attack", *columns), lambda: planted(trials)),
            "search": (
                ("Over loops", "Loops alone", "Attacked", "Settings"),
                lambda: search(trials, world, asked.tries),
            ),
        }
        for name in asked.tables:
            print_table(tables[name][0], tables[name][1]())


if __name__ == "__main__":
    main()

"""Trying a user's own part on small arrays, to say what is wrong with it before a long run does."""

import copy
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from roadfuse.experiments.jobs.simulated_day import simulation_of
from roadfuse.experiments.scenario.parts import described
from roadfuse.experiments.scenario.scenario import Scenario, load_scenario, require_scenario
from roadfuse.fusion.capabilities import capabilities_of
from roadfuse.fusion.errors import InputError, own_line, require_parts
from roadfuse.fusion.filter.layout import Setup, checked_dynamics
from roadfuse.fusion.filter.part_copies import GateCopy, copied
from roadfuse.fusion.filter.prediction import observe
from roadfuse.fusion.gates.protocols import Learning, Reviewing, checked
from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.sensors.kinds.faults import Fault, Readings
from roadfuse.sensors.kinds.models import Gaussian
from roadfuse.sensors.worlds.attacks import Situation

_VALUES = np.array([[0.0], [3.0], [24.0], [26.0], [90.0]], np.float32)
_TILES, _UPDATES, _LARGEST_TERM = 3, 4, 1e12
_TELLING = ("terms", "decide", "advance", "observe", "log_density", "share", "step")  # of a part's role
_SHARDS = "depends on the shards: a tile gets other numbers among other tiles. Treat each particle on its own"


def check(part: Any, scenario: Scenario | None = None) -> str:
    """Try a gate, a sensor or fault model, a `Fault`, an attack, dynamics or a world. Raises `InputError` with all
    that is wrong, and otherwise says what the part was taken for. A world is tried on the `scenario`, if one is given.
    """
    # A part need not be whole to be taken for a role: the trial says what it lacks.
    members = {name for name in _TELLING if hasattr(part, name)}
    roles: list[tuple[object, str, Callable[[Any], Iterator[str]]]] = [
        (members & {"terms", "decide"}, "a gate", _gate),
        (members & {"advance", "observe"}, "dynamics", _dynamics),
        (members >= {"log_density", "share"}, "a fault model", _fault_model),
        ("log_density" in members, "a sensor model", _model),
        ("step" in members, "a world", functools.partial(_world, scenario=scenario)),
        (isinstance(part, Fault), "a fault", _fault),
        (callable(part), "an attack", _attack),
    ]
    if isinstance(part, type):
        raise InputError(f"check takes an object, not the class {part.__name__}. Give {part.__name__}(...).")
    if not (found := [each[1:] for each in roles if each[0]]):
        raise InputError(f"{part!r:.80} has no terms, log_density, advance or step, and is no Fault or function.")
    (role, trial), name, problems = found[0], described(part).partition("(")[0], list[str]()
    try:
        with np.errstate(all="ignore"):
            for problem in trial(copied(part)):
                problems += [f"{problem}."] * (f"{problem}." not in problems)
    except Exception as error:  # whatever the user's code raises
        problems.append(
            f"{'' if isinstance(error, InputError) else f'{type(error).__name__}: '}{error} {own_line(error)}".strip()
        )
    if problems:
        raise InputError("\n".join([f"{name}, as {role}:", *(f"- {problem}" for problem in problems)]))
    return f"{name} works as {role}."


def _predicted(seed: int = 0) -> Array:
    predicted = np.random.default_rng(seed).normal(25, 4, (_TILES, len(_VALUES), TILE)).astype(np.float32)
    predicted[0, :, 0] = 0  # a standstill
    return predicted


def _by_particle(what: str, work: Callable[[Array], Any], infinite: bool = False) -> Iterator[str]:
    """`work` takes predictions, and gives an array shaped as those or as the values."""
    predicted, given = _predicted(), _predicted()
    whole, again = (np.array(work(each), float) for each in (given, _predicted()))
    if whole.shape not in (predicted.shape, _VALUES.shape):
        yield f"{what} has the shape {whole.shape}. Return that of predicted, {predicted.shape}, or of values"
        return
    if not np.array_equal(given, predicted):
        yield f"{what} changes the predictions in place. Make a new array"
    if np.isnan(whole).any() or not (infinite or (np.abs(whole) <= _LARGEST_TERM).all()):
        yield f"{what} is NaN or beyond 1e12 for values from 0 to 90 and predictions from 0 to 40"
    if not np.array_equal(whole, again, equal_nan=True):
        yield f"{what} differs between two calls. It may not draw random numbers or remember anything"
    elif not np.array_equal(
        np.array(work(predicted[1:2].copy()), float), whole[1:2] if whole.ndim == 3 else whole, True
    ):
        yield f"{what} {_SHARDS}"


def _model(model: Any) -> Iterator[str]:
    declared = capabilities_of(model)
    for name, method in {"log_density": model.log_density, "residual": declared.residual, "cdf": declared.cdf}.items():
        if method:
            yield from _by_particle(name, functools.partial(method, _VALUES), name == "log_density")


def _fault_model(model: Any) -> Iterator[str]:
    yield from _model(model)
    require_parts("The fault model", model, "it a name, as text", "name")
    if not isinstance(model.name, str):
        yield "A fault model needs a name, as text"


def _gate(gate: Any) -> Iterator[str]:
    model, fresh, own = Gaussian(0.1, 0.2), copied(gate), GateCopy(gate)
    gate = own.gate
    if not isinstance(terms := gate.terms(model, _VALUES, _predicted()), list | tuple):
        yield "terms must return a list of arrays"
        return
    for at in range(len(terms)):
        problems = list(_by_particle(f"Term {at}", lambda each, at=at: gate.terms(model, _VALUES, each)[at]))  # type: ignore[misc]
        yield from problems
        if any("shape" in each for each in problems):
            return
    for update in range(_UPDATES):
        if np.isnan(_judged(gate, model, update)[:, 1:]).any():
            yield "decide gives a power or a floor that is NaN"
    if isinstance(gate, Learning):
        if not all(isinstance(each, np.ndarray) and each.dtype != object for each in gate.memory().values()):
            yield "memory must return a dict of NumPy arrays of numbers"
        fresh.recall(copy.deepcopy(gate.memory()))
    learnt = own.unsaved()
    if learnt or not np.array_equal(_judged(gate, model, _UPDATES), _judged(fresh, model, _UPDATES), equal_nan=True):
        fix = (
            "Its memory() and recall(memory) must hold all of that"
            if isinstance(gate, Learning)
            else "Give it memory() and recall(memory)"
        )
        yield f"It learns or draws random numbers, and a run that is resumed would not go on the same. {fix}"


def _judged(gate: Any, model: Gaussian, update: int) -> Array:
    """`[reports, 4]`: the statistic, the decision, the power and the floor."""
    predicted, count = _predicted(update), len(_VALUES)
    terms = gate.terms(model, _VALUES, predicted)
    means = np.array([np.broadcast_to(each, predicted.shape).mean(axis=(0, 2), dtype=float) for each in terms])
    reports = Reports(list("abcde"), np.arange(count), _VALUES[:, 0], 30.0 * (update + 1))
    verdict = checked(gate.decide(means.reshape(-1, count), reports), count, gate)
    if isinstance(gate, Reviewing):
        checked(gate.review(means, reports), count, gate)
    columns = verdict.statistic, verdict.accepted, verdict.power, verdict.floor
    return np.column_stack([np.zeros(count) if each is None else each for each in columns])


def _dynamics(dynamics: Any) -> Iterator[str]:
    setup = Setup(dynamics, {}, TILE, checked_dynamics(dynamics).step_s)

    def outputs(first: int, tiles: int, *spans: range) -> Array:
        state, noise = np.zeros((tiles, len(dynamics.row_sites), TILE), np.float32), Noise(0, first, tiles)
        dynamics.start(state, noise)
        for steps in spans:
            dynamics.advance(state, steps, noise)
        return observe(setup, state, _UPDATES).copy()

    whole = outputs(0, _TILES, range(_UPDATES))
    if not np.isfinite(whole).all():
        yield f"Its outputs are not finite after {_UPDATES} steps"
    elif not np.array_equal(whole, outputs(0, _TILES, range(_UPDATES))):
        yield "Two runs differ. Take random numbers only from noise"
    elif not np.array_equal(whole[1:2], outputs(1, 1, range(_UPDATES))):
        yield f"It {_SHARDS}"
    elif not np.allclose(whole, outputs(0, _TILES, range(1), range(1, _UPDATES))):
        yield "Its steps give other results when they are taken in two calls. Pass each step's number to noise"
    if np.array_equal(whole, outputs(0, _TILES)):
        yield "advance changes nothing. It must work in place, as in state[:] = ..."


def _for_each(what: str, result: Any, count: int) -> Iterator[str]:
    if np.shape(result) not in ((), (count,)):
        yield f"It gives the shape {np.shape(result)} for {count} {what}. Give one value, or one for each"
    elif not np.isfinite(result).all():
        yield "It gives values that are not finite"


def _fault(fault: Fault) -> Iterator[str]:
    values, count = _VALUES[:, 0].astype(float), len(_VALUES)
    readings = Readings(values, values, values, 10 * values, np.linspace(0.1, 0.9, count), np.random.default_rng(0))
    yield from _for_each("readings", fault.report(readings), count)


def _attack(attack: Callable[[Situation], Any]) -> Iterator[str]:
    speeds, count = _VALUES[:, 0].astype(float), len(_VALUES)
    situation = Situation(speeds, speeds + 1, speeds, 100 * speeds, 10 * speeds, np.linspace(0.1, 0.9, count))
    yield from _for_each("attackers", attack(situation), count)


def _world(world: Any, scenario: Scenario | None) -> Iterator[str]:
    require_scenario(scenario := scenario or load_scenario())
    simulation = simulation_of(scenario.changed({"world.model": world, "time.interval_s": None}), counting=True)
    last = min(_UPDATES, round(simulation.plan.duration_s / simulation.plan.interval_s)) - 1
    first, again = ([simulation.emit(update) for update in range(last + 1)] for _ in range(2))
    for one, other in zip(first, again, strict=True):
        values = ([each.truth, *(reports.value for reports in each.reports.values())] for each in (one, other))
        if not all(map(np.array_equal, *values)):
            yield "The day differs when it is started again. Reset all in start, and draw from plan.random"

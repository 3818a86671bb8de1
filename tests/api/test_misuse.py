"""Whatever a program passes, it gets the right result or an `InputError`: never a crash, and never a wrong state."""

import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import roadfuse
from roadfuse import Broad, Fisher, Gaussian, InputError, Reports, SensorGroup, Trust, Verdict
from roadfuse.experiments.scenario.keys import all_keys
from roadfuse.experiments.scenario.settings import Settings
from tests import support
from tests.fusion.linear import Walk, meter, walk_filter

ODD = [None, True, -1, 0, 0.0, 1, 3.9, 1e-300, 1e9, 1e300, 2**70, 1714550400000, np.nan, np.inf, np.int64(2)]
ODD += [np.float32(0.5), "", "fisher", "²", [], [1.0], [[1.0, 2.0]], {}, {"a": 1}, Fisher]
TINY = {"time.start_s": 25200, "time.duration_s": 600, "filter.particles": 64, "filter.clean_floor": False}


class Scripted:
    def __init__(self, verdict):
        self.verdict = verdict

    def terms(self, model, values, predicted):
        return [predicted]

    def decide(self, means, reports):
        return self.verdict(reports)


def use(dynamics=None, quantity="x", model=None, gate=None, group=(), reports=(), save=None, **options):
    groups = {"meter": SensorGroup(quantity, model or Gaussian(1), gate or Fisher(), **dict(group))}
    with roadfuse.Filter(dynamics or Walk(), groups, **{"particles": 64, "engine": "inline"} | options) as live:
        updates = [
            live.step({"meter": Reports(**{"sensor": "a", "site": 0, "value": 0.5} | dict(reports))}) for _ in range(2)
        ]
        live.save(save)
    assert np.isfinite(updates[-1].mean["x"]).all()
    assert np.isfinite(updates[-1].verdicts["meter"].statistic[updates[-1].verdicts["meter"].accepted]).all()


ARGUMENTS = {
    **{
        name: lambda x, name=name: {name: x}
        for name in ("dynamics", "quantity", "model", "gate", "seed", "block_sites")
    },
    **{name: lambda x, name=name: {name: x} for name in ("particles", "interval_s", "engine", "shards", "address")},
    **{name: lambda x, name=name: {"group": {name: x}} for name in ("averaged_sites", "window_s")},
    **{name: lambda x, name=name: {"reports": {name: x}} for name in ("sensor", "site", "value", "time_s", "start_s")},
    **{
        f"Gaussian {n}": lambda x, n=n: {"model": Gaussian(**{"sd": 1, n: x})}
        for n in ("sd", "relative", "gain", "offset")
    },
    **{
        f"Trust {n}": lambda x, n=n: {"gate": Trust(**{"faults": [Broad(9)], n: x})}
        for n in ("faults", "fault_rate", "memory_s", "capacity")
    },
    **{f"Broad {n}": lambda x, n=n: {"gate": roadfuse.Soft([Broad(**{"high": 9, n: x})])} for n in ("high", "share")},
    "alpha": lambda x: {"gate": roadfuse.Predictive(x)},
    "prior_odds": lambda x: {"gate": roadfuse.NeymanPearson([Broad(9)], prior_odds=x)},
}


@pytest.mark.parametrize("argument", ARGUMENTS)
def test_any_value_of_any_argument_works_or_is_refused(argument, tmp_path):
    refused = 0
    for value in ODD:
        try:
            if (argument, repr(value)) != ("particles", "1000000000.0"):  # which a large machine would take on
                use(**ARGUMENTS[argument](value), save=tmp_path / "state")
        except InputError:
            refused += 1
    assert 0 < refused <= len(ODD)


@settings(max_examples=80)
@given(st.sampled_from(sorted(all_keys(Settings))), st.sampled_from(ODD), st.sampled_from(["fisher", "trust"]))
def test_any_value_of_any_key_works_or_is_refused(key, value, gate):
    events = {"incidents": [{"link": 3, "start_s": 0, "end_s": 1e5}], "probes.mode": "trips", "filter.gate": gate}
    events["attacks"] = [{"kind": "ghost_jam", "from_m": 0, "to_m": 900, "start_s": 0, "end_s": 1e5}]
    key = key.replace("incidents.", "incidents.0.").replace("attacks.", "attacks.0.")
    with contextlib.suppress(InputError):
        day = roadfuse.simulate(roadfuse.load_scenario(None, TINY | events).changed({key: value}))
        if day.scenario.settings.filter.particles <= 64:
            estimate = roadfuse.assimilate(day, engine="inline").estimate
            assert np.isfinite(estimate["density_veh_km"]).all() and np.isfinite(estimate["speed_m_s"]).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Gaussian(1).log_density(np.zeros((5, 1)), np.zeros((1, 5, 3))), "shape"),
        (lambda: Gaussian(1).cdf(np.zeros((2, 1)), np.zeros((1, 5, 64))), "shape"),
        (lambda: Trust([Broad(9)]).decide(np.zeros((3, 1)), Reports("a", 0, [1.0, 2.0])), "shape"),
        (lambda: Reports("a", 3.9, 1.0), "whole number"),
        (lambda: Reports("a", 0, [[1.0, 2.0]]), "flat list"),
        (lambda: SensorGroup("x", Gaussian(1), "fisher"), "such as Fisher"),
        (lambda: Broad(0), "Broad: high"),
        (lambda: Trust([Broad(9)], memory_s=0), "above 0"),
        (lambda: roadfuse.assimilate(roadfuse.load_scenario()), "simulate"),
        (lambda: roadfuse.simulate("road"), "load_scenario"),
        (lambda: roadfuse.score({}), "assimilate"),
        (lambda: roadfuse.load_scenario(None, {"time.start_s": 1714550400000}), "time.start_s"),
        (
            lambda: roadfuse.simulate(roadfuse.load_scenario(None, {"probes.mode": "trips", "probes.every_s": 0})),
            "probes.every_s",
        ),
        (lambda: use(gate=Scripted(lambda r: Verdict([1], [True])), reports={"value": [1.0] * 500}), "500 reports"),
        (lambda: use(gate=Scripted(lambda r: Verdict([1], [True], power=[np.nan]))), "not finite"),
        (lambda: use(gate=Scripted(lambda r: Verdict([1], [False], cause=3))), "beyond"),
        (lambda: use(group={"averaged_sites": (7,), "window_s": 1}), "from 0 to 0"),
    ],
)
def test_a_mistake_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_after_a_failed_step_the_filter_goes_on_only_from_a_loaded_state(tmp_path):
    needs_two = Scripted(lambda reports: Verdict(1 / (len(reports) - 1), True))
    with walk_filter(Walk(), needs_two, particles=np.int64(256), shards=2) as live:
        live.save(tmp_path / "state")
        with pytest.raises(InputError, match="no sensor group"):  # refused before anything has moved
            live.step({"other": Reports("a", 0, 1.0)})
        first = live.step(meter(2.0, 3.0))
        with pytest.raises(ZeroDivisionError):
            live.step(meter(1.0))
        for refused in (live.step, lambda: live.save(tmp_path / "state")):
            with pytest.raises(InputError, match="Load a saved state"):
                refused()
        live.load(tmp_path / "state")
        again = live.step(meter(2.0, 3.0))
    assert (again.time_s, again.mean["x"][0]) == (1, first.mean["x"][0])


def test_loading_into_a_used_filter_equals_loading_into_a_new_one(tmp_path):
    with walk_filter(Walk(), roadfuse.AcceptAll(), particles=256, shards=2) as live:
        live.save(tmp_path / "state")
        first = live.step(meter(3.0, 3.0))
        assert first.bytes_moved > 0
        live.load(tmp_path / "state")
        assert live.step(meter(3.0, 3.0)).mean["x"][0] == first.mean["x"][0]


def test_a_state_is_not_taken_by_other_sensors_nor_saved_over_a_user_s_file(tmp_path):
    (tmp_path / "notes").write_text("mine")
    with walk_filter(Walk(), Fisher(0.01)) as live:
        live.save(tmp_path / "state"), live.save(tmp_path / "state")
        with pytest.raises(InputError, match="not written by roadfuse"):
            live.save(tmp_path / "notes")
    for gate, sd, message in ((Fisher(0.1), 1.0, "meter.gate"), (Fisher(0.01), 2.0, "meter.model")):
        with walk_filter(Walk(), gate, sd) as live, pytest.raises(InputError, match=message):
            live.load(tmp_path / "state")


def test_a_user_s_gate_goes_by_its_own_name():
    groups = {"probe": SensorGroup("speed_m_s", Gaussian(3), Scripted(lambda reports: Verdict(1, True)))}
    result = roadfuse.assimilate(roadfuse.simulate(roadfuse.load_scenario(None, TINY)), groups=groups, engine="inline")
    assert result.summary["gates"] == {"probes": "Scripted", "loops": "none"}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--since", "²"), "Write it like"),
        (("--interval", 30000000), "at most"),
        (("--set", "corridor.links=a.csv"), "scenario"),
    ],
)
def test_estimate_refuses_what_it_cannot_honour(tmp_path, flags, message):
    loops = support.ROOT / "tests" / "experiments" / "format1-work" / "loops.csv"
    assert message in support.roadfuse("estimate", "--loops", loops, *flags, "--out", tmp_path, code=2)

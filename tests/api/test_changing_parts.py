"""Users' parts that change as a run goes on, or that cannot be copied."""

import ctypes
from collections import defaultdict
from unittest import mock

import numpy as np
import pytest

import roadfuse
from benchmarks.lorenz import example
from roadfuse.experiments.runner.journal import Journal
from roadfuse.fusion.filter.part_copies import GateCopy
from tests import support
from tests.support import SHORT, assert_same_results, flags

FAULTS = [roadfuse.Broad(50)]


class Tightening(roadfuse.Fisher):
    def decide(self, means, reports):
        self.alpha *= 1.3
        return super().decide(means, reports)


class Remembering(Tightening):
    def memory(self):
        return {"alpha": np.array([self.alpha])}

    def recall(self, memory):
        self.alpha = memory["alpha"][0]


@pytest.mark.parametrize("gate", ["Tightening", "Remembering"])
def test_a_run_with_a_gate_that_learns_resumes_to_the_results_of_a_whole_one(gate, tmp_path):
    run = "run", "--engine", "inline", *flags(SHORT), "--gate", f"{__name__}:{gate}", "--checkpoint-every", 4
    real = Journal.checkpoint

    def interrupting(*arguments):
        real(*arguments)
        raise KeyboardInterrupt

    with mock.patch.object(Journal, "checkpoint", interrupting):
        support.roadfuse(*run, "--out", tmp_path / "stopped", code=130)
    printed = support.roadfuse(*run, "--out", tmp_path / "stopped", "--resume")
    support.roadfuse(*run, "--out", tmp_path / "whole")
    assert_same_results(tmp_path / "stopped", tmp_path / "whole")
    assert ("Tightening.alpha" in printed) == (gate == "Tightening") != ("Going on from update 4" in printed)


def test_a_live_filter_warns_of_what_a_state_lacks_and_forgets_what_was_learned_after_it(tmp_path, caplog):
    scenario = roadfuse.load_scenario(None, {"filter.particles": 64, "probes.gate": Tightening(0.5)})
    reports = {"probe": roadfuse.Reports("a", 3, np.linspace(10, 40, 50))}
    with roadfuse.Filter.for_scenario(scenario, engine="inline") as live:
        live.save(tmp_path / "before")
        first = live.step(reports).verdicts["probe"].accepted
        live.load(tmp_path / "before")
        assert live.step(reports).verdicts["probe"].accepted.tolist() == first.tolist() and not caplog.text
        live.save(tmp_path / "after")
        live.load(tmp_path / "after")
    assert caplog.text.count("Tightening.alpha") == 2 and "results will differ" in caplog.text


class Slotted:
    __slots__ = ("seen",)


@pytest.mark.parametrize(
    ("gate", "learn"),
    [
        (type("OnItsClass", (), {"seen": []})(), lambda gate: gate.seen.append(1)),
        (Slotted(), lambda gate: setattr(gate, "seen", 1)),
        (type("Nested", (), {"seen": defaultdict(lambda: np.zeros(2))})(), lambda gate: gate.seen["a"].fill(1)),
        (type("Drawing", (), {"seen": np.random.default_rng(0)})(), lambda gate: gate.seen.random()),
        (type("BeyondItsMemory", (roadfuse.Soft,), {})(FAULTS), lambda gate: setattr(gate, "seen", 1)),
    ],
)
def test_learning_is_noticed_wherever_a_gate_keeps_it(gate, learn):
    own = GateCopy(gate)
    assert own.unsaved() == []
    learn(own.gate)
    assert own.unsaved() == ["seen"]


@pytest.mark.parametrize("base", [roadfuse.Soft, roadfuse.Trust])
def test_a_plain_subclass_of_a_gate_with_a_memory_is_saved_whole(base, tmp_path, caplog):
    keys = SHORT | {"probes.mode": "trips", "filter.gate": type("Mine", (base,), {})(FAULTS)}
    day = roadfuse.simulate(scenario := roadfuse.load_scenario(None, keys))
    with roadfuse.Filter.for_scenario(scenario, engine="inline") as live:
        for update in range(6):
            judged = live.step(day[update]).verdicts
            live.save(tmp_path / "state")
    assert len(judged["probe"].accepted) and not caplog.text


def test_dynamics_whose_layout_has_changed_are_refused():
    system = example()["system"]
    with roadfuse.Filter(system.dynamics, system.groups, particles=64, engine="inline") as live:
        system.dynamics.sites += 1
        with pytest.raises(roadfuse.InputError, match="Make a new filter"):
            live.step()


def test_a_part_that_holds_a_pointer_is_refused_in_words():
    gate = roadfuse.Fisher()
    gate.handle = ctypes.pointer(ctypes.c_int(7))
    with pytest.raises(roadfuse.InputError, match="cannot be copied"):
        roadfuse.simulate(roadfuse.load_scenario(None, {"filter.gate": gate}))
    with pytest.raises(roadfuse.InputError, match="cannot be copied"):
        groups = {"probe": roadfuse.SensorGroup("speed_m_s", roadfuse.Gaussian(1), gate)}
        roadfuse.Filter.for_scenario(roadfuse.load_scenario(), groups=groups, engine="inline")

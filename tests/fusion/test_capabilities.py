"""What a subclass of one of roadfuse's own parts keeps, and what it has to declare again."""

from dataclasses import replace

import numpy as np
import pytest

import roadfuse as rf
from benchmarks.grid import grid
from roadfuse.experiments.scenario.filters import simulation_setup
from roadfuse.experiments.scenario.settings import Settings
from roadfuse.fusion.capabilities import is_thread_safe, settings_of
from roadfuse.fusion.parallel.engine import InlineEngine
from roadfuse.fusion.traffic.model import DENSITY, SPEED, TrafficModel

KEYS = {"time.interval_s": 30, "time.start_s": 0, "filter.particles": 64}


@pytest.fixture(scope="module")
def network():
    return simulation_setup(rf.Scenario(Settings(), grid(2, 180)).changed(KEYS))


def with_model(setup, kind):
    model = setup.dynamics
    return replace(setup, dynamics=kind(model.corridor, model.noise, model.step_s, model.start_s))


def densities(setup):
    return InlineEngine(setup).run([{}, {"probe": rf.Reports("a", 3, 25.0)}])[-1].mean[DENSITY]


def test_a_subclass_that_overrides_nothing_is_cut_into_the_same_zones(network):
    class Mine(TrafficModel):
        pass

    mine = with_model(network, Mine)
    assert mine.zones == network.zones == 2 and mine.thread_safe
    assert densities(mine).tobytes() == densities(network).tobytes()


class Emptying:
    """It names a link by its number in the whole network, which is not its number in a zone."""

    def advance(self, state, steps, noise):
        super().advance(state, steps, noise)
        state[:, 0] = 0


@pytest.mark.parametrize("bases", [(Emptying, TrafficModel), (type("Parent", (Emptying, TrafficModel), {}),)])
def test_a_subclass_with_its_own_dynamics_is_cut_only_if_it_says_so_itself(network, bases):
    mine = with_model(network, type("Mine", bases, {}))
    assert mine.zones == 1 and not mine.thread_safe
    assert densities(mine)[0] == 0 < densities(network)[0]
    assert with_model(network, type("Mine", bases, {"divisible": True})).zones == 2


def test_a_subclass_that_loses_its_zones_is_told_so(network, caplog):
    class Mine(TrafficModel):
        def __init__(self, *arguments):
            super().__init__(*arguments)

    for dynamics, told in ((network.dynamics, False), (with_model(network, Mine).dynamics, True)):
        rf.Filter(dynamics, {}, particles=64, block_sites=10, engine="inline").close()
        assert ("Mine overrides a method" in caplog.text) == told


def test_a_subclass_s_own_observe_is_used_for_a_report_within_an_update():
    class Slow(TrafficModel):
        def observe(self, state, step):
            outputs = super().observe(state, step)
            outputs[:, self.quantities.index(SPEED)] = 7
            return outputs

    setup, reports = simulation_setup(rf.load_scenario(None, KEYS)), {"probe": rf.Reports("a", 3, 7.0, 15)}
    mine, usual = (InlineEngine(each).run([reports])[0].verdicts["probe"] for each in (with_model(setup, Slow), setup))
    assert mine.statistic[0] == 1 and not usual.accepted[0]


def test_a_gate_is_thread_safe_only_if_its_fault_models_are():
    class Mine(rf.Broad):
        def log_density(self, values, predicted):
            return np.zeros_like(values)

    for gate in (rf.Soft, rf.Trust, rf.NeymanPearson):
        assert is_thread_safe(gate([rf.Broad(50)])) and not is_thread_safe(gate([rf.Broad(50), Mine(50)]))


def test_a_saved_state_knows_a_subclass_by_its_name_as_releases_did():
    assert settings_of(type("Mine", (rf.Fisher,), {})(0.1)) == "Mine"
    assert settings_of(rf.Soft([rf.Broad(50)])) == {"faults": [{"high": 50, "share": 1}]}

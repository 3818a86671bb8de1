import pickle
import threading
import time

import numpy as np
import pytest

import roadfuse
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.fusion.filter import pooling, shard
from roadfuse.fusion.parallel.engine import InlineEngine
from roadfuse.fusion.parallel.worker import Worker
from tests.sensors.worlds.small_worlds import TwoLanes, lane_drop
from tests.support import SHORT, assert_same

TRUST = {"probes.mode": "trips", "filter.gate": "trust", "incidents": [{"link": 20, "start_s": 26000, "end_s": 27500}]}


def run(keys, **options):
    day = roadfuse.simulate(roadfuse.load_scenario(None, SHORT | {"filter.clean_floor": False} | keys))
    return roadfuse.assimilate(day, engine="inline", **options)


@pytest.mark.parametrize(
    "keys", [{}, {"filter.kind": "bootstrap", "filter.gate": "np"}, {"filter.gate": "soft"}, TRUST]
)
@pytest.mark.parametrize("particles", [130, 1111])
def test_any_number_of_shards_gives_the_same_bits(keys, particles):
    one, *others = (run(keys | {"filter.particles": particles}, shards=shards) for shards in (1, 2, 7))
    for other in others:
        assert other.summary["bytes_moved"] > 0
        assert_same(one.estimate, other.estimate)
        assert_same(one.decisions, other.decisions)


@pytest.mark.parametrize("keys", [{"filter.kind": "bootstrap"}, TRUST])
def test_any_number_of_threads_gives_the_same_bits(keys):
    job = simulation_job(roadfuse.load_scenario(None, SHORT | keys | {"filter.particles": 2500}))
    batches = [job.feed.source.emit(update).reports for update in range(12)]
    one, *others = (InlineEngine(job.setup, *shape).run(batches)[-1] for shape in ((1, 1), (1, 3), (2, 4)))
    assert one.effective_size.min() < 2000
    for other in others:
        assert np.array_equal(one.quantiles["density_veh_km"], other.quantiles["density_veh_km"])


def test_what_a_coordinator_sends_gets_and_saves_does_not_grow_with_the_particles(monkeypatch):
    real, sizes = Worker.on_branch, []

    def measured(self, *arguments):
        answer = real(self, *arguments)
        if not self.shards[0].tiles.start:  # the root, which only the coordinator calls
            sizes[-1] += len(pickle.dumps((arguments, answer)))
        return answer

    monkeypatch.setattr(Worker, "on_branch", measured)
    for particles in (128, 2048):
        sizes.append(0)
        job = simulation_job(roadfuse.load_scenario(None, SHORT | TRUST | {"filter.particles": particles}))
        engine = InlineEngine(job.setup, 2)
        moved = sum(each.bytes_moved for each in engine.run([job.feed.emit(at).reports for at in range(8)]))
        sizes[-1] += len(pickle.dumps(engine._regions[0].memory()))
    assert moved > 0 and sizes[1] < 1.05 * sizes[0]


def test_a_crowd_in_pools_gets_the_verdicts_and_the_estimate_that_it_gets_one_by_one(monkeypatch):
    keys = TRUST | {"probes.devices": 3000, "time.duration_s": 600}
    alone = run(keys)
    monkeypatch.setattr(pooling, "CROWD", 1)
    pooled, sharded = run(keys), run(keys, shards=2)
    assert_same(pooled.decisions, sharded.decisions)
    assert not np.array_equal(alone.decisions["statistic"], pooled.decisions["statistic"])
    assert np.mean(np.equal(alone.decisions["accepted"], pooled.decisions["accepted"])) > 0.99
    assert pooled.summary["mape_pct"] == pytest.approx(alone.summary["mape_pct"], rel=0.1)


def test_predictions_that_are_made_again_equal_those_that_are_kept(monkeypatch):
    keys = TRUST | {"probes.devices": 1500, "time.duration_s": 600}
    kept = run(keys)
    monkeypatch.setattr(shard, "KEPT_BYTES", 0)
    again = run(keys)
    assert_same(kept.estimate, again.estimate)
    assert_same(kept.decisions, again.decisions)


def test_another_seed_gives_another_estimate():
    assert not np.array_equal(*(run({"filter.seed": seed}).estimate["density_veh_km"] for seed in (0, 1)))


@pytest.mark.parametrize("safe", [False, True])
def test_a_user_s_model_is_shared_between_threads_only_if_it_says_so(safe):
    seen = set()

    class Mine:
        thread_safe = safe

        def log_density(self, values, predicted):
            seen.add(threading.get_ident())
            time.sleep(0.02)
            return -np.abs(values - predicted)

    groups = {"probe": roadfuse.SensorGroup("speed_m_s", Mine(), roadfuse.AcceptAll())}
    setup = simulation_job(roadfuse.load_scenario(None, {"filter.particles": 8192}), groups=groups).setup
    InlineEngine(setup, cores=2).run([{"probe": roadfuse.Reports("a", 3, 20.0)}])
    assert len(seen) == 1 + safe


def test_what_is_learned_in_another_world_is_the_same_on_any_shards_and_from_a_saved_state(tmp_path):
    keys = {"world.model": TwoLanes(), "filter.gate": "predictive", "filter.particles": 192}
    day = roadfuse.simulate(scenario := lane_drop(tmp_path, keys))

    def told(updates):
        numbers = ([each.log_evidence, *each.quantiles["density_veh_km"].ravel()] for each in updates)
        return list(numbers), [each.verdicts["probe"].statistic.tolist() for each in updates]

    with roadfuse.Filter.for_scenario(scenario, engine="inline", shards=1) as live:
        for update in range(9):
            live.step(day[update])
        live.save(tmp_path / "state")
        expected = [live.step(day[update]) for update in range(9, 15)]
    with roadfuse.Filter.for_scenario(scenario, engine="inline", shards=3) as live:
        live.load(tmp_path / "state")
        assert told([live.step(day[update]) for update in range(9, 15)]) == told(expected)
    assert np.mean(np.concatenate([each.verdicts["probe"].accepted for each in expected])) > 0.97

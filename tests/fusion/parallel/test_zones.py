from dataclasses import replace

import numpy as np
import pytest

import roadfuse as rf
from benchmarks.grid import LINK_M, grid
from roadfuse.experiments.jobs.recorded.derive import for_recorded_data
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.runner.hosts import InlineHost
from roadfuse.experiments.runner.stepping import Runner
from roadfuse.experiments.scenario.filters import live_setup, recorded_group, simulation_setup
from roadfuse.experiments.scenario.settings import Settings
from roadfuse.experiments.storage import checksummed
from roadfuse.experiments.storage.shard_files import ShardFiles
from roadfuse.fusion.filter import partition
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.parallel.engine import InlineEngine
from roadfuse.fusion.traffic.model import DENSITY, SPEED

ROAD = grid(2, 90)
KEYS = {"time.interval_s": 30, "time.start_s": 0, "time.duration_s": 1200, "loops.count": 150, "filter.particles": 150}
TRIPS = {"probes.mode": "trips", "probes.penetration": 0.03, "filter.gate": "trust"}


def simulated(keys):
    job = simulation_job(rf.Scenario(Settings(), ROAD).changed(KEYS | keys))
    return job, [job.feed.emit(update) for update in range(job.feed.updates)]


def cut(setup, zones=4):
    setup = replace(setup, zone_sites=-(-ROAD.corridor.links // zones))
    assert setup.zones == zones
    return setup


def numbers(updates):
    """All that an update tells."""
    found = []
    for each in updates:
        found += [*each.mean.values(), *each.quantiles.values(), each.effective_size, each.contested]
        for verdict in each.verdicts.values():
            found += [verdict.statistic, verdict.accepted, np.array(verdict.causes)[verdict.cause][~verdict.accepted]]
    return [each.tobytes() if each.dtype.kind != "U" else each.tolist() for each in found]


@pytest.fixture(scope="module")
def real():
    """A real road's filter, with its correction and its guard; and a run's reports, with five-minute means."""
    _, emissions = simulated(TRIPS)
    sites, truth = np.arange(3, 1080, 4), np.array([each.truth for each in emissions])
    scenario = for_recorded_data(ROAD, {"filter.particles": 150, "probes.spread_m_s": 2})
    group = replace(recorded_group(scenario, "loop_speed", []), averaged_sites=tuple(sites), window_s=120)
    batches = [{"probe": each.reports["probe"]} if at % 8 < 4 else {} for at, each in enumerate(emissions)]
    for at in range(3, len(batches), 4):
        speed = truth[at - 3 : at + 1, 2, sites].mean(axis=0)
        batches[at]["loop_speed"] = rf.Reports(sites, sites, speed, 30 * at + 30, 30 * at - 90)
    return live_setup(scenario, {"loop_speed": group}), batches, truth


@pytest.fixture
def any_overlap(monkeypatch):
    monkeypatch.setattr(partition, "_MOST_OVERLAP", 2)


def test_zones_are_even_and_a_road_or_a_small_network_is_not_cut():
    setup = simulation_setup(rf.Scenario(Settings(), grid(4, 120)).changed(KEYS))
    assert setup.zones == 4 and np.ptp(np.bincount(setup.site_zones)) < 0.1 * setup.dynamics.sites
    assert simulation_setup(rf.Scenario(Settings(), ROAD).changed(KEYS)).zones == 1
    assert replace(simulation_setup(rf.load_scenario()), zone_sites=10).zones == 1


@pytest.mark.parametrize("shorter", [0, 3])
def test_with_a_plain_model_and_gate_zones_give_the_bits_of_the_uncut_network(shorter, any_overlap, monkeypatch):
    """Unless they overlap by too little."""
    job, emissions = simulated({"probes.penetration": 0.01})
    batches = [each.reports if at % 3 == 2 else {} for at, each in enumerate(emissions)]
    batches[2] = {"probe": rf.Reports(["far", "near", "odd"], [5000, 500, 600], [20, 20, np.nan])}
    monkeypatch.setattr(Setup, "held_hops", property(lambda self: self.heard_hops + self.steps + 1 - shorter))
    whole, zoned = (InlineEngine(each).run(batches) for each in (job.setup, cut(job.setup)))
    assert min(each.effective_size.min() for each in whole) < 75
    assert (numbers(whole) == numbers(zoned)) == (not shorter)


def test_zones_give_the_particles_and_nearly_the_log_evidence_of_the_uncut_network(any_overlap):
    job, emissions = simulated({"probes.penetration": 0.01, "time.duration_s": 180})
    whole, zoned = InlineEngine(job.setup), InlineEngine(cut(job.setup), 2)
    ours, theirs = (sum(u.log_evidence for u in each.run([e.reports for e in emissions])) for each in (whole, zoned))
    assert ours == pytest.approx(theirs, rel=0.02)
    assert np.array_equal(whole.particles().values[DENSITY], zoned.particles().values[DENSITY])
    assert np.array_equal(whole.particles().weights, zoned.particles().weights)


def test_any_regions_shards_and_threads_give_the_same_bits_also_from_a_checkpoint(real, tmp_path):
    setup, batches = cut(real[0], 2), real[1][:12]
    expected = InlineEngine(setup, 1, 1).run(batches)
    for shards, cores, later, files in (
        (1, 3, 2, None),
        (2, 2, 6, ShardFiles.under(str(tmp_path), tmp_path)),
        (5, 1, 1, None),
    ):
        first, second = Runner(setup, InlineHost(cores), shards), Runner(setup, InlineHost(), later)
        updates = first.step(batches[:1]) + first.step(batches[1:4])
        first.save(path := tmp_path / "saved", {}, files)
        second.load(path, checksummed.verify(path), files)
        updates += second.step(batches[4:])
        assert numbers(updates) == numbers(expected)
        assert [each.log_evidence for each in updates] == [each.log_evidence for each in expected]
    assert first.shards == 4


def test_a_real_road_s_estimate_is_as_good_near_a_cut_as_with_none(real):
    setup, batches, truth = real
    zones = cut(setup, 2).site_zones
    near = np.convolve(np.diff(zones, prepend=zones[0]) != 0, np.ones(13), "same")[:1080] > 0
    whole, zoned, blind = (
        np.abs([each.quantiles[SPEED][2] for each in InlineEngine(own).run(fed)] - truth[:, 2])[8:, :1080][
            :, near
        ].mean()
        for own, fed in ((setup, batches), (cut(setup, 2), batches), (setup, [{}] * len(batches)))
    )
    assert zoned < 1.05 * whole < blind


def test_an_attack_on_a_cut_is_contested_as_anywhere_else(real):
    whole = replace(real[0], particles=64)
    zones = cut(whole, 2).site_zones[:1080].reshape(4, -1)
    road, link = min(np.argwhere(np.diff(zones)).tolist(), key=lambda each: each[1])
    attack = {"road": ROAD.corridor.network.names[road], "from_m": LINK_M * (link - 3), "to_m": LINK_M * (link + 4)}
    attack |= {"kind": "ghost_jam", "start_s": 1200, "end_s": 1800, "ratio": 10}
    keys = {"probes.penetration": 0.1, "probes.fault_rate": 0, "time.duration_s": 1800, "attacks": [attack]}
    emissions, attacked, found = simulated(TRIPS | keys)[1], 270 * road + link + np.arange(-2, 3), []
    for setup in (whole, cut(whole, 2), replace(cut(whole, 2), guard=None)):
        updates = InlineEngine(setup).run([each.reports for each in emissions])
        errors = [u.quantiles[SPEED][2] - each.truth[2] for u, each in zip(updates, emissions, strict=True)]
        found.append((np.abs(errors)[-10:, attacked].mean(), np.mean([u.contested[attacked] for u in updates[-10:]])))
    (uncut_m_s, uncut_share), (zoned_m_s, zoned_share), (unguarded_m_s, _) = found
    assert zoned_m_s < uncut_m_s + 0.5 < unguarded_m_s and zoned_share >= uncut_share > 0.9


@pytest.mark.parametrize("shards", [1, 4, 8])
def test_an_error_in_one_zone_stops_the_others_and_a_saved_state_can_be_taken_up(shards, any_overlap):
    class Picky:
        thread_safe = True

        def log_density(self, values, predicted):
            if (values < 0).any():
                raise KeyError("mine")
            return -np.abs(values - predicted)

    setup = cut(
        replace(
            simulated({"time.duration_s": 30})[0].setup,
            groups={"own": rf.SensorGroup(DENSITY, Picky(), rf.AcceptAll())},
        )
    )
    engine, good = InlineEngine(setup, shards, 2), {"own": rf.Reports("a", 5, 20.0)}
    memory, pieces = engine.snapshot()
    saved = [each._replace(state=each.state.copy(), log_weights=each.log_weights.copy()) for each in pieces]
    with pytest.raises(rf.InputError, match="mean over a window"):
        engine.run([{"own": rf.Reports("a", 5, 20.0, 30, 0)}])
    expected = numbers(engine.run([good, {}, good]))
    with pytest.raises(KeyError, match="mine"):
        engine.run([good, {"own": rf.Reports("a", 5, -1.0)}, good, good])
    engine.restore(memory, saved)
    assert numbers(engine.run([good, {}, good])) == expected

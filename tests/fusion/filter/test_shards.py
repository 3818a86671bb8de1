import numpy as np
import pytest

import roadfuse
from roadfuse.fusion.filter import shard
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
    one, *others = (run(keys | {"filter.particles": particles}, shards=shards) for shards in (1, 2, 3))
    for other in others:
        assert other.summary["bytes_moved"] > 0
        assert_same(one.estimate, other.estimate)
        assert_same(one.decisions, other.decisions)


def test_predictions_that_are_made_again_equal_those_that_are_kept(monkeypatch):
    keys = TRUST | {"probes.devices": 1500, "time.duration_s": 600}
    kept = run(keys)
    monkeypatch.setattr(shard, "KEPT_BYTES", 0)
    again = run(keys)
    assert_same(kept.estimate, again.estimate)
    assert_same(kept.decisions, again.decisions)


def test_another_seed_gives_another_estimate():
    assert not np.array_equal(*(run({"filter.seed": seed}).estimate["density_veh_km"] for seed in (0, 1)))

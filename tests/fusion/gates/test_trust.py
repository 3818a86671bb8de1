import numpy as np
import pytest

import roadfuse
from roadfuse.fusion.gates.incident_detection import shared_error
from roadfuse.fusion.gates.reputation import TIME, RecordTable
from tests.fusion.linear import Walk, walk_filter

FAULTS = [roadfuse.Broad(50)]


class Steady(Walk):
    """Near 20, and seen every 30 s."""

    step_s = 30.0

    def start(self, state, noise):
        state[:, :1] = 20 + self.prior * noise.normal(1, 0)


def trust_in_one_device(values, positions=None):
    with walk_filter(Steady(1, 0, 0), roadfuse.Trust(FAULTS), sd=2, particles=64) as live:
        places = np.full(len(values), np.nan) if positions is None else positions
        steps = (
            live.step({"meter": roadfuse.Reports("a", 0, v, position_m=p)}) for v, p in zip(values, places, strict=True)
        )
        return [update.verdicts["meter"] for update in steps]


def test_a_device_that_turns_bad_is_caught_and_a_repaired_one_comes_back():
    random = np.random.default_rng(0)
    values = np.concatenate([random.normal(20, 2, 100), random.uniform(30, 50, 20), random.normal(20, 2, 20)])
    trust = np.array([verdict.trust[0] for verdict in trust_in_one_device(values)])
    assert trust[99] > 0.99 and trust[103] < 0.5 and trust[119] < 0.01 and trust[-1] > 0.99


@pytest.mark.parametrize(("true_speed", "cause"), [(20, None), (5, "contradicts its track"), (-20, "wrong direction")])
def test_a_plausible_speed_is_checked_against_the_positions(true_speed, cause):
    last = trust_in_one_device(np.random.default_rng(1).normal(20, 1, 8), 30.0 * true_speed * np.arange(8))[-1]
    assert (None if last.accepted[0] else last.causes[last.cause[0]]) == cause


@pytest.mark.parametrize("liars", [["one"] * 500, [f"new {i}" for i in range(500)]])
def test_numbers_alone_do_not_outvote_proven_devices(liars):
    honest = [f"honest {i}" for i in range(12)]
    with walk_filter(Steady(1, 2, 0), roadfuse.Trust(FAULTS), sd=2, particles=4096) as live:
        for _ in range(6):
            live.step({"meter": roadfuse.Reports(honest, 0, np.full(12, 20.0))})
        update = live.step({"meter": roadfuse.Reports(honest + liars, 0, [20.0] * 12 + [24.0] * 500)})
    assert update.mean["x"][0] < 21.5  # without the limit on votes, the 500 would take it to 23.9


def test_the_table_of_records_is_bounded_and_drops_the_stalest():
    table = RecordTable(1, capacity=100)
    for moment in range(30):
        keys = np.arange(40 * moment, 40 * moment + 40, dtype=np.uint64)
        records = table.look_up(keys)
        records[:, TIME] = moment
        table.enter(keys, records, -np.inf)
    assert len(table.keys) == 100 and table.records[:, TIME].min() == 27


def test_a_loop_is_excused_only_where_its_neighbours_share_its_error():
    sites, expected = np.arange(7), np.full(7, 50.0)
    values = np.array([100.0, 95, 105, 50, 50, 100, 50])
    assert shared_error(sites, values, expected).tolist() == [True, True, True, False, False, False, False]

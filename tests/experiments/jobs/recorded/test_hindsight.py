"""Hindsight on a network that is large enough to be cut into zones, and long enough to be made in several parts."""

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

import roadfuse as rf
from benchmarks.grid import grid
from tests.support import assert_same, finish, roadfuse, start, summary, table

SLOW_FROM_S = 900  # just as the second part begins


def command(folder, *more):
    return "estimate", folder / "network", "--loops", folder / "loops.csv", "--particles", 64, "--interval", 60, *more


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Every station's speed drops from 27 to 12 m/s at one moment. They report every five minutes."""
    folder, random = tmp_path_factory.mktemp("hindsight"), np.random.default_rng(0)
    rf.Scenario(rf.load_scenario().settings, grid(2, 180)).changed({"recorded": True}).save(folder / "network")
    start_s, road, km = map(np.ravel, np.meshgrid(range(0, 2100, 300), ["E0", "E1", "N0", "N1"], range(1, 108, 2)))
    loops = {"station": np.char.add(road, np.char.mod("-%d", km)), "road": road, "position_m": 1000.0 * km}
    loops |= {"start_s": start_s, "end_s": start_s + 300}
    loops["speed_m_s"] = random.normal(np.where(start_s < SLOW_FROM_S, 27, 12), 0.5)
    csv.write_csv(pa.table(loops), folder / "loops.csv")
    roadfuse(*command(folder, "--engine", "inline", "--shards", 1, "--out", folder / "one"))
    return folder


def test_hindsight_sees_the_readings_that_come_after_the_end_of_its_part(folder):
    def speed_at(name, time_s):
        rows = table(folder / "one", name)
        return np.median(rows["speed_m_s"].to_numpy()[rows["time_s"].to_numpy() == time_s])

    for time_s in (SLOW_FROM_S, SLOW_FROM_S + 180):
        assert speed_at("hindsight", time_s) < speed_at("estimate", time_s) - 2


@pytest.mark.parametrize("engine", ["inline", pytest.param("ray", marks=pytest.mark.slow)])
def test_two_shards_give_the_bits_of_one(folder, engine):
    finish(start(*command(folder, "--engine", engine, "--shards", 2, "--out", folder / engine), draw=False))
    assert summary(folder / engine)["shards"] == 2  # one tile of particles, so each shard has a zone
    for name in ("estimate", "hindsight", "travel_time"):
        assert_same(table(folder / engine, name), table(folder / "one", name))

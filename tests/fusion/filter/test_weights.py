import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

from roadfuse.fusion.filter import weights
from roadfuse.fusion.filter.layout import Setup
from roadfuse.fusion.filter.resampling import Resampler
from roadfuse.fusion.filter.thread_pool import ThreadPool
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.parallel import tree


def totals_of(logs):
    weights.tile_totals(logs, totals := np.empty((*logs.shape[:2], 3), np.int64))
    return totals


@pytest.mark.parametrize("spread", [0, 3, 40, 1e6])
def test_the_tiles_totals_normalise_as_plain_weights_do_however_they_are_grouped(spread):
    random = np.random.default_rng(0)
    logs = random.normal(0, 2, (9, 1, TILE)) + random.normal(-500, spread, (9, 1, 1))
    totals, plain = totals_of(logs), softmax(logs)
    whole = weights.added(totals)
    assert weights.normalise(whole).effective_size == pytest.approx(1 / np.square(plain).sum(), rel=1e-5)
    edges = weights.cumulative(whole, totals[:0], totals)
    assert edges[:, 0] == pytest.approx([0, *plain.sum(axis=2).cumsum()], abs=1e-6) and edges[-1] == 1
    for a, b in itertools.combinations(range(10), 2):
        before = weights.added(totals[:a])
        assert np.array_equal(weights.added(weights.added(before, totals[a:b]), weights.added(totals[b:])), whole)
        assert np.array_equal(weights.cumulative(whole, before, totals[a:b]), edges[a : b + 1])


def test_likelihoods_are_added_with_their_floors_and_powers_and_fade_with_distance():
    random = np.random.default_rng(0)
    log_p0, logs = random.normal(-3, 2, (2, 2, TILE)).astype(np.float32), np.zeros((2, 3, TILE))
    floor, power, sites = np.array([0.05, 1e-30]), np.array([0.5, 2.0]), np.array([0, 2])
    taper = np.array([0, 2, 2, 4]), np.array([0, 1, 1, 2]), np.array([1, 0.25, 0.25, 1])
    weights.add_likelihoods(logs, log_p0, np.log(floor).astype(np.float32), power, sites, *taper)
    terms = power[:, None] * np.log(np.exp(log_p0) + floor[:, None])
    assert logs == pytest.approx(np.einsum("br,trp->tbp", [[1, 0], [0.25, 0.25], [0, 1]], terms), abs=1e-4)


class Still:
    quantities, sites, row_sites, step_s = ("x",), 1, np.zeros(3, int), 1.0
    start = advance = observe = None


@given(st.integers(0, 10**6), st.integers(1, 400), st.integers(1, 2))
def test_resampling_is_systematic_and_survivors_stay(seed, particles, threads):
    random, setup = np.random.default_rng(seed), Setup(Still(), {}, particles, 1.0)
    shares = np.zeros(setup.tiles * TILE, np.float32)
    shares[:particles] = random.dirichlet(np.full(particles, 0.3))
    running, offset = np.append(0, shares.astype(float).cumsum()) / shares.sum(dtype=float), random.random()
    running[particles:] = 1
    state = np.arange(len(shares), dtype=np.float32).reshape(-1, 1, TILE).repeat(3, axis=1)
    resampler = Resampler(setup, range(setup.tiles), ThreadPool(threads))
    resampler.resample(state, shares.reshape(-1, 1, TILE), np.array([0]), running[::TILE, None], offset)
    counts, expected = (
        np.diff(np.floor(running[: particles + 1] * particles + offset)).astype(int),
        np.arange(particles),
    )
    expected[counts == 0] = np.repeat(np.arange(particles), np.maximum(counts - 1, 0))
    assert (state.swapaxes(0, 1).reshape(3, -1)[:, :particles] == expected).all()


def test_rounding_gives_no_offspring_to_a_particle_with_no_weight():
    shares, state = np.zeros((1, 1, TILE), np.float32), np.tile(np.arange(TILE, dtype=np.float32), (1, 3, 1))
    shares[..., :2] = 0.4999
    resampler = Resampler(Setup(Still(), {}, TILE, 1.0), range(1), ThreadPool(1))
    resampler.resample(state, shares, np.array([0]), np.array([[0.0], [1.0]]), 0.0)
    assert set(state.ravel()) == {0, 1}


@pytest.mark.parametrize("shards", [1, 2, 3, 8, 100])
def test_the_tree_is_shallow_and_holds_the_shards_in_order(shards):
    below = tree.children(shards)

    def walk(shard, depth):
        return [(shard, depth), *(each for child in below[shard] for each in walk(child, depth + 1))]

    order, depths = zip(*walk(0, 0), strict=True)
    assert list(order) == list(range(shards)) and max(depths) == int(np.log2(shards)) and max(map(len, below)) <= 2

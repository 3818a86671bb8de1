"""The spread between drivers and the filter's own error, on made-up fixes whose distributions are known."""

import numpy as np
import pytest
from scipy import stats

import roadfuse
from roadfuse.fusion.gates.model_error import LearnedSpeeds
from roadfuse.fusion.gates.speed_grid import SPEEDS, STEP_M_S
from roadfuse.fusion.gates.spread import DriverSpread
from roadfuse.fusion.numerics import histograms
from roadfuse.fusion.numerics.simd import TILE

LINKS = np.arange(40)
QUEUED = LINKS < 12
LINK_SPEED, TRUE_SD = np.where(QUEUED, 6.0, 28.0), np.where(QUEUED, 4.5, 2.0)
FIRST_GUESS = roadfuse.Gaussian(3.2)


def spread():
    return DriverSpread(200.0 * LINKS + 100, FIRST_GUESS.spread)


def paper(random, values):
    return np.where(random.random(len(values)) < 1 / 3, 0, random.normal(30, 10, len(values)))


def fixes(random, update, fault=None, link_speed=LINK_SPEED):
    """Gamma-distributed, which the learner does not assume. With a `fault`, it spoils 30% of them."""
    link = np.repeat(LINKS, random.poisson(1.5, len(LINKS)))
    values = random.gamma((link_speed[link] / TRUE_SD[link]) ** 2, TRUE_SD[link] ** 2 / link_speed[link])
    if fault:
        values = np.where(random.random(len(link)) < 0.3, fault(random, values), values)
    return roadfuse.Reports(np.arange(len(link)), link, values, 30.0 * update + 30)


def learned(fault=None):
    drivers, random = spread(), np.random.default_rng(0)
    for update in range(150):
        drivers.learn_from(drivers.meetings(fixes(random, update, fault)))
    return drivers


def central_interval(drivers, link_speeds, share):
    """`[2, link speeds]`: the ends of the interval that holds this share of the healthy reports."""
    edges = np.append(SPEEDS, SPEEDS[-1] + STEP_M_S) - STEP_M_S / 2
    below = np.pad(drivers.healthy.cumsum(axis=1), ((0, 0), (1, 0)))
    ends = np.array([np.interp([(1 - share) / 2, (1 + share) / 2], row, edges) for row in below])
    return np.array([np.interp(link_speeds, SPEEDS, end) for end in ends.T])


def test_the_spread_is_wide_and_skewed_in_a_queue_and_narrow_in_free_flow():
    drivers, speeds = learned(), np.array([6.0, 28.0])
    assert drivers.sd(speeds) == pytest.approx([4.5, 2.0], rel=0.12)
    assert spread().sd(speeds) != pytest.approx([4.5, 2.0], rel=0.25)
    true = stats.gamma((speeds / [4.5, 2.0]) ** 2, scale=np.square([4.5, 2.0]) / speeds)
    assert central_interval(drivers, speeds, 0.9) == pytest.approx(np.array(true.interval(0.9)), abs=STEP_M_S)
    assert drivers.fault_rate < 0.02


@pytest.mark.parametrize(
    "fault", [paper, lambda random, values: 3.6 * values, lambda random, values: random.uniform(0, 50, len(values))]
)
def test_faults_raise_the_share_of_faults_and_not_the_spread(fault):
    drivers, speeds = learned(fault), np.array([6.0, 28.0])
    assert (drivers.sd(speeds) < 1.15 * np.array([4.5, 2.0])).all()
    assert drivers.fault_rate == pytest.approx(0.3, abs=0.07)
    spoiled = fixes(np.random.default_rng(1), 0, fault)
    assert spoiled.value[~QUEUED[spoiled.site]].std() > 3 * 2.0  # what a plain estimate would have found


def test_a_crowd_at_one_place_hardly_moves_the_spread():
    drivers, random = spread(), np.random.default_rng(0)
    for update in range(100):
        crowd = roadfuse.Reports(np.arange(1000, 1500), 30, random.normal(28, 7, 500), 30.0 * update + 30)
        drivers.learn_from(drivers.meetings(roadfuse.Reports.join([fixes(random, update), crowd])))
    assert drivers.sd(np.array([28.0])) < 2.5


def p_values(model, reports):
    """Against particles that all have each link's usual speed."""
    predicted = np.tile(LINK_SPEED[reports.site, None], (1, 1, TILE))
    below = model.cdf(reports.value[:, None], predicted)[0, :, 0]
    return 2 * np.minimum(below, 1 - below)


def trained(missed_share, fault=None):
    """On that share of the free links, there is a queue that no particle holds. Returns the model, and more fixes."""
    learner, random, later = LearnedSpeeds(spread()), np.random.default_rng(0), []
    bins = np.rint(LINK_SPEED / learner.span[1] * (histograms.BINS - 1)).astype(int)
    for update in range(300):
        link_speed = np.where(random.random(len(LINKS)) < missed_share, random.uniform(4, 20, len(LINKS)), LINK_SPEED)
        model, reports = learner.model(), fixes(random, update, fault, np.where(QUEUED, LINK_SPEED, link_speed))
        learner.learn(np.eye(histograms.BINS)[bins[reports.site[learner.choose(reports)]]])
        later.append(reports)
    return model, roadfuse.Reports.join(later[100:])


def test_p_values_keep_their_level_where_the_particles_miss_queues():
    model, reports = trained(0.08)
    assert np.mean(p_values(model, reports) < 0.01) < 0.02
    assert 0.07 < np.mean(p_values(model, reports) < 0.1) < 0.13
    assert np.mean(p_values(FIRST_GUESS, reports) < 0.01) > 0.05


def test_faults_are_not_taken_for_the_error_of_the_model():
    """A random speed in a queue looks like a queue that is not there, but for the devices that it meets."""
    model, _ = trained(0, paper)
    assert (p_values(model, roadfuse.Reports("a", [0, 30, 30], [30.0, 10.0, 0.0])) < 0.01).all()


def test_the_tables_are_a_density_and_its_distribution():
    model, values = LearnedSpeeds(spread()).model(), np.arange(-2, 63, 0.05)[:, None]
    predicted = np.tile(np.linspace(0, 40, TILE), (1, len(values), 1))
    below = 0.05 * np.exp(model.log_density(values, predicted))[0].cumsum(axis=0)
    assert np.abs(below[-1] - 1).max() < 1e-3
    assert np.abs(below - model.cdf(values, predicted)[0])[values[:, 0] > 2 * STEP_M_S].max() < 0.02
    error = stats.norm.cdf(model.residual(values, predicted)) - model.cdf(values, predicted)
    assert np.abs(error[0, values[:, 0] > 0]).max() < 0.02


def test_a_bias_widens_the_spread_unless_its_devices_are_distrusted():
    found = []
    for told in (True, False):
        learner, random = LearnedSpeeds(spread()), np.random.default_rng(0)
        for update in range(60):
            reports = fixes(random, update)
            biased = random.random(len(reports)) < 0.3
            reports.value += biased * random.choice([-7, 7], len(reports))
            learner.model()
            learner.learn(np.ones((len(learner.choose(reports)), histograms.BINS)), biased if told else None)
        found.append(learner.drivers.sd(np.array([28.0]))[0])
    assert found[0] < 2.4 < found[1]

"""Each rule of the gates alone, on numbers that can be followed by hand."""

import numpy as np
import pytest
from scipy.special import expit, logit

import roadfuse
from roadfuse.fusion.gates import reputation
from roadfuse.fusion.gates.incident_detection import IncidentDetector, flanked, nearby, shared_error
from roadfuse.fusion.gates.single_report import FaultMixture, FaultRate
from tests.fusion.gates.test_tracks import followed


def reports(names, values, time_s=30.0, **more):
    return roadfuse.Reports(names, 0, values, time_s=time_s, **more)


def trust(**options):
    return roadfuse.Trust([roadfuse.Broad(50)], **options)


def track(claimed, moved_m_s, *more, **options):
    """At a steady speed, 30 s apart."""
    return followed(claimed, 30 * moved_m_s * np.arange(len(claimed)), 30, *more, **options)


def test_the_cause_is_the_fault_that_fits_best():
    assert track([20], 20, (0.001, 0.01, 0.02, 0.5))[reputation.CAUSE, 0] == len(reputation.CAUSES) + 2


def test_only_a_long_run_of_one_value_counts_against_a_sensor():
    odds = track([20] * 14, 20, (0.1, 0.02), repeats_count=True)[reputation.AFTER]
    assert odds[5] < reputation.PROVEN and odds[-1] > 0
    gate = trust()  # but not against a device: cruise control holds one speed
    for step in range(14):
        given, means = (
            reports(list("abc"), [20, 21 + step, 5 + step], 30.0 * step),
            np.outer([20, 0, 0.1, 0.02], [1] * 3),
        )
        gate.decide(means, given)
        assert gate.review(means, given).accepted.all()


def test_a_newcomer_s_first_report_follows_bayes_rule():
    rate = reputation.GLITCH + 0.1 * (1 - reputation.FLUKE - reputation.GLITCH)
    verdict = trust().decide(np.array([[20], [0], [0.1], [0.02]]), reports("a", [20.0]))
    assert verdict.statistic == pytest.approx(rate * 0.02 / (rate * 0.02 + (1 - rate) * 0.1))


def test_proven_devices_at_one_place_share_six_votes_also_after_a_recall():
    gate, names, means = (
        trust(),
        list("abcdefghijkl"),
        np.outer([20, 0, 0.2, 0.02], [1] * 12),
    )
    for step in range(6):
        gate.decide(means, given := reports(names, np.full(12, 20.0 + step), 30.0 * step))
        gate.review(means, given)
    (again := trust()).recall(gate.memory())
    assert again.decide(means, reports(names, np.full(12, 20.0), 200.0)).power == pytest.approx(0.5)


def test_the_floor_of_predictive_grows_with_its_excess_of_rejections():
    gate = roadfuse.Predictive(0.01)
    gate.decide(np.zeros((2, 50)), reports("a", np.zeros(50)))
    excess = gate.rate.value - 0.01
    floor = gate.decide(np.array([[0.05], [0.3]]), reports("a", [1.0])).floor
    assert excess > 0 and floor == pytest.approx(0.2 * excess * 0.3 / 0.1)


def note(detector, time_s, keys, sites, values, unexplained=True, proven=True):
    flags = (np.full(len(keys), flag) for flag in (unexplained, proven))
    columns = {"key": np.array(keys, np.uint64), "site": np.array(sites), "value": np.array(values, float)}
    detector.note(time_s, *flags, time_s=np.full(len(keys), time_s), high=np.zeros(len(keys), bool), **columns)
    return dict(zip(*detector.challenges(time_s - 1), strict=True))


def test_a_quorum_is_of_different_sensors_close_in_time():
    assert note(IncidentDetector(2), 0, [1, 2], [4, 5], [3, 7]) == {4: 3, 5: 7}
    assert note(IncidentDetector(2), 0, [1, 1], [4, 5], [3, 7]) == {}
    assert note(detector := IncidentDetector(2), 0, [1], [4], [3]) == note(detector, 200, [2], [4], [3]) == {}
    assert note(detector, 300, [3], [4], [3]) == {4: 3}


@pytest.mark.parametrize(("witness_proven", "heard"), [(False, {4: 3}), (True, {})])
def test_a_proven_witness_silences_a_crowd(witness_proven, heard):
    note(detector := IncidentDetector(2), 0, [9], [6], [30], unexplained=False, proven=witness_proven)
    assert note(detector, 60, range(6), [4] * 6, [3] * 6, proven=False) == heard


def test_a_site_is_flanked_only_from_both_sides():
    assert flanked(np.array([2, 5, 7, 12]), np.array([4, 6, 20])).tolist() == [False, True, False, False]


def test_a_place_reaches_two_sites_either_way():
    assert nearby(np.array([0, 2, 5]), np.array([1.0, 10, 100])).tolist() == [11, 11, 100]


def test_the_fault_rate_is_a_mean_that_starts_from_its_guess():
    (rate := FaultRate(0.1)).learn(np.full(5, 0.6))
    assert rate.value == pytest.approx((2 + 3) / (20 + 5), abs=1e-3)


def test_a_proven_loop_that_reads_far_too_low_disputes_the_ensemble():
    gate = trust(fixed=True)
    for step, fit in enumerate([0.2] * 6 + [1e-6]):
        means, given = (
            np.array([[30], [0], [fit], [0.02]]),
            reports("a", [30.0 - step * (1 + 3 * (fit < 0.1))], 300.0 * step),
        )
        gate.decide(means, given)
        gate.review(means, given)
    assert gate.challenges(1700)[1].tolist() == [6] and not gate.detector.held["high"].any()


def judged(gate, time_s, values, fits, names="a", expected=20, at_zero=0, **more):
    """Both verdicts on one update, where a fault's density is 0.02."""
    given = reports(list(names), np.array(values, float), float(time_s), **more)
    means = np.array([np.broadcast_to(row, len(given)) for row in (expected, at_zero, fits, 0.02)], float)
    return gate.decide(means, given), gate.review(means, given)


@pytest.mark.parametrize(("fixed", "share"), [(False, 1), (True, 60 / 300)])
@pytest.mark.parametrize(("fit", "surprise", "accepted"), [(0.1, 0, True), (0.001, 0, False), (0.001, 0.5, True)])
def test_a_first_review_follows_bayes_rule(fixed, share, fit, surprise, accepted):
    decided, reviewed = judged(trust(fixed=fixed, surprise=surprise), 0, [20], fit)
    rate, p0, p1 = 0.1 * 0.95 + 0.9 * 0.01, fit + surprise * 0.02, 0.02
    assert reviewed.statistic == pytest.approx(rate * p1 / (rate * p1 + (1 - rate) * p0))
    evidence = np.log((0.95 * p1 + 0.05 * p0) / (0.01 * p1 + 0.99 * p0))
    assert reviewed.trust == pytest.approx(expit(-logit(0.1) - share * evidence))
    assert reviewed.accepted.tolist() == [accepted] and decided.accepted.tolist() == [fit > p1]


def test_a_doubted_sensor_s_weight_is_twice_the_trust_in_it():
    _, reviewed = judged(gate := trust(), 0, [20], 1e-6)
    assert reviewed.trust < 0.2 and judged(gate, 0.001, [20], 0.1)[0].power == pytest.approx(2 * reviewed.trust, 1e-3)


@pytest.mark.parametrize(("value", "moved", "believed"), [(0, 0, True), (0, 8, False), (3, 3, False)])
def test_only_a_zero_that_the_track_bears_out_is_believed_against_the_ensemble(value, moved, believed):
    judged(gate := trust(), 0, [moved], 0.1, position_m=0.0)
    assert judged(gate, 30, [value], 1e-6, at_zero=1, position_m=30.0 * moved)[1].accepted.tolist() == [believed]


@pytest.mark.parametrize(("good", "value", "most"), [(6, 20, 1), (6, 35, 4), (1, 20, 4)])
def test_a_proven_device_that_its_track_bears_out_loses_less(good, value, most):
    gate = trust(memory_s=1e9)
    for step in range(good):
        before = judged(gate, 30 * step, [20], 0.1, position_m=600.0 * step)[1].trust
    after = judged(gate, 30 * good, [value], 1e-9, position_m=600.0 * good)[1].trust
    assert logit(before) - logit(after) == pytest.approx(most, abs=0.01)


@pytest.mark.parametrize(
    ("good", "fit", "last", "votes"),
    [(6, 1e-6, 20, [1]), (1, 1e-6, 20, [0.4]), (6, 0.1, 20, []), (6, 1e-6, 0, [])],
    ids=["proven", "unproven", "explained", "a zero that the track belies"],
)
def test_the_vote_that_a_report_has_against_the_ensemble(good, fit, last, votes):
    gate = trust()
    for step in range(good):
        judged(gate, 30 * step, [20], 0.1, position_m=600.0 * step)
    judged(gate, 30 * good, [last], fit, at_zero=1, position_m=600.0 * good)
    assert gate.detector.held["vote"].tolist() == votes


@pytest.mark.parametrize(("others_vary", "blamed"), [(1, True), (0, False)])
def test_a_loop_that_never_changes_is_blamed_only_where_the_others_do(others_vary, blamed):
    gate = trust(fixed=True)
    for step in range(14):
        _, verdict = judged(gate, 300 * step, [20, *[21 + others_vary * step / 10] * 2], 0.1, "abc")
    assert verdict.accepted.tolist() == [not blamed, True, True]


def test_a_loop_is_excused_an_error_that_two_neighbours_share():
    def excused(*values):
        return shared_error(np.arange(len(values)), np.array(values, float), np.full(len(values), 30.0)).tolist()

    assert excused(30, 10, 10, 10, 30) == [False, True, True, True, False]
    assert not any(excused(30, 10, 10, 30, 30))
    given, means = roadfuse.Reports(list("abc"), [0, 1, 2], [10.0] * 3), np.outer([30, 0, 1e-6, 0.02], [1] * 3)
    for fixed in (True, False):
        (gate := trust(fixed=fixed)).decide(means, given)
        assert gate.review(means, given).accepted.tolist() == [fixed] * 3


def test_unexplained_reports_far_apart_makes_no_quorum():
    assert note(IncidentDetector(2), 0, [1, 2], [4, 9], [3, 3]) == {}


def test_the_faults_shares_add_up_to_one():
    mixture = FaultMixture([roadfuse.Broad(50), roadfuse.Broad(25)])
    assert mixture.density(np.array([[0.02], [0.04]])) == pytest.approx(0.03)


@pytest.mark.parametrize(
    ("moved", "densities", "cause"),
    [(-20, (0.001, 0.02), "wrong direction"), (2, (0.001, 0.02), "model"), (2, (0.1, 0.02), "contradicts its track")],
)
def test_a_fault_model_that_fits_names_the_cause_unless_the_device_drives_backwards(moved, densities, cause):
    assert (*reputation.CAUSES, "model")[int(track([20, 20], moved, densities)[reputation.CAUSE, -1])] == cause


def test_many_reports_of_one_sensor_share_two_votes():
    assert judged(trust(), 0, [20] * 8, 0.1, "a" * 8)[0].power == pytest.approx(2 / 8)


def test_a_newcomer_starts_at_the_learned_rate_where_that_is_high():
    (learned := (gate := trust()).sources.rates[0]).learn(np.full(1000, 0.4))
    rate = learned.value * 0.95 + (1 - learned.value) * 0.01
    assert judged(gate, 0, [20], 0.1)[0].statistic == pytest.approx(rate * 0.02 / (rate * 0.02 + (1 - rate) * 0.1))


def test_a_doubted_device_has_no_vote_against_the_ensemble():
    judged(gate := trust(), 0, [20], 1e-6)
    judged(gate, 200, [21], 1e-6)
    assert gate.detector.held["vote"].tolist() == []


@pytest.mark.parametrize(("fixed", "surprise", "vote"), [(True, 0.1, 1), (True, 0, 0.4), (False, 0.1, 0.4)])
def test_only_a_real_road_s_loop_has_a_whole_vote_before_it_is_proven(fixed, surprise, vote):
    judged(gate := trust(fixed=fixed, surprise=surprise), 0, [20], 1e-6)
    assert gate.detector.held["vote"].tolist() == [vote]


def test_a_site_s_error_is_the_mean_of_its_reports():
    sites, values = np.array([0, 0, 0, 1, 2, 2, 2]), np.array([25.0, 25, 25, 10, 25, 25, 25])
    assert not shared_error(sites, values, np.full(7, 30.0))[3]


def test_soft_accepts_what_is_more_likely_healthy_than_faulty():
    verdict = roadfuse.Soft([roadfuse.Broad(50)]).decide(np.array([[0.1, 0.001], [0.02, 0.02]]), reports("a", [9.0, 9]))
    assert verdict.accepted.tolist() == [True, False]

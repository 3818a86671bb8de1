"""Each rule of the gates alone, on numbers that can be followed by hand."""

import numpy as np
import pytest

import roadfuse
from roadfuse.fusion.gates import ledger
from roadfuse.fusion.gates.dissent import Dissent, flanked, nearby
from roadfuse.fusion.gates.single_report import FaultRate


def reports(names, values, time_s=30.0, **more):
    return roadfuse.Reports(names, 0, values, time_s=time_s, **more)


def track(claimed, moved_m_s, densities=(), repeats_count=False):
    """One device's reports, 30 s apart, through its record."""
    count, time_s = len(claimed), 30.0 * np.arange(len(claimed))
    records = ledger.Ledger(max(len(densities) - 1, 1), 1).look_up(np.ones(1, np.uint64))
    columns, rows = np.array([time_s, moved_m_s * time_s, claimed], float), np.outer(densities, np.ones(count))
    return ledger.follow(
        records, np.arange(count), np.zeros(count, int), columns, rows, 0.1, 3600.0, 15.0, repeats_count
    )


@pytest.mark.parametrize(
    ("claimed", "moved", "said"),
    [(22, 20, ledger.BORNE_OUT), (0, 0, ledger.BORNE_OUT), (32, 20, ledger.UNKNOWN), (40, 20, ledger.CONTRADICTED)],
)
def test_what_a_track_says(claimed, moved, said):
    assert track([claimed] * 2, moved)[ledger.TRACK].tolist() == [ledger.UNKNOWN, said]


def test_the_cause_is_the_fault_that_fits_best():
    assert track([20], 20, (0.001, 0.01, 0.02, 0.5))[ledger.CAUSE, 0] == len(ledger.CAUSES) + 2


def test_only_a_long_run_of_one_value_counts_against_a_sensor():
    odds = track([20] * 14, 20, (0.1, 0.02), repeats_count=True)[ledger.AFTER]
    assert odds[5] < ledger.PROVEN and odds[-1] > 0
    gate = roadfuse.Trust([roadfuse.Broad(50)])  # but not against a device: cruise control holds one speed
    for step in range(14):
        given, means = (
            reports(list("abc"), [20, 21 + step, 5 + step], 30.0 * step),
            np.outer([20, 0, 0.1, 0.02], [1] * 3),
        )
        gate.decide(means, given)
        assert gate.review(means, given).accepted.all()


def test_a_newcomer_s_first_report_follows_bayes_rule():
    rate = ledger.GLITCH + 0.1 * (1 - ledger.FLUKE - ledger.GLITCH)
    verdict = roadfuse.Trust([roadfuse.Broad(50)]).decide(np.array([[20], [0], [0.1], [0.02]]), reports("a", [20.0]))
    assert verdict.statistic == pytest.approx(rate * 0.02 / (rate * 0.02 + (1 - rate) * 0.1))


def test_proven_devices_at_one_place_share_six_votes_also_after_a_recall():
    gate, names, means = (
        roadfuse.Trust([roadfuse.Broad(50)]),
        list("abcdefghijkl"),
        np.outer([20, 0, 0.2, 0.02], [1] * 12),
    )
    for step in range(6):
        gate.decide(means, given := reports(names, np.full(12, 20.0 + step), 30.0 * step))
        gate.review(means, given)
    (again := roadfuse.Trust([roadfuse.Broad(50)])).recall(gate.memory())
    assert again.decide(means, reports(names, np.full(12, 20.0), 200.0)).power == pytest.approx(0.5)


def test_the_floor_of_predictive_grows_with_its_excess_of_rejections():
    gate = roadfuse.Predictive(0.01)
    gate.decide(np.zeros((2, 50)), reports("a", np.zeros(50)))
    excess = gate.rate.value - 0.01
    floor = gate.decide(np.array([[0.05], [0.3]]), reports("a", [1.0])).floor
    assert excess > 0 and floor == pytest.approx(0.2 * excess * 0.3 / 0.1)


def note(dissent, time_s, keys, sites, values, dissenting=True, proven=True):
    flags = (np.full(len(keys), flag) for flag in (dissenting, proven))
    columns = {"key": np.array(keys, np.uint64), "site": np.array(sites), "value": np.array(values, float)}
    dissent.note(time_s, *flags, time_s=np.full(len(keys), time_s), high=np.zeros(len(keys), bool), **columns)
    return dict(zip(*dissent.challenges(time_s - 1), strict=True))


def test_a_quorum_is_of_different_sensors_close_in_time():
    assert note(Dissent(2), 0, [1, 2], [4, 5], [3, 7]) == {4: 3, 5: 7}
    assert note(Dissent(2), 0, [1, 1], [4, 5], [3, 7]) == {}
    assert note(dissent := Dissent(2), 0, [1], [4], [3]) == note(dissent, 200, [2], [4], [3]) == {}
    assert note(dissent, 300, [3], [4], [3]) == {4: 3}


@pytest.mark.parametrize(("witness_proven", "heard"), [(False, {4: 3}), (True, {})])
def test_a_proven_witness_silences_a_crowd(witness_proven, heard):
    note(dissent := Dissent(2), 0, [9], [6], [30], dissenting=False, proven=witness_proven)
    assert note(dissent, 60, range(6), [4] * 6, [3] * 6, proven=False) == heard


def test_a_site_is_flanked_only_from_both_sides():
    assert flanked(np.array([2, 5, 7, 12]), np.array([4, 6, 20])).tolist() == [False, True, False, False]


def test_a_place_reaches_two_sites_either_way():
    assert nearby(np.array([0, 2, 5]), np.array([1.0, 10, 100])).tolist() == [11, 11, 100]


def test_the_fault_rate_is_a_mean_that_starts_from_its_guess():
    (rate := FaultRate(0.1)).learn(np.full(5, 0.6))
    assert rate.value == pytest.approx((2 + 3) / (20 + 5), abs=1e-3)


def test_a_proven_loop_that_reads_far_too_low_disputes_the_ensemble():
    gate = roadfuse.Trust([roadfuse.Broad(50)], fixed=True)
    for step, fit in enumerate([0.2] * 6 + [1e-6]):
        means, given = (
            np.array([[30], [0], [fit], [0.02]]),
            reports("a", [30.0 - step * (1 + 3 * (fit < 0.1))], 300.0 * step),
        )
        gate.decide(means, given)
        gate.review(means, given)
    assert gate.challenges(1700)[1].tolist() == [6] and not gate.dissent.held["high"].any()

"""What a device's positions say of the speeds that it claims."""

import numpy as np
import pytest

from roadfuse.fusion.gates import reputation


def followed(claimed, positions_m, every_s, densities=(0.1, 0.02), repeats_count=False):
    """One device's reports through its record. By default the ensemble finds each of them plausible."""
    count = len(claimed)
    records = reputation.RecordTable(len(densities) - 1, 1).look_up(np.ones(1, np.uint64))
    columns = np.array([every_s * np.arange(count), positions_m, claimed, np.full(count, 0.1)], float)
    rows = np.outer(densities, np.ones(count))
    return reputation.update_records(
        records, np.arange(count), np.zeros(count, int), columns, rows, 3600.0, 15.0, repeats_count
    )


@pytest.mark.parametrize(
    ("claimed", "moved", "said"),
    [
        (22, 20, reputation.CONFIRMED),
        (0, 0, reputation.CONFIRMED),
        (32, 20, reputation.UNKNOWN),
        (40, 20, reputation.CONTRADICTED),
    ],
)
def test_what_a_track_says(claimed, moved, said):
    assert followed([claimed] * 2, [0, 30 * moved], 30)[reputation.TRACK].tolist() == [reputation.UNKNOWN, said]


@pytest.mark.parametrize(("bias", "within_s"), [(10, 6), (-10, 6), (4, 20)])
def test_a_steady_lean_loses_trust_within_seconds(bias, within_s):
    found = followed(10 + bias + np.arange(within_s) % 2 / 10, 10 * np.arange(within_s), 1)
    assert found[reputation.AFTER, -1] > 0 and reputation.CAUSES[int(found[reputation.CAUSE, -1])] == "bias"


@pytest.mark.parametrize(("speed", "position_sd_m", "every_s"), [(3, 3, 1), (10, 5, 1), (25, 10, 1), (25, 10, 30)])
def test_noisy_positions_and_speeds_do_not_cost_an_honest_device_its_trust(speed, position_sd_m, every_s):
    random, count = np.random.default_rng(0), 2000
    positions_m = speed * every_s * np.arange(count) + random.normal(0, position_sd_m, count)
    odds = followed(speed * random.normal(1, 0.2, count), positions_m, every_s)[reputation.AFTER]
    assert np.mean(odds > 0) < 0.01


@pytest.mark.parametrize(("claimed", "moved"), [([2, 2], 20), ([45, 45], 20)])
def test_one_hop_far_from_both_claims_counts_before_the_ensemble_is_asked(claimed, moved):
    found, honest = (followed(each, [0, 30 * moved], 30) for each in (claimed, [moved] * 2))
    assert reputation.CAUSES[int(found[reputation.CAUSE, -1])] == "contradicts its track"
    assert found[reputation.BEFORE, -1] == pytest.approx(honest[reputation.BEFORE, -1] + 4)


@pytest.mark.parametrize("claimed", [[5, 35], [35, 5]])
def test_a_hop_s_mean_speed_may_lie_anywhere_between_its_ends(claimed):
    assert followed(claimed, [0, 30 * 20], 30)[reputation.TRACK, -1] != reputation.CONTRADICTED

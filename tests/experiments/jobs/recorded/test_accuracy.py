"""`estimate` against a known truth. Each bound has a control that fails it."""

from dataclasses import replace

import numpy as np
import pytest

import roadfuse
from benchmarks import roads, smoothing
from benchmarks.field import forecast_errors, spoiled
from roadfuse.experiments.runner.batch_driver import run_in_memory
from tests import support
from tests.experiments.jobs.recorded import made_up

SMALL = {"filter.particles": 128}


def error(case, **keys):
    return case.error(case.real_time(case.run(SMALL | keys)[0]["estimate"]))


@pytest.fixture(scope="module", params=["loops", "probes"])
def run(request):
    case = made_up.loop_case() if request.param == "loops" else made_up.probe_case()
    return case, *case.run(SMALL)


def test_it_is_near_tuned_smoothing_where_no_data_is_not(run, monkeypatch):
    """Smoothing that is tuned to this road's one perfect wave is up to a seventh better."""
    monkeypatch.setattr(smoothing, "TUNED_ON", 300)
    case, tables, summary = run
    bound = 1.2 * case.smoothing_error()
    assert case.error(case.real_time(tables["estimate"])) < bound < error(case, **{"filter.feed": "nothing"}) / 2
    assert summary["rejected_pct"] < 1


def test_hindsight_is_better_than_real_time_and_has_the_same_rows(run):
    case, tables, _ = run
    assert case.error(case.hindsight(tables["hindsight"])) < 0.95 * case.error(case.hindsight(tables["estimate"]))
    assert tables["hindsight"].schema == tables["estimate"].schema
    support.assert_same(*(tables[name].select(["time_s", "link"]) for name in ("hindsight", "estimate")))


@pytest.mark.parametrize("name", ["estimate", "hindsight"])
def test_intervals_hold_and_the_three_quantities_agree(run, name):
    case, tables, _ = run
    low, high = (case.hindsight(tables[name], f"speed_m_s_{level}") for level in ("p05", "p95"))
    true, columns = case.truth["speed_m_s"], {key: np.array(cells) for key, cells in tables[name].to_pydict().items()}
    assert np.mean((low <= true) & (true <= high)) > 0.85 and np.median(high - low) < 8
    late = columns["time_s"] > 120
    assert columns["flow_veh_h"][late] == pytest.approx(3.6 * (columns["density_veh_km"] * columns["speed_m_s"])[late])


@pytest.mark.parametrize(
    ("kind", "fault"), [("loop", "paper"), ("loop", "stuck"), ("loop", "miscalibrated"), ("probe", "paper")]
)
def test_faulty_sensors_cost_little_where_no_gate_pays_dearly(kind, fault):
    faulty, removed = spoiled(getattr(made_up, f"{kind}_case")(1), fault, 1)
    assert error(faulty) < 1.1 * error(removed) < error(faulty, **{"filter.gate": "none"})


def test_the_forecast_beats_no_change():
    ours, held = forecast_errors(replace(made_up.loop_case(), keys=SMALL))[False, 300]
    assert ours < 0.98 * held


def test_no_later_report_changes_real_time_and_a_live_filter_gives_the_same(tmp_path):
    case = replace(made_up.probe_case(), loops=made_up.loop_case().loops)
    job = case.job(tmp_path, SMALL | {"filter.particles": 192})
    whole = run_in_memory(job, shards=2)["estimate"]["speed_m_s"].to_numpy()
    scenario, parts = roadfuse.load_scenario(job.scenario.save(tmp_path / "saved")), []
    for updates in (range(60), range(60, 90)):
        with roadfuse.Filter.for_scenario(scenario, engine="inline") as live:
            if parts:
                live.load(tmp_path / "state")
            parts += [live.step(job.feed.source.emit(update).reports).quantiles["speed_m_s"][2] for update in updates]
            live.save(tmp_path / "state")
    assert np.array_equal(np.concatenate(parts), whole[: 90 * len(parts[0])])


def test_calibration_finds_a_station_s_offset_and_reports_its_check(tmp_path):
    loops = made_up.stations(2)
    loops["speed_m_s"] *= np.where(loops["station"] == "S2", 1.1, 1)
    job = roads.Case("made up", {}, loops).job(tmp_path)
    offsets = {station.name: station.offset_m_s for station in job.scenario.settings.stations}
    assert offsets.pop("S2") > 1 > np.sort(np.abs(list(offsets.values())))[-2]  # one stands at the queue's head
    check = job.about["left_out_check"]
    assert check["sensors"] == 35 and 0.5 < check["error_m_s"] < check["smoothing_error_m_s"]

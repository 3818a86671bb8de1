import numpy as np
import pytest
from scipy import stats

from benchmarks import honesty
from roadfuse import InputError, load_result, load_scenario, sweep
from roadfuse.experiments.studies import paper, statistics
from roadfuse.experiments.studies.grid import parse_values
from tests.support import SHORT, flags, roadfuse, summary, table

SWEEP = ("sweep", "--engine", "inline", *flags({key: value for key, value in SHORT.items() if key.startswith("time")}))


def test_a_sweep_equals_its_runs_and_pairs_them_by_seed(tmp_path):
    (tmp_path / "grid.toml").write_text('world.seed = [0, 1, 2]\n[filter]\ngate = ["none", "soft"]\nparticles = 200\n')
    roadfuse(*SWEEP, "--grid", tmp_path / "grid.toml", "--out", tmp_path / "sweep")
    roadfuse("run", *flags(SHORT), "--gate", "soft", "--world-seed", 2, "--engine", "inline", "--out", tmp_path / "run")
    runs = {
        (row["gate"], row["world_seed"]): row["mape_pct"] for row in table(tmp_path / "sweep", "results").to_pylist()
    }
    assert runs["soft", 2] == summary(tmp_path / "run")["mape_pct"]
    low, high = stats.ttest_rel(
        *([runs[gate, seed] for seed in range(3)] for gate in ("soft", "none"))
    ).confidence_interval()
    soft = summary(tmp_path / "sweep")["groups"][1]
    assert (soft["mape_pct_change"], soft["mape_pct_change_ci95"]) == pytest.approx(
        ((low + high) / 2, (high - low) / 2)
    )


def test_a_failed_run_is_recorded_and_the_rest_go_on(tmp_path):
    assert "1 of 3 runs failed" in roadfuse(*SWEEP, "--particles", "2000000000,64,32768", "--out", tmp_path, draw=True)
    failed, *others = table(tmp_path, "results").to_pylist()
    assert "GiB" in failed["error"] and all(row["mape_pct"] > 0 for row in others)
    assert "Failed runs" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--set", "loops.cout=1,2"), "loops.count"),
        (("--seed", "0..999", "--world-seed", "0..99"), "100,000 runs"),
        (("--alpha", "0.1,7"), "alpha is 7"),
    ],
)
def test_a_bad_grid_is_refused_before_any_work(tmp_path, arguments, message):
    assert message in roadfuse("sweep", *arguments, "--out", tmp_path / "out", code=2)
    assert not (tmp_path / "out").exists()


def test_values_from_flags():
    assert parse_values("0..2, 7") == [0, 1, 2, 7] and parse_values("np,soft") == ["np", "soft"]
    assert parse_values("{zero = 1, bias = 2},{drift = 1}") == [{"zero": 1, "bias": 2}, {"drift": 1}]


def test_the_paper_s_findings_appear_on_the_i210_model(i210, tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "SEEDS", 2)
    printed = roadfuse(
        "reproduce", i210.save(tmp_path / "i210"), "--engine", "inline", "--out", tmp_path / "out", draw=True
    )
    groups = {group["group"]: group for group in summary(tmp_path / "out")["groups"]}

    def scores(test, name):
        return np.array([groups[f"{test}, alpha {alpha}"][name] for alpha in (0.001, 0.01, 0.1)])

    wrong, right, fisher = (
        scores(test, "label_error_pct") for test in ("NP, wrong model", "NP, right model", "Fisher")
    )
    assert ((wrong > 18) & (wrong < 22)).all() and (fisher[:2] < wrong[:2] - 3).all()
    assert np.ptp(scores("Fisher", "fp")) > 4 * max(
        np.ptp(scores(test, "fp")) for test in ("NP, wrong model", "NP, right model")
    )
    above = [scores(f"NP, {model} model", "mape_pct") - groups["clean"]["mape_pct"] for model in ("right", "wrong")]
    assert (right < wrong).all() and (above[0] < above[1] / 2).all()
    assert "the paper's" in printed and len(table(tmp_path / "out", "results")) == 24
    assert (tmp_path / "out" / "figures" / "paper.pdf").exists()


def test_the_floor_is_where_the_error_would_end():
    rows = [{"group": f"filter.particles = {n}", "particles": n, "mape_pct": 2 + 8 / n**0.5} for n in (16, 64, 256)]
    assert statistics.floors(rows)[0]["floor_mape_pct"] == pytest.approx(2) and not statistics.floors(rows[:2])


def test_the_log_evidence_finds_a_capacity_that_the_scenario_has_wrong():
    scenario = load_scenario(None, {"time.start_s": 21600, "time.duration_s": 7200, "loops.count": 12})
    assert honesty.capacities_chosen(scenario, range(100, 102)) == [0.9, 0.9]


def test_a_sweep_takes_the_user_s_own_scores_and_keeps_each_run_s_tables(tmp_path):
    (own := tmp_path / "mine.py").write_text("def fastest(run):\n    return max(run.estimate['speed_m_s'].to_pylist())")
    command = (*SWEEP, "--particles", 64, "--seed", "0,1", "--out", (out := tmp_path / "out"))
    roadfuse(*command, "--score", f"{own}:fastest", "--keep-tables")
    roadfuse(*command[:-1], tmp_path / "plain")
    for row, plain in zip(*(table(each, "results").to_pylist() for each in (out, tmp_path / "plain")), strict=True):
        kept = load_result(out / row["folder"])
        assert row["own_fastest"] == max(kept.estimate["speed_m_s"].to_pylist())
        assert row["log_evidence"] == plain["log_evidence"] == kept.summary["log_evidence"]
        assert row["log_evidence"] == pytest.approx(sum(kept.updates["log_evidence"].to_pylist()))
        assert row.keys() - plain.keys() == {"own_fastest", "folder"}
    assert summary(out)["groups"][0]["own_fastest"] == pytest.approx(np.mean(table(out, "results")["own_fastest"]))
    assert "own scores has changed" in roadfuse(*command, "--keep-tables", "--resume", code=2)
    (out / "run-000001" / "estimate.parquet").write_text("mine")
    assert "not written by roadfuse" in roadfuse(*command, "--keep-tables", "--overwrite", code=2)
    assert (out / "run-000001" / "estimate.parquet").read_text() == "mine"
    roadfuse(*command, "--overwrite")  # keeps no tables, so the earlier ones would pass for its own
    assert [path.relative_to(out).as_posix() for path in out.glob("run-*/[!.]*")] == ["run-000001/estimate.parquet"]
    assert not (out / "run-000000").exists()


@pytest.mark.parametrize(
    ("given", "message"),
    [({"score": [lambda run: 1]}, "its own name"), ({"score": "worst"}, "function"), ({"keep_tables": 1}, "folder")],
)
def test_bad_scores_are_refused(given, message):
    with pytest.raises(InputError, match=message):
        sweep(engine="inline", **given)

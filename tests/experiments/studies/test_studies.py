import numpy as np
import pytest
from scipy import stats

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

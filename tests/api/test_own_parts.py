"""A user's own gates, models, faults, attacks and systems, wherever built-in ones go."""

import sys
from unittest import mock

import numpy as np
import pytest

import roadfuse
from benchmarks.lorenz import example
from roadfuse.experiments import pipeline
from roadfuse.experiments.storage.shard_files import without_secrets
from tests import support
from tests.support import SHORT, assert_same, flags, table

MINE = """
from dataclasses import dataclass
import numpy as np, roadfuse
from scipy.stats import norm

@dataclass
class MyFisher:
    alpha: float = 0.01

    def terms(self, model, values, predicted):
        return [model.residual(values, predicted)]

    def decide(self, means, reports):
        p = 2 * norm.sf(np.abs(means[0]))
        return roadfuse.Verdict(p, p >= self.alpha)

class Broken(MyFisher):
    def decide(self, means, reports):
        return 1 / 0
"""
INLINE = ("--engine", "inline", *flags(SHORT))


@pytest.fixture
def mine(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


def test_a_copy_of_fisher_s_rule_is_swept_by_its_name_and_gives_the_same(mine):
    gates = "fisher,mine.py:MyFisher,mine.py:MyFisher(0.1),mine.py:Broken"
    support.roadfuse("sweep", "--gate", gates, *INLINE, "--out", "grid")
    rows = table("grid", "results").to_pylist()
    assert [row["gate"] for row in rows[:3]] == ["fisher", "MyFisher(alpha=0.01)", "MyFisher(alpha=0.1)"]
    assert (rows[0]["mape_pct"], rows[0]["fp"]) == (rows[1]["mape_pct"], rows[1]["fp"]) and rows[2]["fp"] > rows[1][
        "fp"
    ]
    assert "ZeroDivisionError" in rows[3]["error"] and "mine.py, line 19: return 1 / 0" in rows[3]["error"]


def test_an_estimate_resumes_only_with_the_same_part_and_its_folder_loads_no_code(mine, sample):
    command = "estimate", "--loops", sample / "loops.csv", "--particles", 64, "--engine", "inline", "--out", "out"
    with mock.patch.object(pipeline, "_store", side_effect=KeyboardInterrupt):
        support.roadfuse(*command, "--checkpoint-every", 40, "--gate", "mine.py:MyFisher", code=130)
    assert "alpha=0.01" in support.roadfuse(*command, "--resume", "--gate", "mine.py:MyFisher(0.2)", code=2)
    assert "Going on" in support.roadfuse(*command, "--resume", "--gate", "mine.py:MyFisher")
    (mine / "trap.py").write_text("open('sprung', 'w')")
    stored = (mine / "out" / "scenario.toml").read_text()
    assert "never loads code" in support.roadfuse("follow", "out", "--out", "live", code=2)
    (mine / "out" / "scenario.toml").write_text(stored.replace("own:MyFisher(alpha=0.01)", "trap.py:Gate"))
    (mine / "grid.toml").write_text('filter.gate = ["trap.py:Gate"]')
    for arguments in (("run", "out"), ("sweep", "--grid", "grid.toml")):
        support.roadfuse(*arguments, "--out", "again", code=2)
    assert not (mine / "sprung").exists()


class Counting(roadfuse.Fisher):
    calls = 0

    def decide(self, means, reports):
        self.calls += 1
        return super().decide(means, reports)


def test_models_faults_and_attacks_take_effect_and_each_run_has_its_own_copy():
    attack = {"kind": lambda seen: seen.speed * 0 + 3, "from_m": 2000, "to_m": 4000, "start_s": 0, "end_s": 1e5}
    keys = SHORT | {"probes.mode": "trips", "time.duration_s": 600, "attacks": [attack], "probes.noise": 0}
    keys |= {"probes.faults": {"fifty": roadfuse.Fault(lambda readings: 50)}, "filter.gate": (gate := Counting(0.01))}
    day = roadfuse.simulate(roadfuse.load_scenario(None, keys))
    found = roadfuse.assimilate(day, {"probes.model": roadfuse.Gaussian(100)}, engine="inline").decisions.to_pandas()
    means = found[found.faulty].groupby("fault").value.mean()
    assert sorted(means.round()) == [3, 50] and found.accepted[found.kind == "probe"].all() and gate.calls == 0


def test_loops_stand_where_the_user_puts_them():
    places = [[1000], [1000, 9000]]
    grid = roadfuse.sweep(set=SHORT | {"loops.positions_m": places, "filter.feed": "loops"}, engine="inline")
    assert grid.results["reports"].to_pylist() == [12, 24]
    day = roadfuse.simulate(scenario := roadfuse.load_scenario(None, {"loops.positions_m": places[1]}))
    assert scenario.corridor.centres_m[day[0]["loop"].site] == pytest.approx(places[1], abs=150)


class Gate:
    def terms(self, model, values, predicted):
        return [np.abs(values - predicted)]

    def decide(self, means, reports):
        return roadfuse.Verdict(means[0], means[0] < 9)


def gate(**methods):
    return type("Mine", (Gate,), methods)()


def learns(self, means, reports):
    self.seen = getattr(self, "seen", 0) + 1
    return Gate().decide(means, reports)


@pytest.mark.parametrize(
    ("part", "problem"),
    [
        (gate(terms=lambda self, model, values, predicted: [predicted.mean(axis=2)]), "has the shape"),
        (gate(terms=lambda self, model, values, predicted: [values / predicted]), "NaN"),
        (gate(terms=lambda self, model, values, predicted: [predicted - predicted.mean()]), "depends on the shards"),
        (gate(decide=learns), r"memory\(\)"),
        (gate(decide=lambda self, means, reports: means[7]), "IndexError.*test_own_parts.py, line"),
        (roadfuse.Fault(lambda readings: [1, 2]), "for 5 readings"),
        (type("Still", (example()["Lorenz96"],), {"advance": lambda *given: None})(), "changes nothing"),
    ],
)
def test_check_says_what_is_wrong(part, problem):
    with pytest.raises(roadfuse.InputError, match=problem):
        roadfuse.check(part)


def test_check_passes_the_built_in_parts():
    faults = [roadfuse.Broad(50)]
    parts = Gate(), roadfuse.Trust(faults), roadfuse.Soft(faults), roadfuse.Predictive(), *faults, roadfuse.Gaussian(1)
    assert all(
        "works as" in roadfuse.check(part) for part in (*parts, example()["Lorenz96"](), lambda seen: seen.speed)
    )


def test_lorenz_96_needs_its_jitter_and_its_gate_and_gives_the_same_bits_on_any_shards():
    made = example()
    system = made["system"].changed({"filter.particles": 1000, "world.seed": 7})
    results = [roadfuse.assimilate(roadfuse.simulate(system), engine="inline", shards=n) for n in (1, 3)]
    assert_same(*(each.estimate for each in results))
    grid = roadfuse.sweep(system.changed(made["wild"]), gate=["none", made["soft"]], engine="inline").results
    bare = roadfuse.assimilate(roadfuse.simulate(system), {"filter.jitter": 0}, engine="inline")
    assert results[0].summary["rmse"] < 0.3 < bare.summary["rmse"] and 0.8 < results[0].summary["coverage_90"] < 0.97
    assert grid["rmse"][1].as_py() < 0.45 < grid["rmse"][0].as_py()


def test_a_report_reaches_round_a_ring_as_it_does_along_a_line():
    class Common:
        """All sites share one value."""

        quantities, sites, row_sites, step_s = ("x",), 12, np.arange(12), 1.0

        def start(self, state, noise):
            state[:] = noise.normal(1, 0)

        def advance(self, state, steps, noise):
            pass

        def observe(self, state, step):
            return state[:, None]

    groups = {"meter": roadfuse.SensorGroup("x", roadfuse.Gaussian(0.5), roadfuse.AcceptAll())}
    ring = type("Ring", (Common,), {"edges": [(site, (site + 1) % 12) for site in range(12)]})
    means = []
    for dynamics in (Common(), ring()):
        with roadfuse.Filter(dynamics, groups, block_sites=1, taper_sites=1, engine="inline") as live:
            means.append(live.step({"meter": roadfuse.Reports("a", 0, 1.0)}).mean["x"])
    assert means[1][11] == means[1][1] == means[0][1] > 0.6 > 0.1 > abs(means[0][11])


def test_a_uri_s_secrets_are_neither_printed_nor_stored(tmp_path):
    uri = "s3://key:se/cret@bucket/runs?region=x&sig=hidden"
    assert without_secrets(f"--checkpoint-to={uri}") == "--checkpoint-to=s3://bucket/runs?region=x&"
    printed = support.roadfuse("run", *INLINE, "--checkpoint-to", "odd://key:secret@b/c", "--out", tmp_path, code=2)
    assert "odd://b/c" in printed and "secret" not in printed.replace(str(tmp_path), "")

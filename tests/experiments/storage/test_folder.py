"""roadfuse removes or replaces only what it wrote itself, and never an input."""

import os
import shutil
from unittest import mock

import pytest
from matplotlib.figure import Figure

import roadfuse as api
from roadfuse.experiments.report import drawing, figures
from roadfuse.experiments.studies import paper
from tests.support import ROOT, roadfuse, summary

WORK = ROOT / "tests" / "experiments" / "format1-work"
TINY = ("--engine", "inline", "--particles", 64, "--set", "time.duration_s=900")
FILES = ("--loops", WORK / "loops.csv", "--probes", WORK / "probes.csv")
COMMANDS = {
    "run": ("run", *TINY, "--gate", "trust", "--out"),
    "estimate": ("estimate", *TINY[:4], *FILES, "--holdout", "stations=S1", "--forecast", 1, "--csv", "--out"),
    "sweep": ("sweep", *TINY, "--gate", "none,soft", "--out"),
    "reproduce": ("reproduce", *TINY, "--out"),
    "init": ("init",),
    "sample": ("init", "--sample"),
}
IN_PASSING = ["progress", "progress/run.json", "progress/.notes", "progress/checkpoint-000000001.arrow", ".lock"]
IN_PASSING += ["progress/results/estimate.parquet", "figures", ".roadfuse-lock", "scenario.used.toml", "links.used.csv"]


def held(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def plant(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"The user's own {name}")
    return {name: (folder / name).read_bytes() for name in names}


@pytest.fixture(scope="module", autouse=True)
def blank_figures():
    """Only the files matter here, and real figures take long to render."""
    with (
        mock.patch.object(figures, "rendered", lambda figure: drawing.rendered(Figure((1, 1)))),
        mock.patch.object(paper, "SEEDS", 1),
    ):
        yield


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """What each command leaves."""
    root = tmp_path_factory.mktemp("done")
    for name, command in COMMANDS.items():
        roadfuse(*command, root / name, draw=True)
    roadfuse("report", root / "run", "--csv", draw=True)
    return root


@pytest.mark.parametrize("command", COMMANDS)
def test_a_user_s_file_under_any_name_is_never_touched(done, tmp_path, command):
    """Each name of its own is tried alone, since one refusal would hide the rest. All the others must not stop it."""
    own = set(held(done / command)) - {
        f"{name}.csv" for name in ("estimate", "truth", "decisions", "sensors", "updates") if command == "run"
    }
    others = {name for each in COMMANDS for name in held(done / each)} - own
    alone = [*sorted(own), *IN_PASSING * (command in ("run", "init"))]
    for turn, names in enumerate([sorted(others), *([name] for name in alone)]):
        planted = plant(out := tmp_path / str(turn), *names)
        for more in [()] * (command == "init" or not turn) + [("--overwrite",)] * (command != "reproduce" or turn > 0):
            printed = roadfuse(*COMMANDS[command], out, *more, code=(0, 2), draw=turn == 0 and not more)
            assert held(out).items() >= planted.items()
            if "Error" in printed:
                assert turn and names[0].partition("/")[0] in printed and held(out) == planted


@pytest.mark.parametrize("manifest", [True, False])
@pytest.mark.parametrize(
    "name", ["sensors.csv", "figures/speed.png", "figures/speed.pdf", "picture.png", "report.html"]
)
def test_a_result_that_the_user_has_replaced_is_theirs(done, tmp_path, name, manifest):
    shutil.copytree(done / "run", out := tmp_path / "out")
    if not manifest:
        (out / ".roadfuse-manifest.json").unlink()
    planted = plant(out, name)
    assert name in roadfuse("report", out, "--csv", code=2, draw=True)
    roadfuse(*COMMANDS["run"], out, "--overwrite", code=0 if name == "sensors.csv" else 2)
    assert held(out).items() >= planted.items()


def test_a_folder_with_no_manifest_is_known_by_its_content(done, tmp_path):
    shutil.copytree(done / "run", out := tmp_path / "out", ignore=shutil.ignore_patterns(".*"))
    roadfuse(*COMMANDS["sweep"], out, "--overwrite")
    assert set(held(out)) == {name for name in held(done / "sweep") if not name.endswith(("png", "pdf", "html"))}


def test_inputs_stay_even_where_roadfuse_wrote_them(done, tmp_path):
    shutil.copytree(done / "run", out := tmp_path / "out")
    before = held(out)
    roadfuse("run", out, *TINY, "--seed", 1, "--set", "corridor.demand=demand.csv", "--overwrite", "--out", out)
    assert all(held(out)[name] == before[name] for name in ("scenario.toml", "demand.csv"))
    assert "scenario.used.toml" in summary(out)["scenario_files"]


def test_a_failed_run_does_not_block_the_corrected_one(tmp_path):
    class Failing(api.Fisher):
        def decide(self, means, reports):
            if reports.time_s[0] > 600:
                raise KeyError("mine")
            return super().decide(means, reports)

    day = api.simulate(api.load_scenario(None, {"time.duration_s": 1200, "filter.particles": 64}))
    groups = {"loop": api.SensorGroup("density_veh_km", api.Gaussian(5), Failing())}
    with pytest.raises(KeyError):
        api.assimilate(day, groups=groups, engine="inline", out=tmp_path / "out")
    roadfuse(*COMMANDS["run"], tmp_path / "out")
    assert summary(tmp_path / "out")["updates"] == 3


@pytest.mark.parametrize("name", ["run:07:30", "~/quoted", os.fsdecode(b"caf\xe9")])
def test_any_folder_name_works(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    roadfuse(*COMMANDS["run"], name, draw=name.startswith("caf"))
    assert api.load_scenario(name).settings.filter.particles == 64
    assert (tmp_path / name.removeprefix("~/") / "estimate.parquet").exists()


def test_an_unwritable_folder_is_refused_at_the_start():
    assert "cannot be written to" in roadfuse(*COMMANDS["run"], "/proc/out", code=2)


@pytest.mark.parametrize("content", ['{"format_version": 1, "kind": "other"}', "[1]", '{"accuracy": 0.9}'])
def test_another_program_s_summary_is_refused(tmp_path, content):
    (tmp_path / "summary.json").write_text(content)
    assert "not written by roadfuse" in roadfuse("report", tmp_path, code=2, draw=True)


@pytest.mark.parametrize("share", [0.01, 0.5, 0.999])
def test_a_damaged_table_is_named(done, tmp_path, share):
    shutil.copytree(done / "run", out := tmp_path / "out")
    content = bytearray((out / "estimate.parquet").read_bytes())
    content[int(share * len(content)) : int(share * len(content)) + 60] = b"\xff" * 60
    (out / "estimate.parquet").write_bytes(content)
    assert "estimate.parquet: missing, damaged" in roadfuse("report", out, code=2, draw=True)


def test_resuming_other_work_is_refused(done, tmp_path):
    assert "command was estimate, not run" in roadfuse(*COMMANDS["run"], done / "estimate", "--resume", code=2)
    shutil.copytree(WORK / "estimate-stopped", tmp_path / "old")
    assert "command was estimate, not run" in roadfuse(*COMMANDS["run"], tmp_path / "old", "--resume", code=2)
    shutil.copytree(done / "init", road := tmp_path / "road")
    shutil.copy(road / "demand.csv", road / "other.csv")
    sweep = ("sweep", road, *TINY, "--set", "corridor.demand=demand.csv,other.csv", "--out", tmp_path / "sweep")
    roadfuse(*sweep)
    (road / "other.csv").write_text("time_s,link_0\n0,1000\n")
    assert "tables has changed" in roadfuse(*sweep, "--resume", code=2)

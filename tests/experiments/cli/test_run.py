"""The `run` command: its files, its refusals and its care for what is already there."""

import errno
import re
import shutil

import numpy as np
import pyarrow.compute as pc
import pytest
import typer

from roadfuse.experiments.cli.main import app
from roadfuse.experiments.runner.journal import Journal
from roadfuse.experiments.storage import checksummed
from tests.support import SHORT, assert_same_results, flags, roadfuse, summary, table

RUN = ("run", "--engine", "inline", *flags(SHORT))


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    roadfuse(*RUN, "--out", folder := tmp_path_factory.mktemp("done"))
    return folder


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    """A run whose disk filled while it wrote its third checkpoint."""
    folder, write = tmp_path_factory.mktemp("stopped"), checksummed._Hashing.write

    def full(self, data):
        if "checkpoint-000000009" in self.file.name:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(self, data)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checksummed._Hashing, "write", full)
        assert "--resume" in roadfuse(*RUN, "--checkpoint-every", 3, "--out", folder, code=1)
    return folder


def test_the_summary_s_scores_follow_from_the_files(done):
    estimate, truth, found = table(done, "estimate"), table(done, "truth"), summary(done)
    assert len(estimate) == len(truth) == 12 * 128
    true = truth["density_veh_km"].to_numpy()[128:]
    mean, low, high = (estimate[f"density_veh_km{end}"].to_numpy()[128:] for end in ("", "_p05", "_p95"))
    assert found["mape_pct"] == pytest.approx(100 * np.mean(np.abs(mean - true) / true))
    assert found["coverage_90"] == pytest.approx(np.mean((low <= true) & (true <= high)))
    probes = table(done, "decisions").filter(pc.field("kind") == "probe").to_pydict()
    assert found["label_error_pct"] == pytest.approx(100 * np.mean(np.equal(probes["accepted"], probes["faulty"])))
    assert all(bool(reason) != accepted for reason, accepted in zip(probes["reason"], probes["accepted"], strict=True))
    assert found["format_version"] == 4 and not (done / "progress").exists()


def test_the_stored_scenario_repeats_the_run(done, tmp_path):
    roadfuse("run", done, "--engine", "inline", "--out", tmp_path)
    assert_same_results(done, tmp_path)


def test_results_are_replaced_only_when_asked_and_the_user_s_files_never(done, tmp_path):
    shutil.copytree(done, out := tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    edited = (out / "scenario.toml").read_text() + "# edited\n"
    (out / "scenario.toml").write_text(edited)
    assert "--overwrite" in roadfuse(*RUN, "--seed", 1, "--out", out, code=2)
    assert_same_results(done, out)
    roadfuse(*RUN, "--seed", 1, "--overwrite", "--out", out)
    assert summary(out)["settings"]["filter"]["seed"] == 1
    assert (out / "notes.txt").read_text() == "mine" and (out / "scenario.toml").read_text() == edited


@pytest.mark.parametrize(
    ("damaged", "update"), [(None, 6), ("checkpoint-000000006", 3), ("decisions-000001", 3), ("truth-000000", 0)]
)
def test_resuming_falls_back_past_damage(done, stopped, tmp_path, damaged, update):
    shutil.copytree(stopped, out := tmp_path / "out")
    assert not list(out.glob("*.parquet")) and not list(out.rglob("*.partial"))
    if damaged:
        content = bytearray((path := out / "progress" / f"{damaged}.arrow").read_bytes())
        content[len(content) // 2] ^= 1
        path.write_bytes(content)
    printed = roadfuse(*RUN, "--resume", "--shards", 2, "--out", out)
    assert ("damaged" in printed) == bool(damaged) and (f"from update {update} " in printed) == bool(update)
    assert_same_results(done, out)


@pytest.mark.parametrize(("damaged", "update"), [(False, 6), (True, 3)])
def test_shards_write_their_own_checkpoints_and_any_number_take_them_up(done, tmp_path, monkeypatch, damaged, update):
    run, checkpoint = (
        (*RUN, "--checkpoint-to", (tmp_path / "a b").as_uri(), "--out", tmp_path / "out"),
        Journal.checkpoint,
    )

    def interrupted(self, runner, seconds):
        checkpoint(self, runner, seconds)
        done = runner.done
        if done == 6:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "checkpoint", interrupted)
        roadfuse(*run, "--shards", 3, "--checkpoint-every", 3, code=130)
    shares = sorted(tmp_path.glob("a b/*/*.bin"))
    assert (
        len(shares) == 6
        and (tmp_path / "out/progress/checkpoint-000000006.arrow").stat().st_size < shares[0].stat().st_size
    )
    (mine := shares[0].with_name("notes.txt")).write_text("mine")
    if damaged:
        shares[-1].write_bytes(shares[2].read_bytes())
    assert f"from update {update} " in roadfuse(*run, "--shards", 2, "--resume")
    assert_same_results(done, tmp_path / "out")
    assert list(mine.parent.iterdir()) == [mine]


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_has_an_example_and_names_no_type(name):
    printed = roadfuse(name, "--help")
    assert f"Example: roadfuse {name} " in printed and not re.search(
        r"<(bool|str|int|float|path)>|TEXT|INTEGER", printed
    )


def test_resuming_with_other_settings_is_refused(stopped):
    assert "filter.alpha was 0.01, not 0.1" in roadfuse(*RUN, "--alpha", 0.1, "--resume", "--out", stopped, code=2)
    assert "--resume" in roadfuse(*RUN, "--out", stopped, code=2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--set", "probes.penetraton=0.1"), "Did you mean probes.penetration"),
        (("--alpha", 1.5), "filter.alpha is 1.5"),
        (("--set", "time.step_s=30"), "crosses link"),
        (("--particles", 2 * 10**9), "GiB"),
        (("--interval", 7), "whole number"),
        (("--gate", "best"), "'fisher'"),
        (("--set", "probes.faults={stuck = 1}"), "trips"),
        (("--engine", "spark"), "ray or inline"),
        (("missing.toml",), "missing.toml"),
    ],
)
def test_bad_input_is_refused_with_its_fix(tmp_path, arguments, message):
    assert message in roadfuse("run", *arguments, "--out", tmp_path / "out", code=2)
    assert not (tmp_path / "out").exists()

"""Any command, on a folder with links, edits and strangers' files, loses nothing and changes nothing outside it."""

import contextlib
import hashlib
import io
import json
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

import roadfuse as rf
from benchmarks.refusals import sumo
from roadfuse.experiments import pipeline
from roadfuse.experiments.jobs import sample
from roadfuse.experiments.jobs.learned import predictors
from roadfuse.experiments.report import pages, raw_picture
from roadfuse.experiments.runner.journal import Journal
from roadfuse.experiments.storage import contents, files
from roadfuse.experiments.storage.folder import MANIFEST
from roadfuse.experiments.studies import paper
from tests.experiments.jobs.learned.made_up import day
from tests.support import ROOT, roadfuse

INLINE = ("--engine", "inline")
TINY = (*INLINE, "--particles", 64, "--set", "time.duration_s=600", "--set", "filter.clean_floor=false")
LOOPS = ("--loops", "today.csv", "--direction", "increasing")
ESTIMATE = ("estimate", "road", *LOOPS, *INLINE, "--particles", 64, "--interval", 300)
COMMANDS = {
    "run": ("run", *TINY, "--csv", "--out"),
    "sweep": ("sweep", *TINY, "--csv", "--out"),
    "reproduce": ("reproduce", *TINY, "--csv", "--out"),
    "estimate": (*ESTIMATE, "--out"),
    "each": (*ESTIMATE, "--each", "day", "--out"),
    "learn": ("learn", "--loops", "days.csv", "--direction", "increasing", *INLINE, "--out"),
    "follow": ("follow", "road", "--particles", 64, "--interval", 300, "--out"),
    "inspect": ("inspect", *LOOPS, "--out"),
    "import": ("import", "net.xml", "--out"),
    "init": ("init",),
    "sample": ("init", "--sample"),
    "report": ("report", "--csv"),
}
SAVES = ("Scenario.save", "Filter.save")
RESUMABLE = ("run", "sweep", "reproduce", "estimate", "each", "learn", "follow")
IN_PASSING = ["progress", "progress/results", "progress/run.json", "progress/results/estimate.parquet", "figures"]
IN_PASSING += ["progress/results/mine.parquet", "progress/.notes.partial", ".roadfuse-lock", MANIFEST]
IN_PASSING += ["scenario.used.toml", "links.used.csv", "notes.txt"]
SEEDS = range(int(os.environ.get("ROADFUSE_FOLDER_SEEDS", 12)))


def do(command, out, *flags):
    """Returns the error, if it was refused."""
    if command in SAVES:
        try:
            save(command, out, bool(flags))
        except rf.InputError as error:
            return str(error)
        return None
    with open("today.csv", "rb") as feed, mock.patch.object(sys, "stdin", io.TextIOWrapper(feed)):
        printed = roadfuse(*COMMANDS[command], out, *flags, code=(0, 2), draw=True)
    return printed.partition("Error: ")[2] or None


def save(command, out, overwrite):
    if command == "Scenario.save":
        rf.load_scenario("road").save(out, overwrite=overwrite)
    else:
        with rf.Filter.for_scenario(rf.load_scenario(None, {"filter.particles": 64}), engine="inline") as live:
            live.save(out / "state.arrow")


def stop(out, *flags):
    """Leaves an unfinished run."""
    checkpoint = Journal.checkpoint

    def interrupted(*arguments):
        checkpoint(*arguments)
        raise KeyboardInterrupt

    with mock.patch.object(Journal, "checkpoint", interrupted):
        roadfuse(*COMMANDS["run"], out, "--checkpoint-every", 1, *flags, code=130)


def blank_report(run):
    return dict.fromkeys(contents.report_files(run.summary["kind"]), b"drawn")


def once(function):
    """Its first result, whatever it is given later."""
    results = []

    def remembered(*arguments):
        if not results:
            results.append(function(*arguments))
        return results[0]

    return remembered


@pytest.fixture(scope="module")
def done(tmp_path_factory):
    """What each command leaves. Only the files matter here, so nothing is drawn, and the road is learned once."""
    root = tmp_path_factory.mktemp("done")
    csv.write_csv(pa.concat_tables(map(day, range(3))), root / "days.csv")
    csv.write_csv(day(10, hours=(7, 7.25)), root / "today.csv")
    (root / "net.xml").write_bytes(sumo())
    with (
        contextlib.chdir(root),
        mock.patch.object(pages, "_files", blank_report),
        mock.patch.object(raw_picture, "_drawn", lambda *given: b"drawn"),
        mock.patch.object(sample, "_texts", lambda: [b"loops", b"probes"]),
        mock.patch.object(paper, "SEEDS", 1),
        mock.patch.object(predictors, "_EXAMPLES", 500),
        mock.patch.object(pipeline, "learned", once(pipeline.learned)),
    ):
        assert do("learn", "road") is None
        stop(root / "left" / "stopped")
        for command in (*COMMANDS, *SAVES):
            if command != "report":
                assert do(command, root / "left" / command) is None
        yield root / "left"


def held(folder):
    """Each entry: a link's target, a file's content, or None for a folder. No link is followed."""
    found = {}
    for place, folders, names in os.walk(folder):
        for path in (Path(place, name) for name in folders + names):
            content = None if path.is_dir() or path.is_symlink() else hashlib.sha256(path.read_bytes()).hexdigest()
            found[str(path.relative_to(folder))] = path.readlink() if path.is_symlink() else content
    return found


def untouched(folder):
    """With the times and modes, which show even a file that was opened to be written, or made and removed."""
    marks = {name: (folder / name).lstat() for name in [".", *held(folder)]}
    return held(folder), {name: (each.st_mtime_ns, each.st_mode) for name, each in marks.items()}


def scenarios(folder):
    """What each TOML file that loads stands for."""
    found = {}
    for path in folder.glob("*.toml"):
        with contextlib.suppress(rf.InputError):
            found[path.name] = rf.load_scenario(path).identity()
    return found


def opens(folder):
    with contextlib.suppress(rf.InputError):
        return bool(rf.load_result(folder))
    return False


class Meddler:
    """Changes a folder as its user or its sender might. `theirs` names what is then not roadfuse's."""

    def __init__(self, out, outside, names, random):
        self.out, self.outside, self.names, self.random, self.theirs = out, outside, names, random, set()

    def pick(self, names):
        return str(self.random.choice(sorted(names)))

    def make_room(self):
        """At a name that the command writes, or that the folder holds. None if that lies beyond a link or a file."""
        name = self.pick(self.names[self.random.integers(len(self.names))])
        path = self.out / name
        if any((self.out / each).is_symlink() or (self.out / each).is_file() for each in Path(name).parents):
            return None
        path.parent.mkdir(parents=True, exist_ok=True)
        moved = self.outside / f"moved-{len(held(self.outside))}"
        if os.path.lexists(path):
            path.rename(moved)
        return name, moved

    def plant(self, kind):
        if not (room := self.make_room()):
            return
        name, moved = room
        if kind == "stranger":
            (self.out / name).write_text(f"The user's own {name}")
        elif kind == "hard link":
            (self.out / name).hardlink_to(
                moved if moved.is_file() and not moved.is_symlink() else self.outside / "empty"
            )
        else:
            targets = {"link to a folder": "results", "link to a file": "notes.txt", "dangling link": "absent"}
            (self.out / name).symlink_to(self.outside / targets.get(kind, moved.name))
        if kind == "hard link":  # which is lost only if the file outside changes
            self.theirs.discard(name)
        else:
            self.theirs.add(name)

    def edit(self):
        """A blank line leaves a scenario or a table as valid as it was."""
        plain = [name for name, content in held(self.out).items() if isinstance(content, str) and name[0] != "."]
        if names := [name for name in plain if name.endswith((".toml", ".csv", ".html")) and "progress" not in name]:
            path = self.out / (name := self.pick(names))
            content = path.read_bytes()
            path.unlink()
            path.write_bytes(content + b"\n")
            self.theirs.add(name)

    def copy_scenario(self):
        if (self.out / "scenario.toml").is_file():
            shutil.copy(self.out / "scenario.toml", self.out / "mine.toml")
            self.theirs.add("mine.toml")

    def begin_work(self):
        if not os.path.lexists(self.out / "progress"):
            (self.out / "progress").mkdir()
            (self.out / "progress" / "run.json").write_text('{"format_version": 3, "identity": {}}')

    def forge_manifest(self):
        """It lists files outside the folder, and the user's own, with their true digests."""
        if MANIFEST in self.theirs or os.path.lexists(self.out / "thesis.pdf") or not (self.out / MANIFEST).is_file():
            return
        (self.out / "thesis.pdf").write_text("The user's own")
        self.theirs.add("thesis.pdf")
        names = ["thesis.pdf", "../outside/notes.txt", "../outside/results/estimate.parquet", f"{self.outside}/empty"]
        with contextlib.suppress(ValueError):
            manifest = json.loads((self.out / MANIFEST).read_text())
            for listed in manifest["written"].values():
                listed |= {name: [files.digest(self.out / name)] for name in names}
            files.write_json(self.out / MANIFEST, manifest)

    def lose_manifest(self):
        if MANIFEST not in self.theirs:
            (self.out / MANIFEST).unlink(missing_ok=True)

    def meddle(self):
        kinds = (
            "stranger",
            "hard link",
            "link to a folder",
            "link to a file",
            "dangling link",
            "link to itself, moved",
        )
        others = (self.edit, self.edit, self.copy_scenario, self.begin_work, self.forge_manifest, self.lose_manifest)
        for _ in range(self.random.integers(1, 4)):
            if self.random.random() < 0.5:
                self.plant(self.pick(kinds))
            else:
                others[self.random.integers(len(others))]()


def elsewhere(done, folder):
    """Another run's results, and some files of the user's."""
    shutil.copytree(done / "run", folder / "results")
    (folder / "notes.txt").write_text("The user's own")
    (folder / "empty").touch(0o600)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("command", [*COMMANDS, *SAVES])
def test_nothing_is_lost_whatever_the_folder_holds(done, tmp_path, command):
    own, outcomes = "run" if command == "report" else command, set()
    for seed in SEEDS:
        random = np.random.default_rng([seed, *command.encode()])
        start = own if seed % 2 else random.choice(["stopped", *sorted(each.name for each in done.iterdir())])
        shutil.copytree(done / start, out := tmp_path / str(seed) / "out")
        outside = elsewhere(done, out.with_name("outside"))
        folders = [name for name, content in held(done / own).items() if content is None]
        names = [held(done / own), held(out), IN_PASSING, [*folders, "progress", "progress/results"]]
        (meddler := Meddler(out, outside, names, random)).meddle()
        flags = ["--overwrite"] if command not in ("inspect", "report") and random.random() < 0.9 else []
        if command in RESUMABLE and random.random() < 0.2:
            flags = ["--resume"]
        before, around, roads, opened = held(out), untouched(outside), scenarios(out), opens(out)
        parts = {name: {path.name for path in rf.load_scenario(out / name).files} for name in roads}
        theirs = {name: before[name] for name in meddler.theirs if name in before}

        error = do(command, out, *flags)

        case, after, now = f"seed {seed}, on {start}: {theirs} {flags} {error}", held(out), scenarios(out)
        assert untouched(outside) == around, case
        assert after.items() >= theirs.items(), case
        assert opens(out) or not opened, case
        for name, road in roads.items():
            if error or theirs.keys() & parts[name]:
                assert now.get(name) == road, case
            assert name in now or name not in after, case  # it loads, unless it was replaced under another name
        if error:
            assert after.items() >= {name: each for name, each in before.items() if name != MANIFEST}.items(), case
        outcomes.add(bool(error))
    assert False in outcomes


@pytest.mark.parametrize(
    ("command", "name"),
    [("estimate", "progress/results"), ("run", "progress"), ("report", "figures"), ("each", "2024-03-14")],
)
def test_a_link_to_another_folder_is_refused(done, tmp_path, command, name):
    shutil.copytree(done / ("run" if command == "report" else command), out := tmp_path / "out")
    (out / "progress").mkdir()
    (out / "progress" / "run.json").write_text('{"format_version": 3, "identity": {}}')
    shutil.rmtree(out / name, ignore_errors=True)
    (out / name).symlink_to((outside := elsewhere(done, tmp_path / "outside")) / "results")
    around = untouched(outside)
    assert f"{name} is a link" in do(command, out, *([] if command == "report" else ["--overwrite"]))
    assert untouched(outside) == around


def test_a_folder_that_is_named_through_a_link_or_copied_with_hard_links_is_written(done, tmp_path):
    shutil.copytree(done / "run", backup := tmp_path / "backup")
    shutil.copytree(backup, tmp_path / "out", copy_function=os.link)
    (tmp_path / "latest").symlink_to(tmp_path / "out")
    around = untouched(backup)
    assert do("run", tmp_path / "latest", "--overwrite", "--seed", 7) is None
    assert untouched(backup) == around and rf.load_scenario(tmp_path / "out").settings.filter.seed == 7


def test_a_copied_checkpoint_leaves_the_shard_files_of_its_own_run(done, tmp_path):
    stop(tmp_path / "out", "--checkpoint-to", shares := tmp_path / "shares")
    around = held(shares)
    shutil.copytree(tmp_path / "out", tmp_path / "copy")
    assert do("run", tmp_path / "copy", "--resume") is None and held(shares) == around != {}
    assert do("run", tmp_path / "out", "--resume") is None and held(shares) == {}


@pytest.mark.parametrize("name", ["scenario.toml", "demand.csv", "usual.csv"])
@pytest.mark.parametrize("command", ["learn", "Scenario.save"])
def test_an_edited_scenario_is_kept_whole(done, tmp_path, command, name):
    shutil.copytree(done / command, out := tmp_path / "out")
    (out / name).write_text((out / name).read_text() + "\n")
    before, road = held(out), rf.load_scenario(out).identity()
    with mock.patch.object(pipeline, "read_days", side_effect=AssertionError("the refusal comes before any work")):
        for again in (command, "import", "init", "Scenario.save"):
            assert do(again, out, "--overwrite") and held(out) == before
    assert name in do(command, out, "--overwrite")
    assert do("run", out, "--overwrite") is None and (out / "scenario.used.toml").exists()
    assert rf.load_scenario(out).identity() == road


@pytest.mark.parametrize("edit", ["", "# Mine.\n"])
def test_a_road_is_learned_beside_a_scenario_that_is_no_result(done, tmp_path, edit):
    shutil.copytree(done / "init", out := tmp_path / "out")
    (out / "scenario.toml").write_text((out / "scenario.toml").read_text() + edit)
    before = {name: each for name, each in held(out).items() if name != MANIFEST}
    for flags in ((), ("--overwrite",)):
        assert "the learned road is scenario.used.toml" in roadfuse(*COMMANDS["learn"], out, *flags, draw=True)
        assert held(out).items() >= before.items()
    assert rf.load_scenario(out / "scenario.used.toml").identity() == rf.load_scenario("road").identity()


@pytest.mark.parametrize(("start", "flags"), [("estimate", ()), ("stopped", ()), ("follow", ("--overwrite",))])
def test_estimate_refuses_a_folder_before_it_reads(done, tmp_path, start, flags):
    shutil.copytree(done / start, out := tmp_path / "out")
    if flags:
        (out / "report.html").write_text("Mine")
    with mock.patch.object(pipeline, "read_roads", side_effect=AssertionError("the refusal comes before any work")):
        assert str(out) in do("estimate", out, *flags)


@pytest.mark.parametrize(
    ("name", "before", "after"),
    [
        ("scenario.toml", "", ""),
        ("scenario.toml", "ramps = 0.15", "ramps = 0.25"),
        ("scenario.toml", "ramps = 0.15", "ramps = 0.15  # as counted in May"),
        ("scenario.toml", "[noise]", "# As counted in May.\n[noise]"),
        ("demand.csv", "\n0,", "\n0,1"),
    ],
)
def test_a_scenario_that_format_1_saved_is_replaced_only_if_no_edit_is_lost(tmp_path, name, before, after):
    stored = ROOT / "tests" / "experiments" / "format1"
    for each in contents.scenario_files():
        shutil.copy(stored / each, tmp_path)
    text = (tmp_path / name).read_text()
    assert before in text
    (tmp_path / name).write_text(text.replace(before, after))
    was = held(tmp_path)
    assert do("init", tmp_path, "--overwrite") and held(tmp_path) == was
    with pytest.raises(rf.InputError, match="changed since") if after else contextlib.nullcontext():
        rf.load_scenario(stored).save(tmp_path, overwrite=True)
    assert (held(tmp_path) == was) == bool(after)
    if "#" not in after:
        rf.load_scenario(tmp_path, {"filter.seed": 5}).save(tmp_path, overwrite=True)
        assert rf.load_scenario(tmp_path).settings.filter.seed == 5


def test_a_scenario_that_is_not_edited_is_replaced_whole(done, tmp_path):
    shutil.copytree(done / "Scenario.save", out := tmp_path / "out")
    assert do("import", out, "--overwrite") is None and held(out) == held(done / "import")


def test_a_full_disk_leaves_the_scenario_that_was_there(done, tmp_path):
    shutil.copytree(done / "init", out := tmp_path / "out")
    with mock.patch.object(os, "fsync", side_effect=[None, None, OSError("No space")]), pytest.raises(OSError):
        save("Scenario.save", out, True)
    assert held(out) == held(done / "init")


@pytest.mark.parametrize(("command", "name"), [("run", "truth"), ("sweep", "results"), ("reproduce", "results")])
def test_simulations_write_csv_copies(done, command, name):
    assert len(csv.read_csv(done / command / f"{name}.csv")) == len(rf.load_result(done / command).tables[name]) > 0

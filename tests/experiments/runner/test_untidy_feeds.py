"""Feeds with wrong clocks, repeats, cut lines and changes of the clocks: `follow` uses every sound reading."""

import datetime
import itertools
import json
import os
import sys
import zoneinfo
from typing import NamedTuple
from unittest import mock

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import csv

from roadfuse.experiments.runner import follower
from roadfuse.sensors.live import arrivals, watched_folder
from tests.support import roadfuse

ZONE = "America/Denver"
CHANGES_S = {"back": 1730620800, "forward": 1710061200, "none": 1720000800}  # when Denver's clocks changed in 2024
HOUR_S, INTERVAL_S, STATIONS = 3600, 300, 4
COLUMNS = ("device", "time", "station", "start", "end", "position_m", "speed_m_s")


class Report(NamedTuple):
    """`sent_s` is the true time. A `sensor` whose name begins with S is a loop."""

    sent_s: float
    sensor: str
    time_s: float
    position_m: float
    speed_m_s: float
    sound: bool = True

    def cells(self):
        place = {"position_m": self.position_m, "speed_m_s": self.speed_m_s}
        if self.sensor.startswith("S"):
            return {"station": self.sensor, "start": local(self.time_s - INTERVAL_S), "end": local(self.time_s)} | place
        return ({"device": self.sensor} if self.sensor else {}) | {"time": local(self.time_s)} | place

    def as_json(self):
        return json.dumps(self.cells()) + "\n"

    def as_csv(self):
        cells = self.cells()
        return ",".join(str(cells.get(name, "")) for name in COLUMNS) + "\n"

    @property
    def key(self):
        return self.time_s, self.speed_m_s, self.sensor.startswith("S")


def local(time_s):
    return f"{datetime.datetime.fromtimestamp(time_s, zoneinfo.ZoneInfo(ZONE)):%Y-%m-%d %H:%M:%S}"


def speed(random):
    return round(random.uniform(24, 28) // 0.01 / 100 + 0.005, 3)


def loops(random, first_s, last_s, names=range(STATIONS)):
    ends_s = range(first_s + INTERVAL_S, last_s + 1, INTERVAL_S)
    return [
        Report(end_s + random.uniform(0, 40), f"S{at}", end_s, 800.0 * at, speed(random))
        for end_s, at in itertools.product(ends_s, names)
    ]


def trip(random, name, first_s, fixes=3, off_s=0, every_s=30):
    times_s = (first_s + every_s * np.arange(fixes)).tolist()
    return [
        Report(at_s + random.uniform(0, 20), name, at_s + off_s, 100 + 700.0 * (at % 4), speed(random), not off_s)
        for at, at_s in enumerate(times_s)
    ]


def traffic(random, first_s, last_s, every_s=45, named=True):
    starts_s = range(first_s + 1, last_s - 60, every_s)
    return [fix for start_s in starts_s for fix in trip(random, f"d{start_s}" if named else "", start_s)]


def burst(random, at_s, devices, fixes, off_s):
    """All at once, from devices that have not been heard before."""
    trips = (trip(random, f"x{at_s}-{number}", at_s, fixes, off_s, every_s=10) for number in range(devices))
    return [fix._replace(sent_s=at_s) for each in trips for fix in each]


@pytest.fixture(scope="module")
def roads(tmp_path_factory):
    """By whether the road has loops."""
    random, folders, first_s = np.random.default_rng(0), {}, CHANGES_S["none"]
    for with_loops in (True, False):
        folder, files = tmp_path_factory.mktemp("road"), []
        made = {"probes": traffic} | ({"loops": loops} if with_loops else {})
        for kind, make in made.items():
            rows = [each.cells() for each in make(random, first_s, first_s + 1800)]
            csv.write_csv(pa.Table.from_pylist(rows), folder / f"{kind}.csv")
            files += [f"--{kind}", folder / f"{kind}.csv"]
        quick = "--engine", "inline", "--particles", 32, "--interval", INTERVAL_S, "--gate", "none"
        roadfuse("estimate", *files, "--timezone", ZONE, *quick, "--out", folder / "road")
        folders[with_loops] = folder / "road"
    return folders


class Followed:
    """What reached the filter and what was published, over any number of runs."""

    def __init__(self, road, folder):
        self.road, self.folder, self.used, self.lines, self.told = road, folder, set(), [], ""

    def _run(self, *flags):
        with mock.patch.object(follower, "batch_of", wraps=follower.batch_of) as fed:
            printed = roadfuse("follow", self.road, *flags, "--resume", "--out", self.folder / "live")
        for readings in (call.args[0] for call in fed.call_args_list):
            self.used |= {(each.time_s, each.value, each.group != "probe") for each in readings}
        self.lines += [json.loads(line) for line in printed.splitlines() if line.startswith("{")]
        self.told += "".join(line for line in printed.splitlines(True) if not line.startswith("{"))
        return self

    def pipe(self, text, chunk_bytes=2**16):
        (self.folder / "feed").write_text(text)
        with (
            (self.folder / "feed").open() as feed,
            mock.patch.object(sys, "stdin", feed),
            mock.patch.object(arrivals, "_CHUNK_BYTES", chunk_bytes),
        ):
            return self._run()

    def watch(self, changes, killed=False):
        """`changes` is a generator, which changes the folder `in` between one look at it and the next."""
        looks = watched_folder.WatchedFolder.arrivals

        def between_changes(feed):
            steps = itertools.chain(changes, range(3))
            for arrival in looks(feed):
                yield arrival
                if not arrival.learnt and next(steps, "done") == "done":
                    break
            if killed:
                raise SystemExit(0)

        (self.folder / "in").mkdir(exist_ok=True)
        with (
            mock.patch.object(watched_folder.WatchedFolder, "arrivals", between_changes),
            mock.patch.object(watched_folder, "POLL_S", 0),
        ):
            return self._run("--watch", self.folder / "in")

    def assert_used(self, reports):
        """Each sound one at its true time, with no hours published before the first or after the last."""
        sound = {each.key for each in reports if each.sound}
        assert sound - self.used == set(), self.told[-600:]
        assert {key[1] for key in self.used} <= {each.speed_m_s for each in reports}
        assert 0 <= self.lines[-1]["time_s"] - max(sound)[0] <= 3 * INTERVAL_S
        assert min(sound)[0] - self.lines[0]["time_s"] < HOUR_S + INTERVAL_S


def as_json(reports):
    return "".join(each.as_json() for each in sorted(reports, key=lambda each: each.sent_s))


FIRST_S, LAST_S = CHANGES_S["none"], CHANGES_S["none"] + HOUR_S


@pytest.mark.parametrize(
    ("with_loops", "at_s", "devices", "fixes", "off_s"),
    [
        (True, 1200, 1, 40, 7200),
        (True, 0, 100, 5, 7200),
        (True, 1200, 100, 1, 600),
        (True, 3700, 100, 1, 7200),
        (False, 0, 1, 40, 7200),
        (False, 1200, 1, 300, 10),
        (False, 1200, 100, 5, 7200),
        (False, 1200, 100, 1, 400),
        (False, 0, 100, 1, -1e9),
    ],
)
def test_new_devices_with_wrong_clocks_do_not_move_the_feed_s(roads, tmp_path, with_loops, at_s, devices, fixes, off_s):
    random = np.random.default_rng(0)
    reports = traffic(random, FIRST_S, LAST_S) + burst(random, FIRST_S + at_s, devices, fixes, off_s)
    reports += loops(random, FIRST_S, LAST_S) if with_loops else []
    Followed(roads[with_loops], tmp_path).pipe(as_json(reports), 2000).assert_used(reports)


@pytest.mark.parametrize("with_loops", [True, False])
def test_slow_clocks_in_the_first_lines_of_a_recording_add_no_intervals(roads, tmp_path, with_loops):
    random = np.random.default_rng(0)
    reports = traffic(random, FIRST_S, LAST_S) + burst(random, FIRST_S + 900, 20, 1, -7200)
    reports += loops(random, FIRST_S, LAST_S) if with_loops else []
    followed = Followed(roads[with_loops], tmp_path).pipe(as_json(reports))
    followed.assert_used(reports)
    assert followed.lines[0]["time_s"] == FIRST_S + INTERVAL_S


def test_devices_that_run_ahead_a_little_at_a_time_do_not_pass_the_loops(roads, tmp_path):
    random = np.random.default_rng(0)
    trips = [trip(random, f"x{number}", FIRST_S + 1200, 20, 1, every_s=60) for number in range(40)]
    reports = [fix._replace(sent_s=FIRST_S + 1200) for together in zip(*trips, strict=True) for fix in together]
    reports += loops(random, FIRST_S, LAST_S) + traffic(random, FIRST_S, LAST_S)
    Followed(roads[True], tmp_path).pipe(as_json(reports), 2000).assert_used(reports)


@pytest.mark.parametrize(("sound", "off_s"), [(1, 7200), (1, -7200), (3, 7200), (3, -1e9 // 300 * 300)])
def test_one_loop_with_a_wrong_clock_is_outvoted(roads, tmp_path, sound, off_s):
    random = np.random.default_rng(0)
    wrong = [
        each._replace(sent_s=each.time_s - 1, time_s=each.time_s + off_s, sound=False)
        for each in loops(random, FIRST_S, LAST_S, [sound])
    ]
    reports = wrong + loops(random, FIRST_S, LAST_S, range(sound)) + traffic(random, FIRST_S, LAST_S)
    Followed(roads[True], tmp_path).pipe(as_json(reports), 2000).assert_used(reports)


@pytest.mark.parametrize("chunk_bytes", [2000, 2**16])
@pytest.mark.parametrize(("with_loops", "named"), [(True, True), (False, True), (False, False)])
def test_a_real_gap_is_crossed(roads, tmp_path, with_loops, named, chunk_bytes):
    random, reports = np.random.default_rng(0), []
    for first_s in (FIRST_S, FIRST_S + 7 * HOUR_S):
        reports += traffic(random, first_s, first_s + 1800, named=named)
        reports += loops(random, first_s, first_s + 1800) if with_loops else []
    Followed(roads[with_loops], tmp_path).pipe(as_json(reports), chunk_bytes).assert_used(reports)


def test_a_last_line_that_is_cut_short_is_not_read(roads, tmp_path):
    reports = loops(np.random.default_rng(0), FIRST_S, FIRST_S + 900)
    text = ",".join(COLUMNS) + "\n" + "".join(each.as_csv() for each in reports)
    followed = Followed(roads[True], tmp_path).pipe(text[:-6])
    assert followed.used == {each.key for each in reports[:-1]} and "line 13: it has no line end" in followed.told


def written(folder, random, pieces):
    """One growing file, written to any byte, and now and then rotated, cut back, or replaced by a copy."""
    path, header, rest = folder / "feed.csv", ",".join(COLUMNS) + "\n", ""
    path.write_text(header)
    yield
    for number, piece in enumerate(pieces):
        cut = random.integers(len(piece))
        with path.open("a") as file:
            file.write(rest + piece[:cut])
        rest = piece[cut:]
        yield
        if (fate := random.choice(["rotated", "cut back", "replaced", *["grows"] * 5])) == "replaced":
            (folder / "feed.tmp").write_text(path.read_text())
            os.replace(folder / "feed.tmp", path)
        elif fate != "grows":
            with path.open("a") as file:
                file.write(rest)
            if fate == "rotated":
                path.rename(folder / f"feed.csv.{number}")
            else:
                yield from range(2)
            path.write_text(header)
            rest = ""
    with path.open("a") as file:
        file.write(rest)
    yield


def untidy(random, change_s, with_loops):
    """Three hours round a change of the clocks, in the order in which they are sent."""
    first_s, last_s = change_s - 5400, change_s + 5400
    reports = traffic(random, first_s, last_s, random.choice([45, 200]), named=random.random() < 0.8)
    if with_loops:
        silent_s = random.uniform(first_s + 900, last_s) + np.array([0, random.choice([0, 2400, np.inf])])
        reports += [each for each in loops(random, first_s, last_s) if not silent_s[0] < each.time_s < silent_s[1]]
    for _ in range(random.integers(4)):
        at_s, off_s = random.integers(first_s + 900, last_s - 900), random.choice([-7200, 4 * HOUR_S, 86400, 3e7])
        reports += burst(random, int(at_s), *random.permutation([1, 60]), int(off_s))
    reports += trip(random, "fast clock", first_s + 600, 50, 5 * HOUR_S, every_s=180)
    repeats = [each._replace(sent_s=each.sent_s + random.uniform(0, 900)) for each in reports if random.random() < 0.05]
    return sorted(reports + repeats, key=lambda each: each.sent_s)


SEEDS = [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in (*range(3, 24), 1004, 1012))]


@pytest.mark.parametrize("seed", SEEDS)
def test_every_sound_reading_is_used(roads, tmp_path, seed):
    random, change, watched = np.random.default_rng(seed), list(CHANGES_S)[seed % 3], seed % 2
    with_loops = random.random() < 0.6
    reports = untidy(random, CHANGES_S[change], with_loops)
    followed = Followed(roads[with_loops], tmp_path)
    if watched:
        lines = [each.as_csv() for each in reports]
        changes = written(tmp_path / "in", random, ["".join(lines[at : at + 30]) for at in range(0, len(lines), 30)])
        followed.watch(itertools.islice(changes, random.integers(3, 12)), killed=True).watch(changes)
    else:
        lines = [each.as_json() for each in reports]
        for at in random.integers(len(lines), size=5):  # a line that broke off, and was sent again
            lines[at] = lines[at][: random.integers(len(lines[at]) - 2)] + "\n" + lines[at]
        followed.pipe("".join(lines), int(random.choice([3000, 2**16])))
    followed.assert_used(reports)


def test_a_rotated_file_is_not_read_again_and_a_finished_file_s_last_line_is_read(roads, tmp_path):
    reports = loops(np.random.default_rng(0), FIRST_S, LAST_S)
    header, lines = "Exported today\n" + ",".join(COLUMNS[2:]) + "\n", [each.as_csv()[2:] for each in reports]
    path = tmp_path / "in" / "feed.csv"

    def changes():
        path.write_text(header + "".join(lines[:20]) + "broken\n" + lines[20][:-6], "utf-16")
        yield from range(3)
        with path.open("a", encoding="utf-16") as file:
            file.write(lines[20][-6:] + "broken\n")
        path.rename(path.with_suffix(".1"))
        path.write_text(header + "".join(lines[21:30]).rstrip())
        yield from range(3)
        path.with_name("later.csv").write_text(header + "".join(lines[30:]))
        yield

    followed = Followed(roads[True], tmp_path).watch(changes())
    followed.assert_used(reports)
    assert followed.lines[-1]["dropped"] == {"unusable": 2} and f"{path}, line 23" in followed.told


@pytest.mark.slow
def test_files_of_the_repeated_hour_that_are_there_at_once_are_taken_in_the_order_they_were_written(roads, tmp_path):
    reports = loops(np.random.default_rng(0), CHANGES_S["back"] - 4200, CHANGES_S["back"] + 4200)
    (tmp_path / "in").mkdir()
    for number, (end_s, together) in enumerate(itertools.groupby(reports, lambda each: each.time_s)):
        (path := tmp_path / "in" / f"{99 - number}.json").write_text(as_json(together))
        os.utime(path, (end_s, end_s))
    Followed(roads[True], tmp_path).watch(iter(())).assert_used(reports)

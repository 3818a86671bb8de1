"""`follow`, fed what `estimate` was given."""

import csv
import itertools
import json
import subprocess
import sys
import threading

import numpy as np
import pytest

from tests.support import COMMAND, roadfuse, table, wait_for


@pytest.fixture(scope="module")
def feed(sample):
    """Both files' rows in order of time, with the name of their file."""
    rows = [(name, row) for name in ("loops", "probes") for row in csv.DictReader((sample / f"{name}.csv").open())]
    return sorted(rows, key=lambda each: time_of(each[1]))


def time_of(row):
    return float(row.get("time_s") or row["end_s"])


def assert_estimate(lines, estimated):
    published = {each["time_s"]: each for each in map(json.loads, lines)}
    expected = table(estimated, "estimate")
    assert list(published) == np.unique(expected["time_s"]).tolist()
    for name in ("speed_m_s", "density_veh_km_p95", "flow_veh_h"):
        assert [value for each in published.values() for value in each[name]] == expected[name].to_pylist()
    return list(published.values())[-1]


class Follower:
    def __init__(self, *arguments):
        command = [COMMAND, "follow", *map(str, arguments)]
        self.process = subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-1, text=True, errors="surrogateescape")
        self.lines = []
        self.reading = threading.Thread(target=lambda: self.lines.extend(self.process.stdout))
        self.reading.start()

    def send(self, lines):
        self.process.stdin.write("".join(f"{line}\n" for line in lines))
        self.process.stdin.flush()

    def end(self, kill=False):
        self.process.kill() if kill else self.process.stdin.close()
        self.reading.join(120)
        told = self.process.stderr.read()
        assert self.process.wait() == (-9 if kill else 0) and "Traceback" not in told, told
        return told


@pytest.mark.slow
def test_killed_twice_and_fed_rubbish_it_gives_the_real_time_estimate(feed, estimated, tmp_path):
    good, lines = [json.dumps(row) for _, row in feed], []
    wild = [feed[-1][1] | {"time_s": at, "device": "x", "position_m": 900} for at in (1e300, 4e9, "soon")]
    rubbish = ["{broken", "\udcff\udcfe", "1,2", "[1]", '{"a": {}}', '{"station": "new", "start_s": 1, "speed_m_s": 3}']
    rubbish += [json.dumps({"device": "x", "time_s": row["time_s"], "position_m": 900, "speed_m_s": 9}) for row in wild]
    third = len(good) // 3
    # The first restart is sent only what follows, and the second all of it again.
    for turn, part in enumerate([good[:third], rubbish + good[third : 2 * third], good]):
        follower = Follower(estimated, "--out", tmp_path, *["--resume"] * bool(turn))
        follower.send(part)
        if turn < 2:
            last = json.dumps(time_of(json.loads(part[-1])))
            wait_for(lambda: follower.lines and json.loads(follower.lines[-1])["time_s"] > float(last) - 160)  # noqa: B023
            wait_for(lambda: last in (tmp_path / "follow.log").read_text())  # noqa: B023
        told = follower.end(kill=turn < 2)
        lines += [line for line in follower.lines if line.endswith("\n")]
    last = assert_estimate(lines, estimated)
    assert last == json.loads((tmp_path / "latest.json").read_text())
    assert last["dropped"]["far ahead"] == 1 and last["dropped"]["unusable"] == 7 and last["dropped"]["late"] > third
    assert "Dropped: 1 far ahead" in told


def test_csv_with_both_kinds_under_one_header_and_then_silence(feed, estimated, tmp_path):
    names = list(dict.fromkeys(name for _, row in feed for name in row))
    follower = Follower(estimated, "--out", tmp_path, "--late", 1)
    early = [row for _, row in feed if time_of(row) <= 23700]
    follower.send(
        ["\ufeff" + ";".join(names), *(";".join(row.get(name, "") for name in names) + "\r" for row in early)]
    )
    wait_for(lambda: follower.lines and json.loads(follower.lines[-1])["time_s"] == 23700)  # by the time that passes
    follower.end()
    expected = table(estimated, "estimate")["speed_m_s"].to_pylist()
    speeds = [value for line in follower.lines for value in json.loads(line)["speed_m_s"]]
    assert len(follower.lines) == 10 and speeds == expected[: len(speeds)]


def test_files_in_a_folder_are_taken_in_order_of_time(feed, estimated, tmp_path):
    (tmp_path / "in").mkdir()
    for kind, period in {(kind, time_of(row) // 600) for kind, row in feed}:
        rows = [row for its, row in feed if its == kind and time_of(row) // 600 == period]
        with (tmp_path / "in" / f"{kind}-{99 - period:.0f}.csv").open("w") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    (tmp_path / "in" / "photo.png").write_bytes(bytes(range(256)))
    printed = roadfuse("follow", estimated, "--watch", tmp_path / "in", "--idle", 1, "--out", tmp_path / "out")
    last = assert_estimate([line for line in printed.splitlines() if line.startswith("{")], estimated)
    assert last["dropped"] == {"unusable": 1} and "photo.png" in printed
    assert "--resume" in roadfuse("follow", estimated, "--watch", tmp_path / "in", "--out", tmp_path / "out", code=2)


def test_a_user_s_file_and_a_simulated_scenario_are_refused(estimated, tmp_path):
    (tmp_path / "latest.json").write_text("{}")
    assert "not written by roadfuse" in roadfuse("follow", estimated, "--overwrite", "--out", tmp_path, code=2)
    roadfuse("init", tmp_path / "built-in")
    assert "not of a real road" in roadfuse("follow", tmp_path / "built-in", "--out", tmp_path / "out", code=2)


def test_coordinates_lanes_and_units_are_read_as_estimate_understood_them(feed, tmp_path):
    """The lanes are detectors of their own, with percentages and a placeholder. Nothing says the speeds' unit."""
    random, loops, fixes, places = np.random.default_rng(0), [], [], {}
    for kind, row in (each for each in feed if time_of(each[1]) < 24300):
        stamp = str(np.datetime64("2024-03-13") + np.timedelta64(int(float(row.get("time_s") or row["start_s"])), "s"))
        place = {"Lat": round(46.2 + float(row["position_m"]) / 111_160, 6), "Lon": -7.1}
        if kind == "probes":
            fixes.append({"Unit": row["device"], "At": stamp, **place, "Spd": round(3.6 * float(row["speed_m_s"]), 1)})
        for lane in range(1, 4) if kind == "loops" else ():
            name = f"{row['station']}-{lane}"
            places[name] = {"detector": name, "lane": lane} | place
            speed = 255 if random.random() < 0.2 else round(float(row["speed_m_s"]) * random.normal(3.6, 0.1))
            count = random.poisson(float(row["flow_veh_h"]) / 180)
            loops.append({"detector": name, "time": stamp, "volume": count, "occ": count / 2.5, "speed_kmh": speed})
    for name, rows in (("loops", loops), ("probes", fixes), ("stations", list(places.values()))):
        with (tmp_path / f"{name}.csv").open("w") as file:
            csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    files = [part for name in ("loops", "probes", "stations") for part in (f"--{name}", tmp_path / f"{name}.csv")]
    files += ["--probe-columns", "time=At", "--timezone", "Europe/Lisbon"]
    printed = roadfuse("inspect", *files, "--out", tmp_path / "seen")
    assert (tmp_path / "seen" / "readings.png").stat().st_size > 10_000 and "seen" not in printed.partition("To estim")[
        2
    ]
    roadfuse("estimate", *files, "--particles", 64, "--engine", "inline", "--out", tmp_path / "road")
    follower = Follower(tmp_path / "road", "--out", tmp_path / "live")
    follower.send(map(json.dumps, sorted(loops + fixes, key=lambda row: row.get("At") or row["time"])))
    follower.end()
    assert_estimate(follower.lines, tmp_path / "road")


def test_a_network_whose_roads_share_their_stations_names_is_followed_as_it_was_estimated(tmp_path, monkeypatch):
    rows = []
    for minute, at, (road, speed) in itertools.product(range(10), range(4), (("10 E", 28), ("5 N", 10))):
        x, y = (1000 * at, 0) if road == "10 E" else (1600, 1000 * at - 1500)
        name = "only here" if (road, at) == ("5 N", 3) else f"S{at}"
        row = {"station": name, "road": road, "position_m": 1000 * at, "x": x + 5e5, "y": y + 4e6}
        row |= {"start_s": 60 * minute, "end_s": 60 * minute + 60}
        rows.append(row | {"flow_veh_h": 4000 + 60 * (minute % 3), "speed_m_s": speed + minute % 5 / 10})
    with (loops := tmp_path / "loops.csv").open("w") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    quick = "--particles", 64, "--engine", "inline"
    roadfuse("estimate", "--loops", loops, "--network", "stations", *quick, "--out", tmp_path / "net")
    with loops.open("a") as file:  # a name of one road is no station of another
        for wrong in ({"road": "10 E"}, {"road": "11 E"}, {"road": "", "station": "S0"}):
            csv.writer(file).writerow((rows[-1] | {"position_m": 2500} | wrong).values())
    with loops.open() as feed:
        monkeypatch.setattr(sys, "stdin", feed)
        printed = roadfuse("follow", tmp_path / "net", "--out", tmp_path / "live")
    last = assert_estimate([line for line in printed.splitlines() if line.startswith("{")], tmp_path / "net")
    assert last["dropped"] == {"unusable": 3}
    assert "no station on the road '11 E'" in printed and "it names no road" in printed

"""Made-up files to stand in for the reader's own, under the names that the manual's `text` blocks use."""

import gzip
import itertools
import json
import shutil

import numpy as np
from pyarrow import csv

from tests.experiments.jobs.learned import made_up
from tests.sensors.files.files import table
from tests.support import ROOT, blocks

SPEED_M_S, DEGREE_M = 27, 111_200
STATIONS_M, MINUTES = (500, 1500, 2500), range(15)


def readings():
    """Each station's position, the start of a minute, its flow and its speed."""
    random = np.random.default_rng(0)
    return [
        (at_m, 60 * minute, 60 * random.poisson(40), round(random.normal(SPEED_M_S, 0.5), 1))
        for minute, at_m in itertools.product(MINUTES, STATIONS_M)
    ]


def fixes():
    """Each device's name, a time and its position, in order of time."""
    found = [(f"car{car}", 60 * car + second, SPEED_M_S * second) for car in range(12) for second in range(0, 110, 10)]
    return sorted(found, key=lambda fix: fix[1])


def write_loops(path):
    rows = [(f"S{at_m}", "A7", at_m, start_s, start_s + 60, *values) for at_m, start_s, *values in readings()]
    path.write_text(table("station,road,position_m,start_s,end_s,flow_veh_h,speed_m_s", rows))


def write_fixes(path):
    path.write_text(table("device,time_s,position_m,speed_m_s", [(*fix, SPEED_M_S) for fix in fixes()]))


def write_feed(folder, loops):
    """The program `my-feed`, which prints that file's rows as JSON."""
    lines = "\n".join(map(json.dumps, csv.read_csv(loops).to_pylist()))
    (folder / "my-feed").write_text(f"#!/bin/sh\ncat <<'END'\n{lines}\nEND\n")
    (folder / "my-feed").chmod(0o755)


def write_pems(folder):
    """Two freeways that cross, from six to seven on two mornings."""
    random = np.random.default_rng(0)
    stations = [(700 + at, 210, "W", 30 + at, 34.1, -118 + at / 57) for at in range(5)]
    stations += [(800 + at, 605, "N", 10 + at, 34.1 + (at - 2.2) / 69, -117.96) for at in range(5)]
    meta = table("ID,Fwy,Dir,Abs_PM,Latitude,Longitude,Type,Lanes", [(*each, "ML", 4) for each in stations], "\t")
    (folder / "d07_text_meta_2023_12_22.txt").write_text(meta)
    for day in (10, 11):
        rows = []
        for minute, (name, freeway, way, *_) in itertools.product(range(0, 60, 5), stations):
            measured = random.poisson(400), round(random.normal(0.08, 0.003), 4), round(random.normal(60, 1), 1)
            rows.append((f"01/{day}/2024 06:{minute:02}:00", name, 7, freeway, way, "ML", 1, 40, 100, *measured))
        text = table("", rows).replace("\n", ",,,,,0" * 8 + "\n")
        (folder / f"d07_text_station_5min_2024_01_{day}.txt.gz").write_bytes(gzip.compress(text.encode()))


def sumo_network():
    lanes = "".join(f'<lane id="e_{at}" speed="30" length="3000" shape="0,{3 * at} 3000,{3 * at}"/>' for at in (0, 1))
    return f'<net><edge id="e" from="1" to="2" type="highway.motorway" name="A7">{lanes}</edge></net>'


def write_sumo(folder):
    places = "".join(f'<inductionLoop id="S{at_m}" lane="e_0" pos="{at_m}"/>' for at_m in STATIONS_M)
    intervals = "".join(
        f'<interval begin="{start_s}" end="{start_s + 60}" id="S{at_m}" flow="{flow / 2}" speed="{speed}"/>'
        for at_m, start_s, flow, speed in readings()
    )
    steps = "".join(
        f'<timestep time="{time_s}"><vehicle id="{name}" x="{at_m}" y="0" speed="{SPEED_M_S}"/></timestep>'
        for name, time_s, at_m in fixes()
    )
    (folder / "road.net.xml").write_text(sumo_network())
    (folder / "road.add.xml").write_text(f"<additional>{places}</additional>")
    (folder / "loops.xml").write_text(f"<detector>{intervals}</detector>")
    (folder / "fcd.xml").write_text(f"<fcd-export>{steps}</fcd-export>")


def write_dated_files_with_coordinates(folder):
    def stamp(time_s):
        return f"2024-03-05T07:{time_s // 60:02}:{time_s % 60:02}Z"

    rows = [(f"S{at_m}", stamp(start_s), *values) for at_m, start_s, *values in readings()]
    (folder / "loops.csv").write_text(table("station,start,flow_veh_h,speed_m_s", rows))
    places = [(f"S{at_m}", 48 + at_m / DEGREE_M, 11) for at_m in STATIONS_M]
    (folder / "stations.csv").write_text(table("station,latitude,longitude", places))
    (folder / "fixes").mkdir()
    for name, own in itertools.groupby(sorted(fixes()), key=lambda fix: fix[0]):
        points = "".join(
            f'<trkpt lat="{48 + at_m / DEGREE_M}" lon="11"><time>{stamp(time_s)}</time></trkpt>'
            for _, time_s, at_m in own
        )
        (folder / "fixes" / f"{name}.gpx").write_text(f"<gpx><trk><trkseg>{points}</trkseg></trk></gpx>")


def for_files(folder):
    write_dated_files_with_coordinates(folder)
    write_pems(folder)
    write_sumo(folder)


def for_live(folder):
    write_loops(folder / "monday.csv")
    write_fixes(folder / "monday-fixes.csv")
    write_feed(folder, folder / "monday.csv")
    (folder / "incoming").mkdir()
    shutil.copy(folder / "monday.csv", folder / "incoming")


def for_networks(folder):
    write_pems(folder)
    (folder / "freeway.net.xml.gz").write_bytes(gzip.compress(sumo_network().encode()))
    write_loops(folder / "loops.csv")


def for_own_parts(folder):
    gate = blocks(ROOT / "docs" / "own-parts.md", "python")[0].partition("print(roadfuse.check")[0]
    (folder / "my_package").mkdir()
    for name in ("mine.py", "my_package/gates.py"):
        (folder / name).write_text(gate)
    write_loops(folder / "loops.csv")
    write_fixes(folder / "fixes.csv")


def for_past_days(folder):
    (folder / "march").mkdir()
    for number in (0, 1):
        csv.write_csv(made_up.day(number), folder / "march" / f"{number}.csv")
    csv.write_csv(made_up.ramps(0, 1), folder / "ramps.csv")
    csv.write_csv(made_up.day(3, hours=(6, 7)), folder / "today.csv")
    write_feed(folder, folder / "today.csv")


def for_public_data(folder):
    """Those commands read the public data alone."""


MAKERS = {
    "files.md": for_files,
    "live.md": for_live,
    "networks.md": for_networks,
    "own-data.md": write_pems,
    "own-parts.md": for_own_parts,
    "paper.md": for_public_data,
    "past-days.md": for_past_days,
    "public-data.md": for_public_data,
}

"""A station table and a loop file as PeMS writes them. 10 E crosses 5 N, and 7 S ends 2 km short of 10 E."""

import numpy as np
import pytest

import roadfuse as rf
from roadfuse.sensors.files.connectors import roads_joined

ROADS = {"10 E", "10 W", "105 E", "105 W", "710 N", "710 S", "2 W"}


@pytest.mark.parametrize(
    ("label", "own", "pairs"),
    [
        ("NB 710 TO WB 105 #2", "105 W", [("710 N", "105 W")]),
        ("EB/WB 105 TO SB 710", "710 S", [("105 E", "710 S"), ("105 W", "710 S")]),
        ("S/B 710 - W/B 10", "10 W", [("710 S", "10 W")]),
        ("10 e - 710 n", "10 E", [("10 E", "710 N")]),
        ("W10 - S710", "10 W", [("10 W", "710 S")]),
        ("CONNECTOR TO E/B 10", "710 S", [("710 S", "10 E")]),
        ("FROM 710", "10 W", [("710 N", "10 W"), ("710 S", "10 W")]),
        ("SB 710 FROM WB 10", "10 W", [("10 W", "710 S")]),
        ("EB 10 TO WB/SB 2", "2 W", [("10 E", "2 W")]),
        ("EB 10 TO DEL MAR", "10 E", []),
        ("EB 10 TO NB 99", "10 E", []),
        ("14TH STREET", "10 E", []),
    ],
)
def test_a_label_names_the_roads_that_it_joins(label, own, pairs):
    assert list(roads_joined(label, own, ROADS)) == pairs


def test_named_connectors_are_added_with_their_lanes_and_counts_and_every_road_s_broken_lines_are_told(tmp_path):
    mile = 1609.344 / 111_195
    places = {
        ("10", "E"): lambda at: (34, -118 + (at - 3) * mile / 0.829),
        ("5", "N"): lambda at: (34 + (at - 3) * mile, -118),
    }
    places["7", "S"] = lambda at: (34 + (1.25 + at) * mile, -118 + 2 * mile / 0.829)
    stations = [(*road, at, "ML", 4, "", 400) for road in places for at in np.arange(0, 6.1, 0.5)]
    stations += [("10", "E", 3, "FF", 3, "EB 10 TO NB 5", 100), ("10", "E", 5, "FF", 2, "SB 7 TO EB 10", 0)]
    table, lines = ["ID\tFwy\tDir\tAbs_PM\tLatitude\tLongitude\tType\tLanes\tName"], []
    for number, (freeway, way, at, kind, lanes, label, count) in enumerate(stations, 700001):
        table.append("\t".join(map(str, (number, freeway, way, at, *places[freeway, way](at), kind, lanes, label))))
        for minute in range(0, 20, 5):
            speed = "fast" if (at, minute) == (1, 5) else 60 + minute % 3 + number % 2
            readings = f"{count and count + minute % 3},{0.05 + minute / 1000},{speed}"
            lines.append(
                f"01/17/2024 07:{minute:02}:00,{number},7,{freeway},{way},{kind},.5,40,100,{readings}" + "," * 40
            )
    (tmp_path / "meta.txt").write_text("\n".join(table))
    (tmp_path / "day.txt").write_text("\n".join(lines))
    files = {"loops": tmp_path / "day.txt", "stations": tmp_path / "meta.txt", "network": "stations"}
    result = rf.estimate(**files, engine="inline", particles=64, out=tmp_path / "out")
    scenario = rf.load_scenario(result.folder)
    links, splits = scenario.road.links, scenario.road.splits
    firsts = {name: int(np.argmax(links["road"] == name)) for name in scenario.road_names[3:]}
    found = {name: (links["lanes"][at], float(splits[f"link_{at}"][0])) for name, at in firsts.items()}
    assert found == {
        "10 E to 5 N": (3, pytest.approx(0.25, abs=0.01)),
        "5 N to 10 E": (1, 0.1),
        "7 S to 10 E": (2, 0.1),
    }
    assert "names 2, and 1 of those are counted" in " ".join(result.summary["notes"])
    assert result.summary["broken_line_count"] == 3

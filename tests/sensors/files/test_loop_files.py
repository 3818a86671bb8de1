import gzip

import numpy as np
import pytest

from roadfuse import InputError
from roadfuse.sensors.files.cleaning.roads import Selection
from roadfuse.sensors.files.inputs import Inputs, read_inputs
from roadfuse.sensors.files.text.log import ReadLog


def loops_in(folder, content, stations=None, log=None, **more):
    (folder / "loops").write_bytes(content if isinstance(content, bytes) else content.encode())
    tables = {folder / f"stations{i}": text for i, text in enumerate(stations or ())}
    for path, text in tables.items():
        path.write_text(text)
    return read_inputs(Inputs([folder / "loops"], stations=list(tables), **more), log or ReadLog())


@pytest.mark.parametrize(
    "content",
    [
        "station,start_s,end_s,flow_veh_h,speed_m_s\nA,0,60,1800,15\nA,60,120,1800,15\n",
        "Detector,Lane,Begin,Count,Speed (km/h)\nA,1,0,10,36\nA,2,0,20,72\nA,1,60,10,36\nA,2,60,20,72\n",
        "id,end,Lane 1 Count,Lane 2 "
        "Count,count3,speed_1_kmh,speed_2_kmh,speed_3_kmh\nA,60,10,20,0,36,72,0\nA,120,10,20,0,36,72,0\n",
    ],
)
def test_lanes_add_up_to_the_station(tmp_path, content):
    (series,) = loops_in(tmp_path, content, ["station,km\nA,1.5\n"]).loops
    assert (series.name, series.station.position_m, series.end_s.tolist()) == ("A", 1500, [60, 120])
    assert series.readings["flow"] == pytest.approx(1800) and series.readings["speed"] == pytest.approx(15)


def test_a_flow_that_could_be_a_count_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match="flow=flow:UNIT"):
        loops_in(tmp_path, "position_m,start_s,end_s,flow\n5,0,300,400\n")


def test_pems_files_by_freeway_direction_and_postmile(tmp_path):
    meta = "ID\tFwy\tDir\tState_PM\tAbs_PM\tLatitude\tLongitude\tLength\tType\tLanes\tName\tUser_ID_1\n"
    stations = [
        (1, "W", 30.5, "ML"),
        (2, "W", 29.5, "ML"),
        (3, "E", 30.0, "ML"),
        (4, "W", 30.1, "OR"),
        (5, "W", 50, "ML"),
    ]
    meta += "".join(
        f"{n}\t210\t{way}\tR1\t{pm}\t34.1\t{pm / 60 - 118}\t.5\t{kind}\t4\tX\n" for n, way, pm, kind in stations
    )
    rows = [
        f"03/04/2024 07:{minute:02}:00,{n},7,210,{way},{kind},.5,40,{0 if minute == 5 else 100},400,.0867,60"
        + ",,,,,0" * 8
        for minute in (0, 5, 10)
        for n, way, _, kind in stations
    ]
    content = gzip.compress("\n".join(rows).encode())
    with pytest.raises(InputError, match=r"directions E and W.*--direction"):
        loops_in(tmp_path, content, [meta])
    observed = loops_in(tmp_path, content, [meta], select=Selection("210", "W", (25, 35)))
    assert [series.name for series in observed.loops] == ["1", "2"] and observed.direction == -1
    first = observed.loops[0]
    assert first.end_s.astype("M8[s]").astype(str).tolist() == ["2024-03-04T07:05:00", "2024-03-04T07:15:00"]
    assert (first.readings["flow"][0], first.readings["speed"][0]) == pytest.approx((4800, 26.8224))


def test_real_pems_metadata_places_a_station(data, tmp_path):
    (tmp_path / "day.txt").write_text("01/02/2024 00:00:00,715898,7,5,N,ML,.828,30,100,90,.02,65\n")
    observed = read_inputs(
        Inputs([tmp_path / "day.txt"], stations=[data / "pems" / "d07_text_meta_2023_12_22.txt"]), ReadLog()
    )
    assert (observed.loops[0].station.position_m / 1609.344, observed.direction) == pytest.approx((117.313, 1))


def test_sumo_detectors_become_stations_on_the_network(tmp_path):
    lanes = "".join(f'<lane id="e_{i}" length="1000" shape="200,{3 * i} 1200,{3 * i}"/>' for i in (0, 1))
    places = [(name, lane, at) for name, at in (("a", 100), ("b", 700)) for lane in (0, 1)]
    loops = "".join(f'<inductionLoop id="{n}_{lane}" lane="e_{lane}" pos="{at}"/>' for n, lane, at in places)
    rows = "".join(
        f'<interval begin="0" end="60" id="{n}_{lane}" flow="{600 * lane}" occupancy="4" speed="{25 if lane else -1}"/>'
        for n, lane, _ in places
    )
    found = loops_in(
        tmp_path, f"<detector>{rows}</detector>", [f"<additional>{loops}</additional>", f"<net>{lanes}</net>"]
    ).loops
    assert [(s.name, s.station.position_m, s.readings["flow"][0], s.readings["speed"][0]) for s in found] == [
        ("a", 300, 600, 25),
        ("b", 900, 600, 25),
    ]


def test_the_field_file_s_known_flaws_are_found(data):
    folder = data / "mobile-century"
    observed = read_inputs(
        Inputs([folder / "pems_splitData_NB.csv"], stations=[folder / "pems_prop_NB.csv"]), log := ReadLog()
    )
    assert sorted(row["line"] for row in log.broken) == [17210, 23115] and log.suspects["401062"] == "dead lanes 1, 2"
    assert len(observed.loops) == 27 and observed.direction == 1
    assert not any("direction" in note for note in log.notes)
    assert np.nanmedian([np.nanmedian(series.readings["flow"]) for series in observed.loops]) == pytest.approx(
        6000, rel=0.1
    )

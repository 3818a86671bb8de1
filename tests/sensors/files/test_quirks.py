"""Files that could be misread in silence: each gives the true values, or a refusal that names the cause."""

from collections import Counter

import numpy as np
import pytest

from roadfuse import InputError
from roadfuse.sensors.files.formats.rows import Hints
from roadfuse.sensors.files.text.log import ReadLog
from tests.sensors.files.files import pasted, read, readings, span, table
from tests.sensors.files.quirks import LINE, outcome

LOOPS = "station,time,position_m,count,speed_kmh"


def loop_rows(minutes=range(8), places=(0, 600, 1200), each=1):
    """3,600 veh/h at about 100 km/h."""
    return [
        [f"S{n}", f"2024-03-13 {7 + m // 60:02}:{m % 60:02}", at, 60 * each, 97 + (m + n) % 7]
        for m in minutes
        for n, at in enumerate(places)
    ]


def more(rows, *cells):
    return [[*row, *(cell(row) if callable(cell) else cell for cell in cells)] for row in rows]


def spoiled(rows, good, bad):
    return [[*row[:3], 0, 3, bad] if at % 7 == 3 else [*row, good] for at, row in enumerate(rows)]


def by_lane(*names, share=(20, 20, 20, 60), move=0):
    return [
        [*row[:2], row[2] + move * n, count, row[4], name]
        for row in loop_rows()
        for n, (name, count) in enumerate(zip(names, share, strict=False))
    ]


def lanes_as_stations():
    return [[f"{row[0]}{row[5]}", *row[1:5]] for row in by_lane(*"abc", share=(15, 20, 25), move=2)]


def test_random_mixes_of_quirks_are_read_rightly_or_refused_by_their_cause(tmp_path_factory):
    found = Counter(outcome(seed, tmp_path_factory.mktemp("mix")) for seed in range(36))
    assert found.keys() == {"right", "refused"} and found["right"] > 2 * found["refused"]


READ = {
    "a total lane": (f"{LOOPS},lane", by_lane(1, 2, 3, "Total"), ""),
    "a total lane with a number": (f"{LOOPS},lane", by_lane(1, 2, 3, 9), ""),
    "an interval that changes": (LOOPS, loop_rows(range(10)) + loop_rows(range(10, 60, 5), each=5), ""),
    "polls that thin out": (LOOPS, loop_rows(range(10)) + loop_rows(range(10, 60, 5)), ""),
    "a column of intervals": (f"{LOOPS},Period (min)", more(loop_rows(range(0, 40, 5)), 1), ""),
    "a flag": (f"{LOOPS},valid", spoiled(loop_rows(), "true", "false"), ""),
    "a flag by its values": (f"{LOOPS},Zustand", spoiled(loop_rows(), "OK", "ERROR"), ""),
    "a flag of codes": (f"{LOOPS},qc", spoiled(loop_rows(), 2, 5), "--loop-columns valid=qc:2"),
    "255": (LOOPS, [[*row[:4], 255 if at % 5 == 0 else row[4]] for at, row in enumerate(loop_rows())], ""),
    "a lane's flow": (
        "station,time,position_m,Flow (veh/h/lane),speed_kmh,lanes",
        [[*row[:3], 1200, row[4], 3] for row in loop_rows()],
        "",
    ),
    "a column of units": ("station,time,position_m,count,speed,u", more(loop_rows(), "km/h"), ""),
    "a ramp": (
        f"{LOOPS},kind",
        more(loop_rows(), "Mainline") + [["R", row[1], 900, 8, 40, "Off Ramp"] for row in loop_rows(places=[0])],
        "",
    ),
    "chainages": (
        "station,time,chainage,count,speed_kmh",
        [[*row[:2], f"K{12 + row[2] // 1000}+{row[2] % 1000:03}", *row[3:]] for row in loop_rows()],
        "",
    ),
    "lanes as stations": (LOOPS, lanes_as_stations(), "--loop-columns lane=station"),
    "a clock's digits": (
        "station,time,position_m,count,speed_kmh,date",
        [[row[0], int(row[1][-5:].replace(":", "")), *row[2:], "2024-03-13"] for row in loop_rows(range(55, 65))],
        "",
    ),
}


@pytest.mark.parametrize("name", READ)
def test_the_true_road_is_read(tmp_path, name):
    header, rows, flags = READ[name]
    loops = read(tmp_path, flags, loops=table(header, rows)).loops
    flow, speed = (np.concatenate([series.readings[role] for series in loops]) for role in ("flow", "speed"))
    assert np.diff([series.station.position_m for series in loops]) == pytest.approx([600, 600])
    assert flow == pytest.approx(3600) and speed[np.isfinite(speed)] == pytest.approx(27.8, abs=0.9)


def two_ways(one, other):
    return more(loop_rows(), one) + [[f"T{row[0]}", row[1], row[2] + 250, 50, 30, other] for row in loop_rows()]


REFUSED = {
    "directions N and S": (f"{LOOPS},Fahrtrichtung", two_ways("Northbound", "Southbound")),
    "'side' parts the stations": (f"{LOOPS},side", two_ways(1, 2)),
    "valid=qc:2": (f"{LOOPS},qc", spoiled(loop_rows(), 2, 5)),
    "lane=station": (LOOPS, lanes_as_stations()),
    "number of lanes is not known": ("station,time,position_m,Flow (vphpl),speed_kmh", loop_rows()),
    "'u' says mph": (f"{LOOPS},u", more(loop_rows(), "mph")),
    "'day'.*is not a date": (
        "station,day,time,position_m,count",
        [[row[0], day, row[1][-5:], *row[2:4]] for day in ("first", "second") for row in loop_rows()],
    ),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_refusal_names_its_cause(tmp_path, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, loops=table(*REFUSED[cause]))


def test_a_column_that_tells_queues_from_free_flow_is_only_noted(tmp_path):
    rows = [[*row[:4], row[4] / 4, "F"] if row[1] > "2024-03-13 07:19" else [*row, "B"] for row in loop_rows(range(30))]
    assert len(read(tmp_path, loops=table(f"{LOOPS},LOS", rows), log=(log := ReadLog())).loops) == 3
    assert log.files[0].unread == ["LOS"] and any("'LOS'" in note for note in log.notes)


def test_a_column_can_be_declared_harmless(tmp_path):
    assert len(read(tmp_path, "--loop-columns ignore=side", loops=table(f"{LOOPS},side", two_ways(1, 2))).loops) == 6


@pytest.mark.parametrize(
    ("header", "cells", "zone", "first"),
    [
        (LOOPS.replace("time", "Time (UTC)"), (), "Europe/Berlin", "07:00"),
        (f"{LOOPS},tz", ("America/Denver",), None, "13:00"),
        (f"{LOOPS},utc_offset", (2,), "Asia/Tokyo", "05:00"),
    ],
)
def test_a_zone_in_a_heading_or_a_column_wins(tmp_path, header, cells, zone, first):
    observed = read(tmp_path, loops=table(header, more(loop_rows(), *cells)), more={"hints": Hints(timezone=zone)})
    assert span(observed)[0] == f"2024-03-13T{first}:00"


def test_six_digit_dates_take_the_order_that_keeps_them_together(tmp_path):
    rows = [[n, day, hour, n * 800, 2000] for n in range(3) for day in (240313, 240314) for hour in range(1, 25)]
    flags, header = "--loop-columns end=hour:h", "station,date,hour,position_m,count"
    assert span(read(tmp_path, flags, loops=table(header, rows))) == ["2024-03-13T00:00:00", "2024-03-15T00:00:00"]
    with pytest.raises(InputError, match="ymd gives a start at 2024-03-13"):
        read(tmp_path, flags, loops=table(header, [row for row in rows if row[1] == 240313]))


def test_the_hour_that_comes_twice_is_left_out_without_a_zone(tmp_path):
    clock = [(hour, 100) for hour in (0, 1)] + [(hour, 60) for hour in (1, 2)]
    rows = [
        [n, f"2024-11-03 0{h}:{m:02}", n * 600, 300, v] for h, v in clock for m in range(0, 60, 5) for n in range(3)
    ]
    observed = read(tmp_path, loops=table(LOOPS, rows), log=(log := ReadLog()))
    assert len(readings(observed, "speed")) == 72 and any("--timezone" in note for note in log.notes)


def test_a_night_s_percentages_of_occupancy_make_no_queue(tmp_path):
    rows = [[*row[:3], 5, 0.62, 3] for row in loop_rows()]
    observed = read(tmp_path, loops=table("station,time,position_m,count,occupancy,lanes", rows))
    assert readings(observed, "density") == pytest.approx(2.9, abs=0.2)


def test_station_tables_with_other_spellings_and_no_place(tmp_path):
    loops = table("station,time,count", [[f"007{row[0][1]}", row[1], row[3]] for row in loop_rows()])
    places = [(70, 46.2, 7.1), (71, 0, 0), (72, 46.21, 7.1)]
    observed = read(tmp_path, loops=loops, stations=table("station,lat,lon", places))
    assert [round(series.station.position_m) for series in observed.loops] == [0, 1112]
    with pytest.raises(InputError, match=r"'0070'.*'D-70'"):
        read(tmp_path, loops=loops, stations=table("station,lat,lon", [(f"D-{n}", *rest) for n, *rest in places]))


def trips(form, cars=6):
    """At 25 m/s, northwards along the line."""
    return [
        form(f"c{n}", 40 * n + 5 * k, 125 * k + 50, round(46.2 + (125 * k + 50) / 111_160, 6))
        for n in range(cars)
        for k in range(14)
    ]


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("device,time_s,position_m,speed_kmh", lambda car, s, m, lat: (car, s, 3000 - m, -90)),
        ("device,time_s,position_m,speed_kmh", lambda car, s, m, lat: (car, s, m, 90 * (s % 25 > 5))),
        ("device,time_s,lat,NS,lon,EW,speed_kmh", lambda car, s, m, lat: (car, s, lat, "N", 7.1, "W", 90)),
        ("device,time_s,lat,lon,speed_kmh", lambda car, s, m, lat: (car, s, f"{lat}N", "7°06'W", 90)),
        (
            "device,time_s,lat,lon,Distance (m),speed_kmh",
            lambda car, s, m, lat: (car, s, lat, -7.1, m + 900 * int(car[1]), 90),
        ),
    ],
    ids=["signed", "zeros on the move", "a column of hemispheres", "letters and minutes", "a trip meter"],
)
def test_the_true_trips_are_read(tmp_path, header, form):
    fixes = read(tmp_path, probes=table(header, trips(form)), **{"line": LINE} if "lat" in header else {}).fixes
    assert fixes.speed_m_s == pytest.approx([25] * 84) and np.ptp(fixes.position_m) == pytest.approx(1625, abs=2)


def test_each_file_with_no_device_is_one_and_an_empty_one_is_passed_over(tmp_path):
    rows = trips(lambda car, s, m, lat: (s, m, 25))
    files = {f"car{n}.csv": table("time_s,position_m,speed", rows[14 * n : 14 * n + 14]) for n in (0, 1, 9)}
    fixes = read(tmp_path, probes=files).fixes
    assert fixes.names.to_pylist() == ["car0", "car1"] and fixes.speed_m_s.tolist() == [25] * 28


def test_times_with_no_seconds_give_no_speeds(tmp_path):
    with pytest.raises(InputError, match="too coarse"):
        read(tmp_path, probes=table("device,time,position_m", trips(lambda car, s, m, lat: (car, f"07:0{s // 60}", m))))


def test_only_answers_that_the_evidence_supports_are_given(tmp_path):
    stamps = trips(lambda car, s, m, lat: (car, 1.7e9 + s + 600 * (int(car[1]) % 2), 1.7e9 + s, m, 90))
    with pytest.raises(InputError) as error:
        read(tmp_path, probes=table("device,serverTime,fixTime,position_m,speed_kmh", stamps))
    assert pasted(error) == "--probe-columns time=fixTime"
    with pytest.raises(InputError, match="positions show") as error:
        read(tmp_path, probes=table("device,time_s,position_m,speed_kmh", trips(lambda *row: (*row[:3], 48.6))))
    assert not pasted(error)
    with pytest.raises(InputError, match=r"(?s)flow:veh/h gives 400 veh/h.*flow:count gives 4,800 veh/h") as error:
        read(tmp_path, loops="position_m,start_s,end_s,flow\n5,0,300,400\n")
    assert "alone fit" not in str(error.value)

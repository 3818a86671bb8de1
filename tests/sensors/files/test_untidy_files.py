"""Plain tables with the faults that real ones have."""

import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roadfuse import InputError
from roadfuse.sensors.files.text.log import ReadLog
from tests.sensors.files.files import MPH, pasted, read, readings, span, table

LOOPS = "station,time,position_m,count,speed_kmh"
FIXES = "device,time_s,position_m,speed_m_s"


def loop_rows(clock=lambda m: f"2024-03-15 07:{m:02}", names=("A", "B", "C")):
    return [[name, clock(m), 800 * n, 50, 90] for m in range(6) for n, name in enumerate(names)]


def trips(count=4):
    return [[f"car{n}", 200 * n + 10 * k, 250 * k, 25] for n in range(count) for k in range(8)]


def test_a_file_for_each_station(tmp_path):
    files = {
        f"site_N{n}.csv": table(
            "Date/Time (UTC-06:00),RadarSpeed (MPH)", [(f"3/15/2024 07:0{m}", 50 + n) for m in (0, 5)]
        )
        for n in (1, 10)
    }
    stations = table("station,km", [("N1", 0), ("N10", 1)])
    with pytest.raises(InputError) as error:
        read(tmp_path, loops=files, stations=stations)
    observed = read(tmp_path, pasted(error), loops=files, stations=stations)
    assert readings(observed, "speed") / MPH == pytest.approx([51, 51, 60, 60])
    assert span(observed) == ["2024-03-15T07:00:00", "2024-03-15T07:10:00"]


def test_a_flag_that_selects_nothing_is_an_error(tmp_path):
    with pytest.raises(InputError, match="names the freeway"):
        read(tmp_path, "--freeway 9", loops=table(LOOPS, loop_rows()))
    with pytest.raises(InputError, match="no loop file has"):
        read(tmp_path, "--loop-columns density=k", loops=dict.fromkeys("ab", table(LOOPS, loop_rows())))


def test_repeated_rows_of_one_station_are_averaged(tmp_path):
    rows = loop_rows()
    observed = read(tmp_path, loops=table(LOOPS, rows + [[*row[:3], 52, 90] for row in rows if row[0] == "B"]))
    assert [series.readings["flow"].mean() for series in observed.loops] == pytest.approx([3000, 3060, 3000])


def test_zeros_that_are_no_readings(tmp_path):
    rows = loop_rows()
    for row in rows[6:12]:
        row[3:] = 0, 0
    rows[0][4] = 0
    observed = read(tmp_path, loops=table(LOOPS, rows))
    speeds, flows = readings(observed, "speed"), readings(observed, "flow")
    assert speeds[np.isfinite(speeds)] == pytest.approx([25] * 11) and flows[np.isfinite(flows)].tolist() == [3000] * 12


@pytest.mark.parametrize(
    ("form", "first"),
    [
        ("20240315070{}", "2024-03-15T07:00:00"),
        ("20240315070{}00", "2024-03-15T07:00:00"),
        ("20240315T070{}00Z", "2024-03-15T07:00:00"),
        ("2024-03-15 07:0{}:00 PST", "2024-03-15T15:00:00"),
        ("2024-03-15 07:0{}:00 +0000 UTC", "2024-03-15T07:00:00"),
        ("2024-03-15T07:0{}:00+01:00[Europe/Paris]", "2024-03-15T06:00:00"),
        ("2024-03-15T07:0{}:00[Europe/Paris]", "2024-03-15T06:00:00"),
        ("31:0{}:00", "1970-01-02T07:00:00"),
    ],
)
def test_clocks(tmp_path, form, first):
    observed = read(tmp_path, loops=table(LOOPS, loop_rows(form.format)))
    assert span(observed)[0] == first and np.ptp(observed.span_s()) == 360


def test_times_of_day_run_through_midnight(tmp_path):
    rows = loop_rows(lambda m: f"23:5{7 + m}" if m < 3 else f"00:0{m - 3}")
    assert read(tmp_path, loops=table(LOOPS, rows)).span_s() == (86400 - 180, 86400 + 180)


def test_an_unset_clock_is_a_broken_line_and_a_rolled_over_one_is_mended(tmp_path):
    rows, log = [[name, 1709564400 + time, *rest] for name, time, *rest in trips()], ReadLog()
    for row in rows[:3]:
        row[1] = 944524800
    for row in rows[8:16]:
        row[1] -= 1024 * 7 * 86400
    fixes = read(tmp_path, probes=table(FIXES, rows), log=log).fixes
    assert [row["line"] for row in log.broken] == [2, 3, 4] and (len(fixes), np.ptp(fixes.time_s)) == (29, 640)


@pytest.mark.parametrize(
    ("header", "change", "devices"),
    [
        ("device,time_s,position_m", lambda row: row[:3], 4),
        (FIXES, lambda row: [*row[:3], -1 if row[2] % 500 else 25], 4),
        (FIXES, lambda row: ["bus", *row[1:]], 4),
    ],
    ids=["no speed", "minus one", "one id for all trips"],
)
def test_tracks_give_the_speeds_and_the_trips(tmp_path, header, change, devices):
    fixes = read(tmp_path, probes=table(header, map(change, trips()))).fixes
    assert (len(fixes), len(set(fixes.device))) == (32, devices) and fixes.speed_m_s == pytest.approx(25)


def test_an_id_that_differs_in_every_row_of_one_track(tmp_path):
    fixes = read(
        tmp_path, probes=table("TrackID,time_s,position_m,v", [(t / 7, t, 25 * t, 90) for t in range(60)])
    ).fixes
    assert len(fixes.names) == 1 and fixes.speed_m_s == pytest.approx(25)


def geojson(pieces, **more):
    lines = [{"type": "Feature", "geometry": {"type": "LineString", "coordinates": each}} for each in pieces]
    return json.dumps({"type": "FeatureCollection", "features": lines, **more})


@pytest.mark.parametrize(
    "line",
    [
        geojson([[[9, 45], [9, 45.01]], [[9, 45.02], [9, 45.01001]], [[9, 45.02], [9, 45.03]]]),
        geojson([[[500000, 4982950], [500000, 4986283]]], crs={"type": "name", "properties": {"name": "EPSG:32632"}}),
    ],
    ids=["pieces reversed and apart", "projected"],
)
def test_centre_lines(tmp_path, line):
    rows = [("a", 20 * k, 45 + 0.004 * k, 9, 22.2) for k in range(1, 7)]
    fixes = read(tmp_path, probes=table("device,time_s,lat,lon,speed_m_s", rows), line=line).fixes
    assert fixes.position_m == pytest.approx(444.5 * np.arange(1, 7), abs=3)


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Мост Южный", "cp1251"),
        ("北京西站", "gbk"),
        ("東京タワー", "cp932"),
        ("서울 역", "cp949"),
        ("Brücke", "cp1252"),
    ],
)
def test_code_pages(tmp_path, name, encoding):
    loops = table(LOOPS, loop_rows(names=("A", "B", name))).encode(encoding)
    assert read(tmp_path, loops=loops).loops[2].name == name


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("Süd 1,".encode(), "Süd\u00a01,".encode()),
        ("Süd".encode(), b"S\xfcd"),
        ("Süd 1,".encode(), b"Sud 1,"),
        (b",90\n", b",90 km/h\n"),
        (b",50,", ",\uff15\uff10,".encode()),
        (b",800,", b",,"),
        (b"kmh\n", b"kmh\n-,-,m,veh,km/h\n"),
        (b"kmh\n", b"kmh\nTotal,,,900,\n"),
    ],
)
def test_slips_of_typing_change_nothing(tmp_path, old, new):
    clean = table(LOOPS, loop_rows(names=("A", "B", "Süd 1"))).encode()
    observed = read(tmp_path, loops=clean.replace(old, new, 1))
    assert old in clean and [series.name for series in observed.loops] == ["A", "B", "Süd 1"]
    assert readings(observed, "flow").tolist() == [3000] * 18 and readings(observed, "speed") == pytest.approx(25)


@pytest.mark.parametrize(
    ("header", "cells", "problem"),
    [
        ("count", [4200], "flows reach 252,000 veh/h"),
        ("count,lanes", [50, 97201], "97,201 lanes"),
        ("speed_m_s", [100], "360 km/h"),
        ("count,speed_kmh,density_veh_km", [50, 90, 11], "3 times its speed times its density"),
    ],
)
def test_readings_that_no_road_has_are_refused(tmp_path, header, cells, problem):
    rows = [[*row[:3], *cells] for row in loop_rows()]
    with pytest.raises(InputError, match=problem):
        read(tmp_path, loops=table(f"station,time,position_m,{header}", rows))


def test_fixes_that_never_move_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"within 1\.8 m"):
        read(tmp_path, probes=table(FIXES, [[name, time, at / 1000, 25] for name, time, at, _ in trips(8)]))


def test_every_question_comes_at_once_with_a_line_that_works(tmp_path):
    loops = table(
        "station,time,milepost,offset,count", [[*row[:3], 0, 50] for row in loop_rows("03/04/2024 7:0{}".format)]
    )
    loops = loops.replace(",800,", ",1,").replace(",1600,", ",2,")
    with pytest.raises(InputError, match=r"(?s)could be the position.*day or its month") as error:
        read(tmp_path, loops=loops)
    assert read(tmp_path, pasted(error), loops=loops).loops[1].station.position_m == 1609.344


def test_mobile_century_needs_one_pasted_line(data, tmp_path):
    files = {
        kind: (data / "mobile-century" / name).read_bytes()
        for kind, name in (("loops", "loop.csv"), ("probes", "gps.csv"))
    }
    with pytest.raises(InputError) as error:
        read(tmp_path, **files)
    observed = read(tmp_path, pasted(error), **files)
    assert (len(observed.loops), len(observed.fixes), observed.span_s()) == (7, 19229, (0, 7200))
    assert np.quantile(observed.fixes.speed_m_s, 0.95) == pytest.approx(32, abs=1)


@settings(max_examples=60)
@given(
    st.sampled_from(["loops", "probes"]), st.lists(st.tuples(st.integers(0, 700), st.binary(max_size=6)), max_size=6)
)
def test_damaged_bytes_give_readings_or_a_message(tmp_path_factory, kind, damage):
    content = bytearray((table(LOOPS, loop_rows()) if kind == "loops" else table(FIXES, trips())).encode())
    for at, raw in damage:
        content[at : at + 3] = raw
    with contextlib.suppress(InputError):
        assert np.isfinite(read(tmp_path_factory.mktemp("damaged"), **{kind: bytes(content)}).span_s()).all()

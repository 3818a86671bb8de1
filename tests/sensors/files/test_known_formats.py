"""Other programs' layouts, read with no flags."""

import uuid
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from roadfuse import InputError
from roadfuse.sensors.files.formats.opening import files_in
from roadfuse.sensors.files.formats.rows import Hints
from roadfuse.sensors.files.inputs import Inputs, read_inputs
from roadfuse.sensors.files.text.log import ReadLog
from tests.sensors.files.files import MPH, pasted, read, readings, span, table

NORTH = '{"type": "LineString", "coordinates": [[11, 48], [11, 48.05]]}'
DEGREE_M = 111_190


def pems_meta(rise=1):
    rows = [(n, 5, "N", 1 + n / 2, 34 + rise * n / 138, -118, "ML", 3) for n in range(3)]
    return table("ID,Fwy,Dir,Abs_PM,Latitude,Longitude,Type,Lanes", rows, "\t")


def pems(clock, *cells):
    return table("", [(f"02/03/2024 {time}", n, *cells) for time in clock for n in range(3)])


@pytest.mark.parametrize(
    ("loops", "end"),
    [
        (pems(["06:00:00", "07:00:00"], 7, 5, "N", "ML", 0.5, 360, 100, 3600, 0.08, 50, *[""] * 30), "08:00:00"),
        (pems(["06:00:00", "06:05:00"], 7, 5, "N", "ML", 0.5, 30, 100, 300, 0.08, 50, *[""] * 40), "06:10:00"),
        (pems(["06:00:03", "06:00:31"], *[10, 0.08, 50] * 3, *[""] * 15), "06:01:00"),
    ],
    ids=["hourly", "five-minute", "30-second"],
)
def test_pems_clearinghouse_files(tmp_path, loops, end):
    observed = read(tmp_path, loops=loops, stations=pems_meta())
    assert span(observed) == ["2024-02-03T06:00:00", f"2024-02-03T{end}"] and observed.direction == 1
    assert readings(observed, "flow") == pytest.approx(3600) and readings(observed, "speed") == pytest.approx(50 * MPH)


def test_postmiles_that_rise_southward(tmp_path):
    loops = pems(["06:00:00"], 7, 5, "N", "ML", 0.5, 30, 100, 300, 0.08, 50)
    assert read(tmp_path, loops=loops, stations=pems_meta(rise=-1)).direction == -1


@pytest.mark.parametrize("flags", ["", "--loop-columns speed=AggSpeed:mph --loop-columns flow=AggFlow:count"])
def test_pems_web_exports_are_joined_without_their_imputed_rows(tmp_path, flags):
    files = {
        name: table(
            f"Time,Postmile (Abs),Postmile (CA),VDS,{name},# Lane Points,% Observed",
            [(f"07:{m:02}", n, n + 9, 900 + n, value, 4, 100 * (n != 1)) for m in (0, 5) for n in range(3)],
        )
        for name, value in (("AggSpeed", 20), ("AggFlow", 400))
    }
    observed = read(tmp_path, flags, loops=files)
    assert [series.name for series in observed.loops] == ["900", "902"]
    assert readings(observed, "flow") == pytest.approx(4800) and readings(observed, "speed") == pytest.approx(20 * MPH)


def test_segment_speeds_of_one_road_among_two(tmp_path):
    roads = {"I-9": 60, "ELM ST": 20}
    places = [(f"{road[0]}+{n}", road, "NORTHBOUND", 40 + n / 100, -100, 0.69, n) for road in roads for n in range(3)]
    files = {
        "stations": table("tmc,road,direction,start_latitude,start_longitude,miles,road_order", places),
        "loops": table(
            "tmc_code,measurement_tstamp,speed,reference_speed",
            [(name, f"2024-03-05 07:{m:02}:00", roads[road], 65) for name, road, *_ in places for m in (0, 5)],
        ),
    }
    with pytest.raises(InputError, match="2 roads"):
        read(tmp_path, **files)
    observed = read(tmp_path, "--freeway I-9", **files)
    assert len(observed.loops) == 3 and readings(observed, "speed") == pytest.approx(60 * MPH)
    assert np.ptp([series.station.position_m for series in observed.loops]) == pytest.approx(2221, abs=5)


def test_portal_detectors_are_lanes_of_their_stations_on_one_carriageway(tmp_path):
    places = [(f"{way}{n}{lane}", way, 5 + n, lane, f"{way}{n}") for way in (7, 8) for n in range(3) for lane in (1, 2)]
    files = {
        "stations": table("detectorid,highwayid,milepost,lanenumber,stationid", places),
        "loops": table(
            "detectorid,starttime,volume,speed",
            [(name, f"2024-03-05 07:0{m}:00", 20, 8 * way) for name, way, *_ in places for m in (0, 1)],
        ),
    }
    with pytest.raises(InputError) as error:
        read(tmp_path, **files)
    observed = read(tmp_path, pasted(error), **files)
    assert [series.name for series in observed.loops] == ["70", "71", "72"]
    assert readings(observed, "flow") == pytest.approx(2400) and readings(observed, "speed") == pytest.approx(56 * MPH)


SPEED_BANDS = (
    "0 - 10 mph," + "".join(f"{n + 1} - {n + 5} mph," for n in range(10, 60, 5)) + "61 - 70 mph,71 - 80 mph,80+ mph"
)
WEBTRIS = {
    "report": (
        "Site Name,Report Date,Time Period Ending,Time Interval,0 - 520 cm,521 - 660 cm,661 - 1160 cm,1160+ cm,"
        f"{SPEED_BANDS},Avg mph,Total Volume\n",
        "{site},05/03/2024 00:00:00,07:{minute}:00,28,750,0,0,0," + "," * 14 + "60,750\n",
    ),
    "site download": (
        "MIDAS ID, Legacy MIDAS ID, Site Name\nAB12, 3003, MIDAS site at M0/{site}; GPS Ref: 1;2; Southbound\n\n"
        "Local Date, Local Time, Day Type ID, Total Carriageway Flow, Total Flow vehicles less than 5.2m, Total Flow "
        "vehicles 5.21m - 6.6m, Total Flow vehicles 6.61m - 11.6m, Total Flow vehicles above 11.6m, Speed Value, "
        "Quality Index, Network Link Id, NTIS Model Version\n",
        "2024-03-05,07:{minute}:00,1,750,700,20,20,10,96.56,15,1230,17\n",
    ),
}


@pytest.mark.parametrize("name", WEBTRIS)
def test_webtris_periods_end_a_minute_after_their_label(tmp_path, name):
    head, row = WEBTRIS[name]
    files = {f"{s}.csv": head.format(site=s) + "".join(row.format(site=s, minute=m) for m in (14, 29)) for s in "XYZ"}
    observed = read(
        tmp_path, "--date-order dmy", loops=files, stations=table("site,km", zip("XYZ", range(3), strict=True))
    )
    assert span(observed) == ["2024-03-05T07:00:00", "2024-03-05T07:30:00"]
    assert readings(observed, "flow") == pytest.approx(3000)
    assert readings(observed, "speed") == pytest.approx(60 * MPH, abs=0.01)


@pytest.mark.parametrize("volume", [300, 1200])
def test_portal_s_distance_driven_tells_a_count_from_a_rate_and_part_counts_are_left_out(tmp_path, volume):
    header = "starttime,resolution,detector_id,speed,volume,occupancy,countreadings,delay,traveltime,vht,vmt"
    rows = [
        (f"2020-05-11T08:{m}:00-07:00", "00:15:00", n, 60, volume // part, 8, 45 // part, 0, 0.5, 2.5, 150 // part)
        for m, part in ((15, 1), (30, 3))
        for n in range(3)
    ]
    stations = table("detectorid,stationid,milepost", [(n, 10 + n, n) for n in range(3)])
    flows = readings(read(tmp_path, loops=table(header, rows), stations=stations), "flow")
    assert flows[::2].tolist() == [1200] * 3 and np.isnan(flows[1::2]).all()


def test_a_matrix_of_times_by_mileposts(tmp_path):
    loops = table("time,1.0,1.5,2.0", [(f"07:{m:02}", 60, 50, 40) for m in (0, 5)])
    with pytest.raises(InputError) as error:
        read(tmp_path, loops=loops)
    observed = read(tmp_path, pasted(error), loops=loops)
    assert [series.station.position_m for series in observed.loops] == pytest.approx([1609.344, 2414.016, 3218.688])
    assert readings(observed, "speed") / MPH == pytest.approx([60, 60, 50, 50, 40, 40])


NGSIM = [(1, t, 9, 1118000000000 + 1000 * t, 6, 65.617 * t, 0, 0, 15, 6, 2, 65.617, 0, 2, 0, 0, 0, 0) for t in range(9)]
GPX_POINT = '<trkpt lat="{}" lon="11"><ele>9</ele><time>2024-03-05T07:00:0{}Z</time></trkpt>'
TRACKS = {
    "ngsim": table("Vehicle_ID,Frame_ID,n,Global_Time,Local_X,Local_Y,gx,gy,l,w,c,v_Vel,a,Lane_ID,p,f,sh,th", NGSIM),
    "ngsim text": table("", NGSIM, "   "),
    "ngsim arterial": table("", [(*row[:14], 101, 201, 0, 2, 2, 1, *row[14:]) for row in NGSIM], "  "),
    "pneuma": "track_id; type; traveled_d; avg_speed; lat; lon; speed; lon_acc; lat_acc; time\n1; Car; 160; 72; "
    + "".join(f"{48 + 20 * t / DEGREE_M}; 11; 72; 0; 0; {t}; " for t in range(9)),
    "gpx": f"<gpx><trk><trkseg>{''.join(GPX_POINT.format(48 + 20 * t / DEGREE_M, t) for t in range(9))}</trkseg>"
    "</trk></gpx>",
    "sumo past a day": "<fcd-export>"
    + "".join(
        f'<timestep time="{f"23:59:5{t + 6}" if t < 4 else f"1:00:00:0{t - 4}"}">'
        f'<vehicle id="a" x="{20 * t}" y="0" speed="20"/></timestep>'
        for t in range(9)
    )
    + "</fcd-export>",
}


@pytest.mark.parametrize("name", TRACKS)
def test_a_track_in_any_layout(tmp_path, name):
    fixes = read(tmp_path, probes=TRACKS[name], **{"line": NORTH} if name in ("pneuma", "gpx") else {}).fixes
    assert len(fixes.names) == 1 and np.diff(fixes.time_s) == pytest.approx([1] * 8)
    assert np.diff(fixes.position_m) == pytest.approx(20, abs=0.1) and fixes.speed_m_s == pytest.approx(20, abs=0.1)


def test_a_partitioned_spark_folder_with_int96_times_and_uuids(tmp_path):
    for part in (0, 1):
        (folder := tmp_path / f"fleet={part}").mkdir()
        (folder / "_SUCCESS").touch()
        columns = {
            "device": pa.array([uuid.UUID(int=part).bytes] * 2, pa.binary(16)),
            "timestamp": pa.array([1709564400, 1709564410], pa.timestamp("s")),
            "position_m": [0, 250],
            "speed_m_s": [25, 25],
        }
        pq.write_table(pa.table(columns), folder / "part.parquet", use_deprecated_int96_timestamps=True)
    inputs = Inputs(probes=files_in([tmp_path]))
    fixes = read_inputs(replace(inputs, hints=Hints(timezone="America/Los_Angeles")), ReadLog()).fixes
    assert fixes.names.to_pylist() == [str(uuid.UUID(int=part)) for part in (0, 1)]
    assert fixes.time_s.tolist() == [1709564400, 1709564410] * 2


EDGES = {"a": "0,0 2000,0", "b": "2000,0 2000,800", "c": "2000,800 0,800"}
DETECTORS = [(f"d{n}_{lane}", f"{edge}_{lane}") for n, edge in enumerate(EDGES) for lane in (0, 1)]
SUMO = {
    "road.net.xml": "<net>"
    + "".join(
        f'<lane id="{edge}_{lane}" length="{800 if edge == "b" else 2000}" shape="{shape}"/>'
        for edge, shape in EDGES.items()
        for lane in (0, 1)
    )
    + "</net>",
    "road.add.xml": "<additional>"
    + "".join(f'<inductionLoop id="{name}" lane="{lane}" pos="500"/>' for name, lane in DETECTORS)
    + "</additional>",
}


def intervals(attributes):
    rows = (f'<interval begin="0" end="120" id="{name}" {attributes}/>' for name, _ in DETECTORS)
    return f"<detector>{''.join(rows)}</detector>"


@pytest.mark.parametrize(
    "loops",
    [
        intervals('nVehContrib="36" flow="1080" occupancy="5.5" speed="27"'),
        intervals('sampledSeconds="400" density="22.2" flow="2160" occupancy="5.5" speed="27"'),
        table(
            "interval_begin,interval_end,interval_id,interval_flow,interval_occupancy,interval_speed",
            [(0, 120, name, 1080, 5.5, 27) for name, _ in DETECTORS],
            ";",
        ),
    ],
    ids=["xml", "mesoscopic", "csv"],
)
def test_sumo_loops_on_a_road_that_turns_back(tmp_path, loops):
    observed = read(tmp_path, loops=loops, stations=SUMO)
    assert np.diff([series.station.position_m for series in observed.loops]) == pytest.approx([2000, 800], abs=1)
    assert readings(observed, "flow") == pytest.approx(2160) and observed.direction == 1


def test_sumo_edges_join_by_their_connections_and_each_loop_is_one_lane(tmp_path):
    shapes = {"a": "0,0 1000,0", "b": "1090,0 1090,1000"}
    lanes = [f'<lane id="{e}_{n}" length="1000" shape="{shape}"/>' for e, shape in shapes.items() for n in (0, 1)]
    places = {"d0_0": ("a_0", 500), "d0_1": ("a_1", 500.4), "d1_0": ("b_0", -500)}
    loops = [f'<inductionLoop id="{name}" lane="{lane}" pos="{at}"/>' for name, (lane, at) in places.items()]
    stations = {
        "n.xml": f'<net>{"".join(lanes)}<connection from="a" to="b"/></net>',
        "a.xml": f"<a>{''.join(loops)}</a>",
    }
    rows = "".join(f'<interval begin="0" end="60" id="{name}" flow="900" speed="27"/>' for name in places)
    observed = read(tmp_path, loops=f"<detector>{rows}</detector>", stations=stations)
    assert np.diff([series.station.position_m for series in observed.loops]) == pytest.approx([1090], abs=1)
    assert readings(observed, "flow").tolist() == [1800, 1800]


def test_sumo_output_that_cannot_be_used_says_why(tmp_path):
    with pytest.raises(InputError, match=r"E2.*Induction loops"):
        read(tmp_path, loops=intervals('sampledSeconds="9" meanSpeed="27"'), stations=SUMO)
    fcd = '<fcd-export><timestep time="0"><vehicle id="a" x="13.40012" y="52.50012" speed="9"/></timestep></fcd-export>'
    with pytest.raises(InputError, match=r"degrees.*fcd-output.geo"):
        read(tmp_path, probes=fcd, stations=SUMO)

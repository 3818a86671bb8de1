"""Files as people save them must read as the clean one does."""

import datetime
import gzip
import json

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pyproj
import pytest

from roadfuse import InputError
from roadfuse.sensors.files.formats.rows import Hints
from roadfuse.sensors.files.inputs import Inputs, read_inputs
from roadfuse.sensors.files.text.log import ReadLog

HEADER = ["device", "time_s", "position_m", "speed_m_s"]
NOON = datetime.datetime(2024, 3, 25, 12, tzinfo=datetime.UTC)
ROWS = [[f"Zoë {d}", NOON.timestamp() + 40 * d + 10 * i, 100.5 + 205 * i, 20.5] for d in range(4) for i in range(12)]


def text_of(rows=ROWS, header=HEADER, separator=","):
    return "\n".join(separator.join(map(str, row)) for row in [header, *rows]) + "\n"


def dated(form, hours=0):
    moments = (datetime.datetime.fromtimestamp(row[1] + 3600 * hours, datetime.UTC) for row in ROWS)
    return text_of(
        [[r[0], m.strftime(form), *r[2:]] for r, m in zip(ROWS, moments, strict=True)],
        ["device", "Time", *HEADER[2:]],
        ";",
    )


def read(folder, content, log=None, **more):
    (path := folder / "fixes.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_inputs(Inputs(probes=[path], **more), log or ReadLog())


def assert_clean(observed, tolerance=1e-6):
    fixes = observed.fixes
    assert fixes.names.take(fixes.device).to_pylist() == [row[0] for row in ROWS]
    found = np.column_stack([fixes.time_s, fixes.position_m, fixes.speed_m_s])
    assert np.abs(found - [row[1:] for row in ROWS]).max() < tolerance and observed.direction == 1


SAVED = {
    "clean": text_of(),
    "gzip": gzip.compress(text_of().encode()),
    "utf-16 with tabs": text_of(separator="\t").encode("utf-16"),
    "windows": text_of().replace("\n", "\r\n").encode("cp1252"),
    "decimal commas": text_of(separator=";").replace(".", ",").encode("utf-8-sig"),
    "title and blank rows": "Export of fixes\n\n" + text_of().replace("\n", "\n,,,\n\n"),
    "unsorted and repeated": text_of(ROWS[::-1] + ROWS[:9]),
    "quoted": text_of([[f'"{cell}"' for cell in row] for row in ROWS]),
    "other names": text_of(
        [[d, t * 1000, x / 1000, v * 3.6] for d, t, x, v in ROWS],
        ["Vehicle ID", "TIMESTAMP", "Distance (km)", "Speed [km/h]"],
    ),
    "a unit that the track shows": text_of([[*row[:3], row[3] / 0.44704] for row in ROWS], [*HEADER[:3], "speed"]),
    "iso": dated("%Y-%m-%dT%H:%M:%S+02:00", 2),
    "day first": dated("%d/%m/%Y %H:%M:%S"),
    "month first": dated("%m/%d/%y %I:%M:%S %p"),
    "month by name": dated("%a, %d %b %Y %H:%M:%S GMT"),
}


@pytest.mark.parametrize("name", SAVED)
def test_however_it_was_saved(tmp_path, name):
    assert_clean(read(tmp_path, SAVED[name]))


def test_parquet_and_a_workbook_together(tmp_path):
    columns = dict(zip(HEADER, zip(*ROWS[:30], strict=True), strict=True))
    pq.write_table(pa.table({name: list(cells) for name, cells in columns.items()}), tmp_path / "a.parquet")
    book = openpyxl.Workbook()
    for row in [["Fixes"], HEADER, *ROWS[20:]]:
        book.active.append(row)
    book.save(tmp_path / "b.xlsx")
    assert_clean(read_inputs(Inputs(probes=[tmp_path / "b.xlsx", tmp_path / "a.parquet"]), ReadLog()))


def test_broken_and_stray_lines_are_listed_or_refused(tmp_path):
    content = text_of(
        [*ROWS[:5], ["a", 5], ["a", ROWS[0][1], "far", 3], *ROWS[5:], ["a", 0, 100, 3], ["Total", *ROWS[0][1:]]]
    )
    assert_clean(read(tmp_path, content, log := ReadLog()))
    assert sorted(row["line"] for row in log.broken) == [7, 8, 52, 53]
    with pytest.raises(InputError, match="line 7"):
        read(tmp_path, content, ReadLog(strict=True))


@pytest.mark.parametrize(
    ("content", "flag", "remedy"),
    [
        (dated("%m/%d/%Y %H:%M:%S").replace("/25/", "/04/"), "--date-order mdy", {"hints": Hints(date_order="mdy")}),
        (
            text_of([[d, t / 86400 + 25569, x, v] for d, t, x, v in ROWS], ["device", "time", *HEADER[2:]]),
            "time=time:days",
            {"columns": {"probe": {"time": "time:days"}}},
        ),
        (
            text_of(header=[*HEADER[:2], "pos", "speed_m_s"]),
            "position=pos:UNIT",
            {"columns": {"probe": {"position": "pos:m"}}},
        ),
        (
            text_of(header=[*HEADER[:3], "speed_mph"]),
            "speed=speed_mph:m/s",
            {"columns": {"probe": {"speed": "speed_mph:m/s"}}},
        ),
        (
            text_of([[*r, r[3]] for r in ROWS], [*HEADER[:3], "v", "speed"]),
            "speed=v",
            {"columns": {"probe": {"speed": "v"}}},
        ),
    ],
)
def test_doubt_stops_with_the_flag_that_settles_it(tmp_path, content, flag, remedy):
    with pytest.raises(InputError, match=flag):
        read(tmp_path, content)
    assert read(tmp_path, content, **remedy).fixes.speed_m_s.tolist() == [20.5] * len(ROWS)


def test_a_span_of_years_is_refused(tmp_path):
    with pytest.raises(InputError, match="--since"):
        read(tmp_path, text_of(ROWS + [[d, t - 4e8, x, v] for d, t, x, v in ROWS]))


def test_local_times_run_on_through_the_hour_that_comes_twice(tmp_path):
    clock = ["00:59:00", "01:00:00", "01:59:00", "01:00:00", "01:30:00", "02:00:00"]
    content = text_of([["a", f"2023-11-05 {time}", 100, 0] for time in clock], ["device", "time", *HEADER[2:]])
    time_s = read(tmp_path, content, hints=Hints(timezone="America/Los_Angeles")).fixes.time_s
    assert time_s[0] == datetime.datetime(2023, 11, 5, 7, 59, tzinfo=datetime.UTC).timestamp()
    assert np.diff(time_s).tolist() == [60, 3540, 60, 1800, 1800]


def test_coordinates_are_matched_and_other_roads_dropped(tmp_path):
    def place(along_m, aside_m=5):
        geod = pyproj.Geod(ellps="WGS84")
        return geod.fwd(*geod.fwd(8.5, 47.3, 40, along_m)[:2], 130, aside_m)[:2]

    (tmp_path / "line.json").write_text(
        json.dumps({"type": "LineString", "coordinates": [place(m, 0) for m in (0, 1500, 3000)]})
    )
    rows = [[d, t, *place(x), v] for d, t, x, v in ROWS]
    rows += [["beside", t, *place(x, 300), v] for _, t, x, v in ROWS[:12]]
    rows += [["oncoming", t, *place(2800 - x, -15), v] for _, t, x, v in ROWS[:12]]
    content = text_of(rows, ["device", "time_s", "lon", "lat", "speed_m_s"])
    assert_clean(read(tmp_path, content, centre_line=tmp_path / "line.json"), 0.1)


def test_falling_postmiles_set_the_direction(tmp_path):
    rows = [[d, t, 30 - x / 1609.344, v] for d, t, x, v in ROWS]
    assert read(tmp_path, text_of(rows, ["device", "time_s", "Postmile", "speed_m_s"])).direction == -1

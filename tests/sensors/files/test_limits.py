"""Files past the limits of docs/files.md are refused by name, and sound files of the same kinds are read."""

import bz2
import gzip
import io
import lzma
import re
import tracemalloc
import zipfile
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from benchmarks import refusals
from roadfuse import InputError, load_result, load_scenario
from roadfuse.sensors.files import questions
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import open_table
from tests.sensors.files.files import read, table
from tests.support import roadfuse

FIXES = {"device": ["a"] * 9, "time_s": list(range(9)), "position_m": list(range(0, 180, 20))}
TEXT = table(",".join(FIXES), zip(*FIXES.values(), strict=True)).encode()
METHODS = {"bzip2": zipfile.ZIP_BZIP2, "LZMA": zipfile.ZIP_LZMA}


def zipped(method, files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, each in files.items():
            archive.writestr(name, each)
    return content.getvalue()


def many_small_bombs():
    """Each is under the 64 MiB that any one file may unpack to."""
    each = gzip.compress(TEXT) + gzip.compress(b"\n" * 2**20) * 20
    return zipped(zipfile.ZIP_DEFLATED, {f"{number}.csv.gz": each for number in range(30)})


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: refusals.equal_rows(3), "unpacks to 92 MiB"),
        (lambda: refusals.repeated_text(1000, 2**20), "unpacks to 1,000 MiB"),
        (lambda: refusals.gzipped_twice(1), "packed twice"),
        (lambda: gzip.compress(zipped(zipfile.ZIP_STORED, {"a.csv": TEXT})), "packed twice"),
        (lambda: zipped(zipfile.ZIP_STORED, {"a.gz": refusals.gzipped_twice(1)}), "packed twice"),
        (many_small_bombs, "unpacks to"),
        (lambda: bz2.compress(TEXT), "packed with bzip2"),
        (lambda: gzip.compress(lzma.compress(TEXT)), "packed with xz"),
        (lambda: refusals.wide_text(20_001), "line 1: it has 20,001 columns"),
        (lambda: b"Speed survey\n\n" + refusals.wide_text(20_001).replace(b",", b"\t"), "line 3: it has 20,001 col"),
        (lambda: refusals.wide_parquet(20_001), "20,001 columns"),
        (lambda: refusals.far_cell("CV300001"), "300,001 rows and 100 columns"),
    ],
)
def test_a_file_past_a_limit_is_refused(tmp_path, make, cause):
    with pytest.raises(InputError, match=f"probes.*{cause}"):
        read(tmp_path, probes=make())


@pytest.mark.parametrize("method", METHODS)
def test_bzip2_and_lzma_members_are_read(tmp_path, method):
    files = {"a.csv": TEXT, "b.csv.gz": gzip.compress(TEXT.replace(b"\na,", b"\nb,"))}
    files["c.parquet"] = refusals.parquet(pa.table(FIXES | {"device": ["c"] * 9}))
    fixes = read(tmp_path, probes=zipped(METHODS[method], files)).fixes
    assert fixes.names.to_pylist() == ["a", "b", "c"] and fixes.speed_m_s == pytest.approx([20] * 27)


@pytest.mark.parametrize("method", METHODS)
def test_a_member_that_is_larger_than_it_states_is_not_unpacked(tmp_path, method):
    content = refusals.zipped(METHODS[method], 24, stated=1000)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="damaged or cut short"):
            read(tmp_path, probes=content)
        assert tracemalloc.get_traced_memory()[1] < 12 * 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("method", METHODS)
def test_damage_anywhere_in_a_member_is_refused_or_changes_nothing(tmp_path, method):
    whole, refused = zipped(METHODS[method], {"a.csv": TEXT}), 0
    for at in range(4, len(whole)):
        try:
            fixes = read(tmp_path, probes={f"{at}.zip": whole[:at] + bytes([whole[at] ^ 0xF1]) + whole[at + 1 :]}).fixes
        except InputError:
            refused += 1
        else:
            assert fixes.position_m.tolist() == FIXES["position_m"]
    assert refused > len(whole) / 2


@pytest.mark.parametrize("options", [{}, {"use_dictionary": False, "column_encoding": {"station": "DELTA_BYTE_ARRAY"}}])
def test_a_large_parquet_file_of_real_readings_is_read(tmp_path, options):
    """It packs as well as readings can: all but the speed repeat, and that is in whole miles an hour."""
    rows = 2_200_000
    speed = np.random.default_rng(0).normal(65, 1, rows).astype(np.int8)
    station = pa.array(["S1", "S2"]).take(np.arange(rows) * 2 // rows)
    columns = {"station": station, "lanes": np.full(rows, 4, np.int8), "speed": speed}
    pq.write_table(pa.table(columns), tmp_path / "loops", compression="zstd", **options)
    chunks = list(open_table(tmp_path / "loops", bool, ReadLog()).chunks([0, 2]))
    assert np.array_equal(np.concatenate([chunk.columns[2] for chunk in chunks]), speed)
    assert pa.concat_arrays([chunk.columns[0] for chunk in chunks]).equals(station)


@pytest.mark.parametrize(
    ("lane", "cause"),
    [
        ({"length_m": 2e9}, "10,000,004 links.*'a', is 2,000,000,000 m"),
        *(({"length_m": each}, f"lane 'a_0' has the length '{each}'") for each in ("nan", "inf", "-5", "1e300", "x")),
        ({"speed": "nan"}, "lane 'a_0' has the speed 'nan'"),
        ({"shape": ""}, "lane 'a_0' has no shape"),
        *(({"shape": each}, f"has the shape '{each}'") for each in ("0,0", "0,0 nan,0", "0 1", "0,0 1")),
    ],
)
def test_an_impossible_sumo_lane_is_named(tmp_path, lane, cause):
    (tmp_path / "net.xml").write_bytes(refusals.sumo(**lane))
    assert re.search(cause, roadfuse("import", tmp_path / "net.xml", "--out", tmp_path / "out", code=2))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(("lane", "cause"), [({"length_m": "nan"}, "the length 'nan'"), ({"shape": ""}, "no shape")])
def test_an_impossible_lane_under_a_loop_is_named(tmp_path, lane, cause):
    loops = '<detector><interval begin="0" end="60" id="d" nVehContrib="9" flow="540" speed="25"/></detector>'
    placed = '<additional><inductionLoop id="d" lane="a_0" pos="10"/></additional>'
    with pytest.raises(InputError, match=f"lane 'a_0' has {cause}"):
        read(tmp_path, loops=loops, stations={"add.xml": placed, "net.xml": refusals.sumo(**lane)})


def test_a_gmns_link_of_impossible_length_is_refused(tmp_path):
    (tmp_path / "node.csv").write_text("node_id,x_coord,y_coord\n1,0,0\n2,2e9,0\n")
    (tmp_path / "link.csv").write_text("link_id,from_node_id,to_node_id,facility_type\n1,1,2,freeway\n")
    assert "10,000,000 links" in roadfuse("import", tmp_path, "--out", tmp_path / "out", code=2)


@pytest.mark.parametrize("depth", [101, 5000])
@pytest.mark.parametrize("parts", [("a = ", "[", "1", "]"), ("a = ", "{a = ", "1", "}"), ("", "a.", "a = 1", "")])
def test_deep_toml_is_refused(tmp_path, parts, depth):
    start, opening, middle, closing = parts
    (path := tmp_path / "deep.toml").write_text(start + opening * depth + middle + closing * depth)
    for command in (("run", path), ("sweep", "--grid", path)):
        assert "nests over 100 levels" in roadfuse(*command, "--engine", "inline", "--out", tmp_path / "out", code=2)


def test_a_deep_key_is_refused():
    with pytest.raises(InputError, match="there is no such key"):
        load_scenario(None, {"a." * 5000 + "a": 1})


@pytest.mark.parametrize("depth", [400, 100_000])
def test_deep_json_is_refused(tmp_path, depth):
    deep = "[" * depth + "]" * depth
    keys = '"format_version": 3, "kind": "sweep", "identity": {}, "command": [], "scenario_files": {}'
    (tmp_path / "summary.json").write_text(f'{{{keys}, "settings": {deep}}}')
    with pytest.raises(InputError, match=r"summary\.json: missing, damaged"):
        load_result(tmp_path)
    with pytest.raises(InputError, match="not GeoJSON"):
        read(tmp_path, probes=TEXT, line=f'{{"type": "LineString", "coordinates": {deep}}}')


def test_a_uri_that_needs_another_library_is_refused(tmp_path):
    run = ("run", "--engine", "inline", "--particles", 64, "--out", tmp_path / "out")
    assert "Give a folder or URI" in roadfuse(*run, "--checkpoint-to", "fsspec+nosuchscheme:///shares", code=2)


@pytest.mark.parametrize(("stations", "tried"), [(4, True), (1001, False)])
def test_no_answers_are_tried_on_a_very_wide_table(tmp_path, stations, tried):
    rows = [["time", *range(7000, 7000 + stations)], *([f"2024-03-01 07:0{at}", *[25] * stations] for at in range(6))]
    (path := tmp_path / "wide.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
    with (
        mock.patch.object(questions, "read_inputs", wraps=questions.read_inputs) as read,
        pytest.raises(InputError, match="speed=cells:UNIT"),
    ):
        questions.read_or_ask(Inputs([path]), ReadLog())
    assert (read.call_count > 2) == tried

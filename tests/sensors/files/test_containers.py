"""Archives, loggers' files, centre lines and DATEX II; and the limits on what a file may unpack to."""

import gzip
import io
import zipfile
from functools import reduce
from operator import xor

import numpy as np
import pyproj
import pytest
import shapefile

from roadfuse import InputError
from roadfuse.sensors.files.cleaning.geometry import read_centre_line
from roadfuse.sensors.files.formats.centre_lines import line_file
from roadfuse.sensors.files.formats.opening import files_in
from roadfuse.sensors.files.text.log import ReadLog
from tests.sensors.files.files import read, readings, span, table
from tests.sensors.files.quirks import LINE

LATITUDES = 46.201 + 20 * np.arange(9) / 111_160  # 20 m apart


def zipped(files):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, each in files.items():
            archive.writestr(name, each)
    return content.getvalue()


def sentence(body, damage=0):
    return f"${body}*{reduce(xor, body.encode()) ^ damage:02X}\r\n"


def test_an_nmea_log_without_its_void_and_damaged_sentences(tmp_path):
    form = "GNRMC,07000{}.00,{},46{:07.4f},N,00706.0000,W,38.88,0.0,130324,,"
    lines = [sentence(form.format(s, "AV"[s == 3], 60 * (lat - 46)), s == 5) for s, lat in enumerate(LATITUDES)]
    observed = read(tmp_path, probes="".join(lines), line=LINE, log=(log := ReadLog()))
    assert observed.fixes.speed_m_s == pytest.approx([20] * 7, abs=0.01) and [row["line"] for row in log.broken] == [6]
    assert span(observed) == ["2024-03-13T07:00:00", "2024-03-13T07:00:08"] and observed.zone == "UTC"
    assert np.ptp(observed.fixes.position_m) == pytest.approx(160, abs=0.5)


def test_a_tcx_track_in_an_archive(tmp_path):
    point = (
        "<Trackpoint><Time>2024-03-13T07:00:0{}Z</Time><Position><LatitudeDegrees>{}</LatitudeDegrees>"
        "<LongitudeDegrees>-7.1</LongitudeDegrees></Position></Trackpoint>"
    )
    points = "".join(point.format(*each) for each in enumerate(LATITUDES))
    tcx = f"<TrainingCenterDatabase><Activity><Lap><Track>{points}</Track></Lap></Activity></TrainingCenterDatabase>"
    files = {"rides/a.tcx": tcx, "rides/b.tcx.gz": gzip.compress(tcx.encode()), "README": "x", "__MACOSX/._a": "x"}
    fixes = read(tmp_path, probes=zipped(files), line=LINE).fixes
    assert fixes.names.to_pylist() == ["a", "b"] and fixes.speed_m_s == pytest.approx([20] * 18, abs=0.1)


def shapefile_in(system):
    points = np.transpose(
        pyproj.Transformer.from_crs(4326, system, always_xy=True).transform([139.7] * 2, [35.6, 35.62])
    )
    files = {ending: io.BytesIO() for ending in ("shp", "shx", "dbf")}
    with shapefile.Writer(**files) as writer:
        writer.field("name", "C")
        writer.line([points.tolist()])
        writer.record("road")
    return {f"road.{name}": each.getvalue() for name, each in files.items()} | {"road.prj": pyproj.CRS(system).to_wkt()}


KML = (
    "<kml><Placemark><Point><coordinates>1,1</coordinates></Point></Placemark>"
    "<Placemark><LineString><coordinates>139.7,35.6,0\n139.7,35.62,0</coordinates></LineString></Placemark></kml>"
)


@pytest.mark.parametrize(
    "files", [{"doc.kml": KML}, shapefile_in(32654), shapefile_in(4301)], ids=["kmz", "utm", "tokyo"]
)
def test_a_centre_line_in_any_form_and_datum(tmp_path, files):
    (tmp_path / "line.zip").write_bytes(zipped(files))
    line = read_centre_line(line_file(files_in([tmp_path / "line.zip"])), 5)
    assert line.locate(np.array([139.7]), np.array([35.61])) == pytest.approx(1109.5, abs=1)


def datex(body):
    return f'<d2LogicalModel xmlns="http://datex2.eu/schema/2/2_0"><payloadPublication>{body}</payloadPublication></d2LogicalModel>'


def test_datex_lanes_are_added_up_without_their_classes_or_errors(tmp_path):
    channels = [(lane, kind, who) for lane in (1, 2) for kind in ("Flow", "Speed") for who in ("anyVehicle", "lorry")]
    described = "".join(
        f'<measurementSpecificCharacteristics index="{index}"><measurementSpecificCharacteristics><period>60</period>'
        f"<specificLane>lane{lane}</specificLane><specificMeasurementValueType>traffic{kind}"
        f"</specificMeasurementValueType><vehicleType>{who}</vehicleType>" + "</measurementSpecificCharacteristics>" * 2
        for index, (lane, kind, who) in enumerate(channels)
    )
    place = "<measurementSiteLocation><latitude>{}</latitude><longitude>5</longitude></measurementSiteLocation>"
    sites = "".join(
        f'<measurementSiteRecord id="S{n}">{described}{place.format(52 + n / 100)}</measurementSiteRecord>'
        for n in range(3)
    )
    cells = {
        "Flow": "<vehicleFlow><vehicleFlowRate>1200</vehicleFlowRate></vehicleFlow>",
        "Speed": "<averageVehicleSpeed><speed>90</speed></averageVehicleSpeed>",
        6: "<averageVehicleSpeed><dataError>true</dataError><speed>7</speed></averageVehicleSpeed>",
    }
    values = "".join(
        f'<measuredValue index="{index}"><basicData>{cells.get(index) or cells[kind]}</basicData></measuredValue>'
        for index, (_, kind, _) in enumerate(channels)
    )
    site = '<siteMeasurements><measurementSiteReference id="S{}"/><measurementTimeDefault>2024-03-13T07:0{}:00Z'
    site += f"</measurementTimeDefault>{values}</siteMeasurements>"
    loops = {f"{minute}.xml": datex("".join(site.format(n, minute) for n in range(3))) for minute in (0, 5)}
    observed = read(tmp_path, loops=loops, stations=datex(sites))
    assert readings(observed, "flow").tolist() == [2400] * 6 and readings(observed, "speed") == pytest.approx(25)
    assert span(observed) == ["2024-03-13T07:00:00", "2024-03-13T07:06:00"]
    with pytest.raises(InputError, match="needs its site table"):
        read(tmp_path, loops=loops)


ROWS = table("device,time_s,position_m", [("a", 0, 0)]).encode()


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: zipfile_of_zeros(), "unpacks to 70 MiB"),
        (lambda: gzip.compress(ROWS) + gzip.compress(b"\n" * 2**20) * 70, "unpacks to"),
        (lambda: zipped({"inner.zip": zipped({"a.csv": ROWS})}), "another zip archive"),
        (lambda: zipped({"a.csv": ROWS})[:-30], "damaged or cut short"),
        (lambda: "<gpx>" + "<a>" * 200, "nest over 100 deep"),
        (lambda: '<!DOCTYPE gpx [<!ENTITY a "aaaa">]><gpx>&a;</gpx>', "declares entities"),
        (lambda: "<gpx><trk>" + "a" * 2**25, "one element runs to over"),
    ],
)
def test_files_past_the_limits_are_refused(tmp_path, make, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, probes=make())


def zipfile_of_zeros():
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", bytes(70 * 2**20))
    return content.getvalue()

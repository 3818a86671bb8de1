"""The lines in a GeoJSON file, a KML file or a shapefile, and the coordinate system that it names."""

import io
import json
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapefile

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.xml import elements, is_xml, text_of
from roadfuse.sensors.files.text import archives, decoding

_ENDINGS = (".shp", ".kml", ".geojson", ".json")
_SHAPEFILE = b"\x00\x00\x27\x0a"


def line_file(paths: Sequence[Path]) -> Path | None:
    """The one among the files of a folder or an archive that holds the lines."""
    if len(found := [path for path in paths if path.suffix.lower() in _ENDINGS]) > 1:
        raise InputError(f"{found[0]} and {found[1]} could both be the centre line. Give one.")
    return next(iter([*found, *paths]), None)


def read_lines(path: Path) -> tuple[list[Array], str | None]:
    """Each is `[points, 2]`."""
    try:
        if decoding.first_bytes(path, 4) == _SHAPEFILE:
            lines, system = _shapefile(path)
        else:
            lines, system = (_kml(path), None) if is_xml(path) else _geojson(json.loads(decoding.read_text(path)))
        pieces = [np.asarray_chkfinite([point[:2] for point in line], float).reshape(-1, 2) for line in lines]
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: not valid JSON ({error.msg}). Export it again as GeoJSON."
        ) from None
    except InputError:
        raise
    except (
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        RecursionError,
        struct.error,
        shapefile.ShapefileException,
    ):
        pieces, system = [], None
    if not (pieces := [piece for piece in pieces if len(piece) > 1]):
        raise InputError(f"{path}: not GeoJSON, KML or a shapefile with a line. Export the road's centre line as one.")
    return pieces, system


def _geojson(content: Any) -> tuple[list[Any], str | None]:
    return _lines_in(content), (content.get("crs") or {}).get("properties", {}).get("name")


def _lines_in(item: Any) -> list[Any]:
    if item.get("type") == "LineString":
        return [item["coordinates"]]
    if item.get("type") == "MultiLineString":
        return list(item["coordinates"])
    inner = [*item.get("features", []), *item.get("geometries", []), item.get("geometry")]
    return [line for each in inner if each for line in _lines_in(each)]


def _kml(path: Path) -> list[Any]:
    lines, shape = [], ""
    for _, tag, attributes in elements(path, with_text=True):
        shape = tag if tag in ("LineString", "LinearRing", "Point") else shape
        if tag == "coordinates" and shape == "LineString":
            lines.append([point.split(",") for point in text_of(attributes).replace(", ", ",").split()])
    return lines


def _shapefile(path: Path) -> tuple[list[Any], str | None]:
    """Its coordinate system is in the .prj file beside it."""
    with archives.open_bytes(path) as file:
        shapes = shapefile.Reader(shp=io.BytesIO(file.read())).shapes()
    try:
        system = decoding.read_text(path.with_suffix(".PRJ" if path.suffix.isupper() else ".prj"))
    except InputError:
        system = None
    return [line for shape in shapes if shape.points for line in _lines_in(shape.__geo_interface__)], system

"""Places as surveyors and receivers write them: chainages, hemisphere letters, minutes, and coordinate systems."""

import functools
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyproj

from roadfuse.fusion.numerics.arrays import Array

DEGREES = "EPSG:4326"
_CHAINAGE = r"(?i)^(?:km?|pk|pr|sta\.?)? ?(?P<whole>\d+) ?\+ ?(?P<part>\d{1,3}(?:[.,]\d+)?)$"
_ANGLE = (
    r"(?i)^(?P<before>[nsew-])? ?(?P<degrees>\d{1,5}(?:[.,]\d+)?) ?°? ?"
    r"""(?:(?P<minutes>\d\d?(?:[.,]\d+)?) ?['\x{2032}] ?)?(?:(?P<seconds>\d\d?(?:[.,]\d+)?) ?["\x{2033}])? ?"""
    r"(?P<after>[nsew])?$"
)


def _fields(cells: pa.Array, pattern: str) -> list[pa.Array]:
    return [each.fill_null("") for each in pc.extract_regex(cells.cast(pa.string()), pattern).flatten()]


def _numbers(texts: pa.Array) -> Array:
    return np.asarray(pc.if_else(pc.equal(texts, ""), "nan", pc.replace_substring(texts, ",", ".")).cast(pa.float64()))


def chainages(cells: pa.Array, in_feet: bool) -> Array:
    """`12+600` is 12 km and 600 m. In feet, `126+00` is 126 hundreds. NaN for other cells."""
    whole, part = map(_numbers, _fields(cells, _CHAINAGE))
    return whole * (100 if in_feet else 1000) + part


def are_metric_chainages(cells: pa.Array) -> bool:
    """Three digits after the plus cannot be feet."""
    return bool(pc.any(pc.match_substring_regex(_fields(cells, _CHAINAGE)[1], r"^\d{3}")).as_py())


def degrees(cells: pa.Array) -> Array:
    """Such as `104.9W` or `N 39°24'30"`. NaN for other cells."""
    before, whole, minutes, seconds, after = _fields(cells, _ANGLE)
    parts = _numbers(whole) + np.nan_to_num(_numbers(minutes)) / 60 + np.nan_to_num(_numbers(seconds)) / 3600
    return parts * hemisphere_signs(pc.binary_join_element_wise(before, after, ""))


def hemisphere_signs(letters: pa.Array) -> Array:
    return np.where(pc.match_substring_regex(letters, "(?i)^[sw-]"), -1.0, 1.0)


def from_degrees_and_minutes(values: Array) -> Array:
    """A receiver's 4612.5 is 46 degrees and 12.5 minutes."""
    return np.asarray(np.sign(values) * (np.abs(values) // 100 + np.abs(values) % 100 / 60))


class Conversion(NamedTuple):
    """From one coordinate system to another, as pyproj names them, and then by an offset."""

    source: str
    target: str
    east_m: float = 0.0
    north_m: float = 0.0

    def __call__(self, x: Array, y: Array) -> tuple[Array, Array]:
        x, y = _transformer(self.source, self.target).transform(x, y)
        return x + self.east_m, y + self.north_m


@functools.cache
def _transformer(source: str, target: str) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)

"""The shape, length and speed of a lane in a SUMO network, checked."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array

_LARGEST = 1e15  # past which sums and squares may overflow


def lane_shape(path: Path, lane: Mapping[str, str]) -> Array:
    """`[points, 2]`, in metres."""
    try:
        points = np.array([point.split(",")[:2] for point in lane.get("shape", "").split()], float)
    except ValueError:
        points = np.empty(0)
    if len(points) < 2 or points.shape[1] != 2 or not (np.abs(points) < _LARGEST).all():
        raise _error(path, lane, "shape", "two or more points x,y")
    return points


def lane_number(path: Path, lane: Mapping[str, str], name: str) -> float:
    """Its `length` or `speed`."""
    try:
        value = float(lane.get(name, ""))
    except ValueError:
        value = np.nan
    if not 0 <= value < _LARGEST:
        raise _error(path, lane, name, "a number of 0 or more")
    return value


def _error(path: Path, lane: Mapping[str, str], name: str, wanted: str) -> InputError:
    found = f"the {name} {lane[name]!r:.60}" if lane.get(name) else f"no {name}"
    return InputError(f"{path}: lane {lane.get('id')!r} has {found}. Give {wanted}, or build it again with netconvert.")

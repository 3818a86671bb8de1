"""Sensors' names on a network. A name that is on several roads is a sensor of its own on each, called `name (road)`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyarrow as pa

from roadfuse.sensors.files.cleaning.series import Series
from roadfuse.sensors.files.inputs import Observed


def with_road(name: str, road: str) -> str:
    return f"{name} ({road})"


def named_apart(loops: Sequence[Series], road: str, roads_by_name: Counter[str]) -> list[Series]:
    """One road's stations. `roads_by_name` counts the roads that have each name."""
    return [replace(each, name=_distinct(each.name, road, roads_by_name)) for each in loops]


def with_distinct_names(roads: Mapping[str, Observed]) -> dict[str, Observed]:
    """Each road's readings, with no name of a station or device that another road has."""
    stations = Counter(series.name for each in roads.values() for series in each.loops)
    devices = Counter(
        name for each in roads.values() for name in each.fixes.names.take(np.unique(each.fixes.device)).to_pylist()
    )
    distinct = {}
    for road, each in roads.items():
        names = pa.array([_distinct(name, road, devices) for name in each.fixes.names.to_pylist()], pa.string())
        loops, fixes = named_apart(each.loops, road, stations), replace(each.fixes, names=names)
        distinct[road] = replace(each, loops=loops, fixes=fixes)
    return distinct


def _distinct(name: str, road: str, roads_by_name: Counter[str]) -> str:
    return with_road(name, road) if roads_by_name[name] > 1 else name

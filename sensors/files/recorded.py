"""Recorded reports, handed out an update at a time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from roadfuse.fusion.gates.reports import Reports
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.sensors.files.cleaning.tracks import group_rows
from roadfuse.sensors.source import LOOP_DENSITY, LOOP_FLOW, LOOP_SPEED, Emission

LOOP_GROUPS = {LOOP_FLOW: "flow", LOOP_SPEED: "speed", LOOP_DENSITY: "density"}  # and the reading that each takes


@dataclass(frozen=True)
class Recorded:
    """One group's reports on the corridor. Those that are means over a window have a `start_s`."""

    names: pa.Array
    sensor: Array
    time_s: Array
    distance_m: Array
    value: Array
    start_s: Array | None = None
    sources: pa.Array | None = None  # of each of the `names`

    @staticmethod
    def join(parts: Sequence["Recorded"]) -> "Recorded":
        firsts = np.cumsum([0, *(len(each.names) for each in parts)])
        sensor = np.concatenate([each.sensor + first for each, first in zip(parts, firsts, strict=False)])
        columns = [
            np.concatenate([getattr(each, name) for each in parts]) for name in ("time_s", "distance_m", "value")
        ]
        starts = [each.start_s for each in parts if each.start_s is not None]
        sources = [pa.repeat("", len(each.names)) if each.sources is None else each.sources for each in parts]
        named = pa.concat_arrays(sources) if any(each.sources is not None for each in parts) else None
        names = pa.concat_arrays([each.names for each in parts])
        return Recorded(
            names, sensor, columns[0], columns[1], columns[2], np.concatenate(starts) if starts else None, named
        )

    def reports(self, corridor: Corridor, rows: Array | slice = slice(None)) -> Reports:
        distance_m, start_s = self.distance_m[rows], np.nan if self.start_s is None else self.start_s[rows]
        sensors, links = self.names.take(self.sensor[rows]), corridor.link_at(distance_m)
        source = None if self.sources is None else self.sources.take(self.sensor[rows])
        return Reports(sensors, links, self.value[rows], self.time_s[rows], start_s, distance_m, source)


def update_of(time_s: Array, start_s: float, interval_s: float) -> Array:
    """An update takes the reports after its start, up to and with its end."""
    return np.maximum(np.ceil((time_s - start_s) / interval_s - 1e-9) - 1, 0).astype(np.int32)


class RecordedSource:
    def __init__(
        self, groups: dict[str, Recorded], corridor: Corridor, start_s: float, interval_s: float, updates: int
    ) -> None:
        self._groups, self._corridor = groups, corridor
        self._index = {
            name: group_rows(update_of(each.time_s, start_s, interval_s), updates) for name, each in groups.items()
        }

    def emit(self, update: int) -> Emission:
        reports = {}
        for name, each in self._groups.items():
            order, bounds = self._index[name]
            if len(rows := order[bounds[update] : bounds[update + 1]]):
                reports[name] = each.reports(self._corridor, rows)
        return Emission(reports)

"""SUMO's floating-car and induction-loop output as tables, headed as its own CSV is."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from roadfuse.fusion.errors import InputError
from roadfuse.sensors.files.formats.xml import Element, Row, elements, table_of
from roadfuse.sensors.files.text.tables import Table

_VEHICLE = ("time", "id", "speed", "x", "y")
_INTERVAL = ("id", "begin", "end", "flow", "occupancy", "speed")


def open_floating_cars(path: Path) -> Table:
    return _table(path, "vehicle", _VEHICLE)


def open_detectors(path: Path, head: Sequence[Element]) -> Table:
    first = next((attributes for _, tag, attributes in head if tag == "interval"), {"speed": ""})
    if ("speed" not in first and "flow" not in first and "sampledSeconds" not in first) or "meanSpeed" in first:
        raise InputError(
            f"{path}: SUMO's lane-area (E2), entry-exit (E3) and edge output are not read. Induction loops (E1) are: "
            "give their output."
        )
    return _table(path, "interval", (*_INTERVAL, *first.keys() & {"harmonicMeanSpeed", "sampledSeconds"}))


def _table(path: Path, tag: str, names: Sequence[str]) -> Table:
    def rows() -> Iterator[Row]:
        now = ""
        for line, name, attributes in elements(path):
            if name == "timestep":
                now = attributes.get("time", "")
            elif name == tag:
                yield line, attributes | {"time": now}

    header = ["timestep_time" if name == "time" else f"{tag}_{name}" for name in names]
    return replace(table_of(path, names, rows), header=header)

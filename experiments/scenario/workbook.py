"""Importing a corridor workbook laid out like that of the I-210 West model. Sheets and columns are found by name."""

import datetime
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from roadfuse.experiments.scenario.keys import validate
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.files.formats.columns import MILE_M
from roadfuse.sensors.files.text.log import ReadLog
from roadfuse.sensors.files.text.tables import plain, read_sheets

MPH_M_S = MILE_M / 3600
_SHEETS = ("Configuration", "On-Ramp_CollectedFlows", "On-Ramp_Knobs", "On-Ramp_GrowthFactors", "Off-Ramp_SplitRatios")
_STEPS_S = (5, 4, 3, 2, 1, 0.5, 0.25, 0.1)


def _squeezed(name: Any) -> str:
    return plain(str(name)).replace(" ", "")


@dataclass
class _Sheet:
    path: Path
    name: str
    rows: list[list[Any]]
    log: ReadLog

    def __post_init__(self) -> None:
        """The header is the first row that names the link's length or ID, or that has times of day."""
        marks = {"lengthmiles", "gplinkid"}
        fits = (
            i for i, row in enumerate(self.rows) if any(_squeezed(c) in marks or _clock(c) is not None for c in row)
        )
        if (at := next(fits, None)) is None:
            raise self.error("there is no header. Add the row that names 'GP Link ID' and 'Length (miles)'.")
        self.header = self.rows[at]
        self.body = [(n, row) for n, row in enumerate(self.rows, 1) if n > at + 1 and any(c != "" for c in row)]

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}, sheet {self.name}: {problem}")

    def find(self, name: str) -> int | None:
        return next((at for at, cell in enumerate(self.header) if _squeezed(cell) == _squeezed(name)), None)

    def column(self, name: str, blank: float | None = None, least: float = 1e-9) -> Array:
        if (at := self.find(name)) is not None:
            return self._numbers(at, blank, least, np.inf)
        if blank is None:
            raise self.error(f"there is no column {name!r}. Add it.")
        return np.full(len(self.body), blank)

    def profiles(self, links: "_Sheet", blank: float, most: float = np.inf) -> tuple[Array, Array]:
        """Times, and `[links, times]` in the order of the configuration."""
        columns = self._time_columns()
        if len(self.body) != len(links.body):
            raise self.error(f"{len(self.body)} rows for {len(links.body)} links. Give one row for each link.")
        values = np.stack([self._numbers(at, blank, 0, most) for _, at in columns], axis=1)
        ours, theirs = self._ids(), links._ids()
        if ours and theirs and ours != theirs:
            if sorted(ours) != sorted(theirs) or len(set(ours)) < len(ours):
                raise self.error(f"its GP Link IDs are not those of sheet {links.name}. Make them match.")
            values = values[[ours.index(link) for link in theirs]]
        return np.array([clock for clock, _ in columns]), values

    def _time_columns(self) -> list[tuple[float, int]]:
        """Each column's time and place. A heading typed twice is mended if the even spacing leaves no doubt."""
        found = [(clock, at) for at, cell in enumerate(self.header) if (clock := _clock(cell)) is not None]
        if not found:
            raise self.error("no column is headed by a time of day. Head them 00:00, 00:05 and so on.")
        clocks = np.array([clock for clock, _ in found])
        if len(set(clocks)) == len(clocks):
            return sorted(found)
        even = np.linspace(clocks[0], clocks[-1], len(clocks))
        if clocks[-1] <= clocks[0] or np.mean(even == clocks) < 0.9:
            raise self.error("two columns are headed by the same time. Mend one of the headings.")
        for i in np.flatnonzero(even != clocks):
            typed, meant = (datetime.timedelta(seconds=clock[i]) for clock in (clocks, even))
            self.log.note(f"{self.path}: a column headed {typed} stands where {meant} belongs, and was read as that.")
        return [(clock, at) for clock, (_, at) in zip(even, found, strict=True)]

    def _ids(self) -> list[str]:
        at = self.find("GP Link ID")
        return [] if at is None else [str(row[at]).strip().removesuffix(".0") for _, row in self.body]

    def _numbers(self, at: int, blank: float | None, least: float, most: float) -> Array:
        values = []
        for line, row in self.body:
            try:
                value = blank if blank is not None and str(row[at]).strip() == "" else float(row[at])
            except (TypeError, ValueError):
                value = np.nan
            if not (least <= value <= most and np.isfinite(value)):
                wanted = "a number from 0 to 1" if most == 1 else "a number above 0" if least else "a number, 0 or more"
                raise self.error(f"row {line}, column {str(self.header[at])!r} holds {row[at]!r}. Give {wanted}.")
            values.append(value)
        return np.array(values)


def _clock(cell: Any) -> float | None:
    """Seconds after midnight, to the minute: the workbook's own headings drift by a second or so."""
    if isinstance(cell, str):
        try:
            cell = datetime.time(*map(int, cell.split(":"))) if ":" in cell else None  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return None
    if isinstance(cell, datetime.time | datetime.datetime):
        cell = datetime.timedelta(hours=cell.hour, minutes=cell.minute, seconds=cell.second)
    return 60.0 * round(cell.total_seconds() / 60) if isinstance(cell, datetime.timedelta) else None


def import_workbook(path: Path, log: ReadLog) -> Scenario:
    names = {_squeezed(name): name for name in _SHEETS}
    found = read_sheets(path, lambda name: _squeezed(name) in names)
    sheets = {names[_squeezed(name)]: _Sheet(path, name, rows, log) for name, rows in found.items()}
    for name in (_SHEETS[0], _SHEETS[1], _SHEETS[4]):
        if name not in sheets:
            raise InputError(f"{path}: there is no sheet {name}. Add it, or rename the one that holds that table.")
    config = sheets[_SHEETS[0]]
    if len(config.body) < 2:
        raise config.error("a corridor needs at least two links. Add a row for each.")
    time_s, demand = sheets[_SHEETS[1]].profiles(config, 0)
    for factor in (sheets[name] for name in _SHEETS[2:4] if name in sheets):
        times, values = factor.profiles(config, 1)
        if not np.array_equal(times, time_s):
            raise factor.error(f"its times are not those of sheet {_SHEETS[1]}. Make them match.")
        demand = demand * values
    split_times_s, splits = sheets[_SHEETS[4]].profiles(config, 0, most=1)
    entries, ramp_lanes = np.asarray(demand.any(axis=1)), config.column("OR Lanes", 0, least=0)
    links = {
        "length_m": config.column("Length (miles)") * MILE_M,
        "lanes": config.column("GP Lanes") + config.column("Aux Lanes", 0, least=0),
        "free_speed_m_s": config.column("FF Speed (mph)") * MPH_M_S,
        "wave_speed_m_s": config.column("C. Speed (mph)") * MPH_M_S,
        "capacity_veh_h_lane": config.column("GP Cap. (vphl)"),
        "on_ramp_lanes": np.where(entries & (ramp_lanes == 0), 1, ramp_lanes),
    }
    entries[0], links["on_ramp_lanes"][0] = True, 0
    road = Road(
        links,
        {"time_s": time_s} | {f"link_{i}": demand[i] for i in np.flatnonzero(entries)},
        {"time_s": split_times_s} | {f"link_{i}": splits[i] for i in np.flatnonzero(splits.any(axis=1)) if i},
    )
    step_s = next((step for step in _STEPS_S if step <= road.corridor.crossing_s.min()), _STEPS_S[-1])
    raw = {"name": path.stem, "time": {"step_s": step_s}, "loops": {"count": min(41, len(config.body))}}
    return Scenario(validate(raw, str(path)), road)

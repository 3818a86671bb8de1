"""A scenario's three tables: reading, checking and writing them."""

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.sensors.recorded.text.log import ReadLog
from roadfuse.sensors.recorded.text.numbers import decimal_marks, parse_numbers
from roadfuse.sensors.recorded.text.tables import open_table, peek, plain

Columns = dict[str, Array]
LINK_COLUMNS = ("length_m", "lanes", "free_speed_m_s", "wave_speed_m_s", "capacity_veh_h_lane", "on_ramp_lanes")
UNLISTED = "unlisted_split"  # an optional column of the links
RAMP_CAPACITY_VEH_H_LANE = 1900
MOST_LINKS = 20_000


@dataclass(frozen=True)
class Road:
    """`demand` and `splits` hold `time_s`, then a column `link_N` for each ramp."""

    links: Columns
    demand: Columns
    splits: Columns

    @cached_property
    def corridor(self) -> Corridor:
        links, times_s = self.links, np.union1d(self.demand["time_s"], self.splits["time_s"])
        capacity = links["lanes"] * links["capacity_veh_h_lane"] / 3600
        (entries, demand), (exits, split) = _profiles(self.demand, times_s), _profiles(self.splits, times_s)
        ramp_capacity = links["on_ramp_lanes"][entries] * RAMP_CAPACITY_VEH_H_LANE / 3600
        ramp_capacity[0] = capacity[0]
        speeds = links["free_speed_m_s"], links["wave_speed_m_s"]
        return Corridor(
            links["length_m"],
            *speeds,
            capacity,
            entries,
            ramp_capacity,
            exits,
            times_s,
            demand / 3600,
            split,
            links.get(UNLISTED),
        )

    @cached_property
    def digests(self) -> dict[str, str]:
        return {name: "sha256:" + hashlib.sha256(text.encode()).hexdigest() for name, text in self.texts().items()}

    def tables(self) -> tuple[Columns, Columns, Columns]:
        return self.links, self.demand, self.splits

    def texts(self) -> dict[str, str]:
        """Each table as CSV, with every digit."""
        tables = {"links": {"link": np.arange(len(self.links["lanes"])), **self.links}, "demand": self.demand}
        return {name: _csv(columns) for name, columns in (tables | {"splits": self.splits}).items()}


def _profiles(table: Columns, times_s: Array) -> tuple[Array, Array]:
    links = sorted(int(name.removeprefix("link_")) for name in table if name != "time_s")
    rows = np.maximum(table["time_s"].searchsorted(times_s, "right") - 1, 0)
    values = np.array([table[f"link_{link}"][rows] for link in links]).reshape(len(links), len(times_s))
    return np.array(links, np.int64), values.T


def _csv(columns: Columns) -> str:
    rows = zip(*(np.asarray(column, float).tolist() for column in columns.values()), strict=True)
    return "\n".join([",".join(columns), *(",".join(repr(x).removesuffix(".0") for x in row) for row in rows), ""])


def read_road(links_path: Path, demand_path: Path, splits_path: Path | None) -> Road:
    links, lines = _read(links_path, "|".join(["link", *LINK_COLUMNS, UNLISTED]), LINK_COLUMNS[:-1])
    count = len(lines)
    if not 2 <= count <= MOST_LINKS:
        raise InputError(f"{links_path}: {count:,} links. A corridor has from 2 to {MOST_LINKS:,}.")
    if "link" in links:
        order = np.argsort(links["link"], kind="stable")
        links, lines = {name: column[order] for name, column in links.items()}, lines[order]
        _require(
            links_path, lines, "link", links["link"], links["link"] == np.arange(count), "Number the links 0, 1, 2..."
        )
    unlisted, links = links.get(UNLISTED), {name: links.get(name, np.zeros(count)) for name in LINK_COLUMNS}
    for name, column in links.items():
        good = column >= 0 if name == "on_ramp_lanes" else column > 0
        _require(links_path, lines, name, column, good & (column < 1e7), "Give a positive number, under 10 million.")
    if unlisted is not None:
        _require(links_path, lines, UNLISTED, unlisted, np.abs(unlisted) <= 1, "Give a share from -1 to 1.")
        links[UNLISTED] = unlisted
    demand = _read_profiles(demand_path, count, 0, 1e7, "Give vehicles an hour, 0 or more.")
    if "link_0" not in demand:
        raise InputError(f"{demand_path}: there is no column link_0. Add the upstream demand under that name.")
    for name in demand.keys() - {"time_s", "link_0"}:
        link = slice(at := int(name.removeprefix("link_")), at + 1)
        lanes = links["on_ramp_lanes"][link]
        _require(
            links_path, lines[link], "on_ramp_lanes", lanes, lanes > 0, f"{demand_path.name} has {name}: give it lanes."
        )
    if splits_path is None:
        return Road(links, demand, {"time_s": demand["time_s"][:1]})
    return Road(links, demand, _read_profiles(splits_path, count, 1, 1, "Give a share from 0 to 1."))


def _read_profiles(path: Path, links: int, first_link: int, highest: float, fix: str) -> Columns:
    columns, lines = _read(path, r"time_s|link_(0|[1-9]\d*)", ("time_s",))
    order = np.unique(np.stack([columns["time_s"], *columns.values()]), axis=1, return_index=True)[1]
    columns, lines = {name: column[order] for name, column in columns.items()}, lines[order]
    rising = np.diff(columns["time_s"], prepend=-np.inf) > 0
    _require(path, lines, "time_s", columns["time_s"], rising, "Another row has this time: keep one of them.")
    ramps = sorted((int(name.removeprefix("link_")), name) for name in columns if name != "time_s")
    for link, name in ramps:
        if not first_link <= link < links:
            raise InputError(f"{path}, column {name}: name a link from {first_link} to {links - 1}.")
        _require(path, lines, name, columns[name], (columns[name] >= 0) & (columns[name] <= highest), fix)
    return {"time_s": columns["time_s"]} | {name: columns[name] for _, name in ramps}


def _read(path: Path, pattern: str, required: tuple[str, ...]) -> tuple[Columns, Array]:
    """The columns whose names match, and each row's line. Other columns are the user's own, unless they look
    misspelt.
    """

    def name_of(cell: str) -> str:
        return plain(cell).replace(" ", "_")

    log = ReadLog(strict=True, advice="Mend the line.")
    table = open_table(path, lambda cell: bool(re.fullmatch(pattern, name_of(cell))), log)
    names = {at: name_of(cell) for at, cell in enumerate(table.header) if re.fullmatch(pattern, name_of(cell))}
    for name in required:
        if name not in names.values():
            raise InputError(f"{path}: there is no column {name}. Add it; the header has {', '.join(table.header)}.")
    for at, cell in enumerate(table.header):
        if at in names and list(names.values()).count(names[at]) > 1:
            raise InputError(f"{path}: two columns are called {names[at]}. Remove one.")
        if at not in names and "time_s" in required and re.search(r"\d$", cell):
            raise InputError(f"{path}: column {cell!r} looks like a ramp. Call it link_N, with the link's number.")
    first, chunks = peek(table.chunks(list(names)))
    if first is None:
        raise InputError(f"{path}: there are no rows under the header. Add at least one.")
    marks, lines = decimal_marks(table, first.columns, None), []
    parts: dict[str, list[Array]] = {name: [] for name in names.values()}
    for chunk in chunks:
        lines.append(chunk.lines)
        for at, name in names.items():
            values, bad = parse_numbers(chunk.columns[at], marks[at])
            if name == "on_ramp_lanes":
                values = np.where(np.isnan(values) & ~bad, 0, values)
            _require(path, chunk.lines, name, chunk.columns[at], np.isfinite(values), "Give a number.")
            parts[name].append(values)
    return {name: np.concatenate(part) for name, part in parts.items()}, np.concatenate(lines)


def _require(path: Path, lines: Array, name: str, values: Array, good: Array, fix: str) -> None:
    if not good.all():
        row = int(np.argmin(good))
        raise InputError(f"{path}, line {lines[row]}: {name} is {str(values[row]) or 'empty'}. {fix}")

"""A scenario's tables of the road: reading, checking and writing them."""

import hashlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from roadfuse.experiments.scenario.network_links import NAMES, PLACES, check_profiles, checked_network, network_of
from roadfuse.experiments.scenario.number_tables import Columns, csv_text, read_numbers, require
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import DAY_S, Corridor

LINK_COLUMNS = ("length_m", "lanes", "free_speed_m_s", "wave_speed_m_s", "capacity_veh_h_lane", "on_ramp_lanes")
UNLISTED = "unlisted_split"  # an optional column of the links
WEEKEND = "weekend"  # an optional column of the profiles, which makes them repeat
RAMP_CAPACITY_VEH_H_LANE = 1900
MOST_LINKS = 50_000
_FLOW_FIX = "Give vehicles an hour, 0 or more."


@dataclass(frozen=True)
class Road:
    """The profiles `demand`, `splits` and `capacity` hold `time_s`, then a column `link_N` for each link concerned."""

    links: Columns
    demand: Columns
    splits: Columns
    capacity: Columns | None = None

    @cached_property
    def corridor(self) -> Corridor:
        links, profiles = self.links, [self.demand, self.splits, *filter(None, [self.capacity])]
        times_s = np.unique(np.concatenate([table["time_s"] for table in profiles]))
        if weekly := any(WEEKEND in table for table in profiles):
            of_day_s = np.union1d([0], times_s[(times_s > 0) & (times_s < DAY_S)])
            times_s = np.concatenate([of_day_s, of_day_s + DAY_S])
        capacity = links["lanes"] * links["capacity_veh_h_lane"] / 3600
        (entries, demand), (exits, split), *limits = (_profiles(table, times_s, weekly) for table in profiles)
        ramp_capacity = links["on_ramp_lanes"][entries] * RAMP_CAPACITY_VEH_H_LANE / 3600
        sources = network.sources if (network := network_of(links)) else [0]
        ramp_capacity[entries.searchsorted(sources)] = capacity[sources]
        limited, limit_veh_s = (limits[0][0], limits[0][1] / 3600) if limits else (None, None)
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
            limited,
            limit_veh_s,
            weekly,
            network,
        )

    @cached_property
    def digests(self) -> dict[str, str]:
        return {name: "sha256:" + hashlib.sha256(text.encode()).hexdigest() for name, text in self.texts().items()}

    def tables(self) -> tuple[Columns, Columns, Columns]:
        return self.links, self.demand, self.splits

    def texts(self) -> dict[str, str]:
        """Each table as CSV, with every digit."""
        tables = {"links": {"link": np.arange(len(self.links["lanes"])), **self.links}, "demand": self.demand}
        tables |= {"splits": self.splits} | ({"capacity": self.capacity} if self.capacity else {})
        return {name: csv_text(columns) for name, columns in tables.items()}


def _links_of(table: Columns) -> list[int]:
    return sorted(int(name.removeprefix("link_")) for name in table if name.startswith("link_"))


def _times(table: Columns) -> Array:
    """A weekend's rows count as those of a second day."""
    return table["time_s"] + DAY_S * table.get(WEEKEND, 0)


def _profiles(table: Columns, times_s: Array, weekly: bool) -> tuple[Array, Array]:
    links, at_s = _links_of(table), times_s % DAY_S if weekly and not np.any(table.get(WEEKEND)) else times_s
    rows = np.maximum(_times(table).searchsorted(at_s, "right") - 1, 0)
    values = np.array([table[f"link_{link}"][rows] for link in links]).reshape(len(links), len(times_s))
    return np.array(links, np.int64), values.T


def read_road(links_path: Path, demand_path: Path, splits_path: Path | None, capacity_path: Path | None) -> Road:
    pattern, blank = "|".join(["link", *LINK_COLUMNS, UNLISTED, *NAMES, *PLACES]), dict.fromkeys(PLACES, np.nan)
    links, lines = read_numbers(links_path, pattern, LINK_COLUMNS[:-1], blank | {"on_ramp_lanes": 0}, NAMES)
    count = len(lines)
    if not 2 <= count <= MOST_LINKS:
        raise InputError(f"{links_path}: {count:,} links. A corridor has from 2 to {MOST_LINKS:,}.")
    if "link" in links:
        order = np.argsort(links["link"], kind="stable")
        links, lines = {name: column[order] for name, column in links.items()}, lines[order]
        require(
            links_path, lines, "link", links["link"], links["link"] == np.arange(count), "Number the links 0, 1, 2..."
        )
    network = checked_network(links_path, lines, links)
    more = {name: links[name] for name in (*NAMES, *PLACES) if name in links and network}
    unlisted, links = links.get(UNLISTED), {name: links.get(name, np.zeros(count)) for name in LINK_COLUMNS}
    for name, column in links.items():
        good = column >= 0 if name == "on_ramp_lanes" else column > 0
        require(links_path, lines, name, column, good & (column < 1e7), "Give a positive number, under 10 million.")
    if unlisted is not None:
        require(links_path, lines, UNLISTED, unlisted, np.abs(unlisted) <= 1, "Give a share from -1 to 1.")
        links[UNLISTED] = unlisted
    demand = _read_profiles(demand_path, count, 0, 1e7, _FLOW_FIX)
    splits = (
        _read_profiles(splits_path, count, int(not network), 1, "Give a share from 0 to 1.") if splits_path else None
    )
    if network:
        check_profiles(network, demand_path, _links_of(demand), splits_path, _links_of(splits or {}))
    elif "link_0" not in demand:
        raise InputError(f"{demand_path}: there is no column link_0. Add the upstream demand under that name.")
    for at in np.setdiff1d(_links_of(demand), network.sources if network else 0).astype(int):
        link, name = slice(at, at + 1), f"link_{at}"
        lanes = links["on_ramp_lanes"][link]
        require(
            links_path, lines[link], "on_ramp_lanes", lanes, lanes > 0, f"{demand_path.name} has {name}: give it lanes."
        )
    capacity = _read_profiles(capacity_path, count, 0, 1e7, _FLOW_FIX) if capacity_path else None
    return Road(links | more, demand, splits or {"time_s": demand["time_s"][:1]}, capacity)


def _read_profiles(path: Path, links: int, first_link: int, highest: float, fix: str) -> Columns:
    columns, lines = read_numbers(path, rf"time_s|{WEEKEND}|link_(0|[1-9]\d*)", ("time_s",))
    if WEEKEND in columns:
        require(path, lines, WEEKEND, columns[WEEKEND], np.isin(columns[WEEKEND], (0, 1)), "Give 0 or 1.")
        of_day = (columns["time_s"] >= 0) & (columns["time_s"] < DAY_S)
        require(path, lines, "time_s", columns["time_s"], of_day, "Give seconds after midnight, under 86400.")
    order = np.unique(np.stack([_times(columns), *columns.values()]), axis=1, return_index=True)[1]
    columns, lines = {name: column[order] for name, column in columns.items()}, lines[order]
    rising = np.diff(_times(columns), prepend=-np.inf) > 0
    require(path, lines, "time_s", columns["time_s"], rising, "Another row has this time: keep one of them.")
    ramps = [(link, f"link_{link}") for link in _links_of(columns)]
    for link, name in ramps:
        if not first_link <= link < links:
            raise InputError(f"{path}, column {name}: name a link from {first_link} to {links - 1}.")
        require(path, lines, name, columns[name], (columns[name] >= 0) & (columns[name] <= highest), fix)
    return {name: columns[name] for name in (WEEKEND, "time_s", *(name for _, name in ramps)) if name in columns}

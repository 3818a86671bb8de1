"""A network in the report: where its links are drawn, each road's own page, and its junctions."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from roadfuse.experiments.report import answers, contest_section
from roadfuse.experiments.report.page_tables import PageTable
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.scenario.network_links import PLACES
from roadfuse.experiments.storage.parquet import StoredTable, column
from roadfuse.experiments.units import duration
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.network import by_road

_MOST_LETTERS = 100


def segments(run: RunData) -> Array:
    """`[links, 2 ends, x and y]`. A road with no coordinates is a straight line, below those that have some."""
    places = np.column_stack([column(run.links, name) for name in PLACES]).reshape(-1, 2, 2)
    road, length_m = column(run.links, "road"), column(run.links, "length_m")
    known = np.isfinite(places).all(axis=(1, 2))
    left, bottom = places[known].min(axis=(0, 1)) if known.any() else (0, 0)
    lacking = [road == name for name in dict.fromkeys(road[~known])]
    gap_m = max([length_m[own].sum() for own in lacking], default=0) / max(2 * len(lacking), 8)
    for row, own in enumerate(lacking, 1):
        ends = left + length_m[own].cumsum()
        places[own, :, 0], places[own, :, 1] = np.column_stack([ends - length_m[own], ends]), bottom - row * gap_m
    return places


def described(run: RunData, speed: Array) -> dict[str, Any]:
    """For the page's map. `speed` is `[moments, links]`."""
    roads = [[name, links.start, links.stop] for name, links in by_road(column(run.links, "road"))]
    return {
        "worst": worst_moment(run, speed),
        "segments": segments(run).reshape(-1, 4).round().tolist(),
        "roads": roads,
    }


class RoadPage(NamedTuple):
    name: str
    sentence: str
    tables: list[PageTable]


def road_pages(run: RunData, bottlenecks: Sequence[dict[str, Any]]) -> list[RoadPage]:
    summary, meeting, pages = dict(run.summary), _junctions(run), []
    trips = (
        None
        if run.simulated
        else StoredTable(run.folder / "travel_time.parquet")
        .read()
        .group_by("road")
        .aggregate([("travel_time_s", "max")])
    )
    slowest = {} if trips is None else dict(zip(column(trips, "road"), column(trips, "travel_time_s_max"), strict=True))
    for name, links in by_road(column(run.links, "road")):
        length_m, free_m_s = (column(run.links, each)[links] for each in ("length_m", "free_speed_m_s"))
        free = duration((length_m / free_m_s).sum())
        sentence = f"It is {run.units.length.text(length_m.sum())} long, which takes {free} on a free road."
        if name in slowest:
            sentence += (
                f" The slowest trip took {duration(slowest[name])}."
                if np.isfinite(slowest[name])
                else " It was closed at the end."
            )
        own, contested = ([row for row in rows if row["road"] == name] for rows in (bottlenecks, run.contests))
        tables = [contest_section.table(summary, contested)] * bool(contested)
        tables += [replace(answers.bottlenecks(summary, own), note="")] * bool(own)
        tables += [_table(run, [each for each in meeting if name in each.roads])]
        pages.append(
            RoadPage(
                name[:_MOST_LETTERS],
                sentence + " It had no bottleneck." * (not own),
                [each for each in tables if each.rows],
            )
        )
    return pages


def worst_moment(run: RunData, speed: Array) -> int:
    """When the most speed was lost."""
    return int(
        np.argmax(np.maximum(1 - speed / column(run.links, "free_speed_m_s"), 0) @ column(run.links, "length_m"))
    )


class _Junction(NamedTuple):
    node: str
    ins: list[dict[str, Any]]
    outs: list[dict[str, Any]]
    roads: set[str]


def _junctions(run: RunData) -> list[_Junction]:
    """The nodes where roads meet."""
    ins, outs = defaultdict(list), defaultdict(list)
    for link in run.links.to_pylist():
        ins[link["to_node"]].append(link)
        outs[link["from_node"]].append(link)
    found = (
        _Junction(node, into, outs[node], {each["road"] for each in into + outs[node]}) for node, into in ins.items()
    )
    return [each for each in found if each.outs and len(each.roads) > 1]


def junction_links(run: RunData) -> list[int]:
    """One that starts at each."""
    return [each.outs[0]["link"] for each in _junctions(run)]


def junction_table(run: RunData) -> PageTable:
    return _table(run, _junctions(run))


def _table(run: RunData, junctions: Sequence[_Junction]) -> PageTable:
    rows = [
        (
            node[:_MOST_LETTERS],
            ", ".join(f"{each['road'][:_MOST_LETTERS]} at {run.units.place(each['position_m'])}" for each in ins),
            ", ".join(f"{each['road'][:_MOST_LETTERS]} (link {each['link']})" for each in outs),
        )
        for node, ins, outs, _ in junctions
    ]
    note = "To change them, edit links.csv and splits.csv, and give the scenario again."
    return PageTable("Junctions", ("Node", "In from", "Out to"), rows, note)

"""A network in the report: where its links are drawn, each road's own page, and its junctions."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from roadfuse.experiments.report import answers, contest_section
from roadfuse.experiments.report.page_tables import PageTable
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.scenario.network_links import PLACES
from roadfuse.experiments.storage.parquet import column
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
    """The roads, their links' places and the worst moment, for the page's map. `speed` is `[moments, links]`."""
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


def road_pages(run: RunData) -> list[RoadPage]:
    bottlenecks, meeting, slowest, pages = run.rows("bottlenecks"), junctions(run), _slowest_trips(run), []
    for name, links in by_road(column(run.links, "road")):
        length_m, free_m_s = (column(run.links, each)[links] for each in ("length_m", "free_speed_m_s"))
        own, contested = ([row for row in rows if row["road"] == name] for rows in (bottlenecks, run.contests))
        free = duration((length_m / free_m_s).sum())
        sentence = f"It is {run.units.length.text(length_m.sum())} long, which takes {free} on a free road."
        if name in slowest:
            closed = not np.isfinite(slowest[name])
            sentence += " It was closed at the end." if closed else f" The slowest trip took {duration(slowest[name])}."
        if not own:
            sentence += " It had no bottleneck."
        tables = [contest_section.table(run.summary, contested), answers.bottlenecks(run.summary, own)]
        tables.append(junction_table(run, [each for each in meeting if name in each.roads]))
        pages.append(RoadPage(name[:_MOST_LETTERS], sentence, tables))
    return pages


def _slowest_trips(run: RunData) -> dict[str, float]:
    """The longest travel time along each road. A simulation stores no travel times."""
    if run.simulated:
        return {}
    trips = run.table("travel_time").group_by("road").aggregate([("travel_time_s", "max")])
    return dict(zip(column(trips, "road"), column(trips, "travel_time_s_max"), strict=True))


def worst_moment(run: RunData, speed: Array) -> int:
    """The update with the greatest loss of speed, summed over the network's length."""
    lost = np.maximum(1 - speed / column(run.links, "free_speed_m_s"), 0)
    return int(np.argmax(lost @ column(run.links, "length_m")))


class Junction(NamedTuple):
    node: str
    ins: list[dict[str, Any]]
    outs: list[dict[str, Any]]
    roads: set[str]


def junctions(run: RunData) -> list[Junction]:
    """The nodes where roads meet."""
    ins, outs = defaultdict(list), defaultdict(list)
    for link in run.links.to_pylist():
        ins[link["to_node"]].append(link)
        outs[link["from_node"]].append(link)
    found = (
        Junction(node, into, outs[node], {each["road"] for each in into + outs[node]}) for node, into in ins.items()
    )
    return [each for each in found if each.outs and len(each.roads) > 1]


def junction_table(run: RunData, listed: Sequence[Junction]) -> PageTable:
    rows = [
        (
            node[:_MOST_LETTERS],
            ", ".join(f"{each['road'][:_MOST_LETTERS]} at {run.units.place(each['position_m'])}" for each in ins),
            ", ".join(f"{each['road'][:_MOST_LETTERS]} (link {each['link']})" for each in outs),
        )
        for node, ins, outs, _ in listed
    ]
    note = "To change them, edit links.csv and splits.csv, and give the scenario again."
    return PageTable("Junctions", ("Node", "In from", "Out to"), rows, note)

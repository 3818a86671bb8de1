"""A network in the report: where its links are drawn, the data behind its map, and its junctions."""

import base64
import json
import zlib
from collections import defaultdict

import numpy as np

from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.report.tables import Table, time_of
from roadfuse.experiments.scenario.network_links import PLACES
from roadfuse.experiments.storage.parquet import column
from roadfuse.fusion.numerics.arrays import Array

TOP_M_S = 35.0  # of the colours
_MOST_CELLS, _MOST_MOMENTS, _MOST_LETTERS = 6_000_000, 600, 100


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


def speeds(run: RunData) -> tuple[Array, Array]:
    """Some moments, and `[moments, links]` of the best estimate."""
    return run.link_speeds(min(_MOST_CELLS // len(run.links), _MOST_MOMENTS))


def packed(run: RunData) -> dict[str, str]:
    (times_s, speed), units, road = speeds(run), run.units, column(run.links, "road")
    firsts = np.flatnonzero(np.append(True, road[1:] != road[:-1]))
    about = {
        "times": [time_of(dict(run.summary), each) for each in times_s],
        "worst": worst_moment(run, speed),
        "segments": segments(run).reshape(-1, 4).round().tolist(),
        "places": [round(each / units.length.size, 2) for each in column(run.links, "position_m")],
        "roads": [[name[:_MOST_LETTERS], int(first)] for name, first in zip(road[firsts], firsts, strict=True)],
        "marker": units.marker,
        "top": TOP_M_S / units.speed.size,
        "unit": units.speed.label,
    }
    levels = np.rint(255 * np.clip(speed / TOP_M_S, 0, 1)).astype(np.uint8)
    blobs = {"about": json.dumps(about).encode(), "speeds": levels.tobytes()}
    return {name: base64.b64encode(zlib.compress(blob, 3)).decode() for name, blob in blobs.items()}


def worst_moment(run: RunData, speed: Array) -> int:
    """When the most speed was lost."""
    return int(
        np.argmax(np.maximum(1 - speed / column(run.links, "free_speed_m_s"), 0) @ column(run.links, "length_m"))
    )


def junctions(run: RunData) -> Table:
    ins, outs = defaultdict(list), defaultdict(list)
    for link in run.links.to_pylist():
        ins[link["to_node"]].append(link)
        outs[link["from_node"]].append(link)
    rows = [
        (
            node[:_MOST_LETTERS],
            ", ".join(f"{each['road'][:_MOST_LETTERS]} at {run.units.place(each['position_m'])}" for each in into),
            ", ".join(f"{each['road'][:_MOST_LETTERS]} (link {each['link']})" for each in outs[node]),
        )
        for node, into in ins.items()
        if outs[node] and len({each["road"] for each in into + outs[node]}) > 1
    ]
    note = "To change them, edit links.csv and splits.csv, and give the scenario again."
    return Table("Junctions", ("Node", "In from", "Out to"), rows, note)

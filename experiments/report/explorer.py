"""The data behind the page's map, small enough to go in the page: a byte for each value, deflated."""

import base64
import json
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.report import network_page
from roadfuse.experiments.report.run_data import RunData
from roadfuse.experiments.storage.parquet import Maps, StoredTable, column
from roadfuse.fusion.gates.reports import name_keys
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.numerics.streams import fractions
from roadfuse.fusion.traffic.model import DENSITY, FLOW, QUANTITIES, SPEED

_ROAD_LIMITS = 1_600_000, 36_000  # the most bytes of deflated maps, and the most reports of each kind
_NETWORK_LIMITS = 9_000_000, 150_000
_MOST_CONTESTS = 200
_MOST_LETTERS = 200  # of a name
_LAYERS = [(name, end) for name in (SPEED, DENSITY) for end in ("", "_p05", "_p95")] + [(FLOW, "")]
_POWERS = {SPEED: 1, DENSITY: 2, FLOW: 1}  # a value is its level to this power, so that low densities stay apart
_COLUMNS = ["time_s", "position_m", "value", "link", "kind", "sensor", "quantity", "reason"]


def packed(run: RunData, listed: Collection[str], bottlenecks: list[dict[str, Any]]) -> dict[str, str]:
    """The page's `maps` and `reports`, and `about`, which describes them. `listed` devices keep all their reports."""
    most_bytes, most_reports = _NETWORK_LIMITS if run.is_network else _ROAD_LIMITS
    views, best = _views(run), run.estimate
    highs = {
        name: max(float(maps.columns.get(f"{name}_p95", maps[name]).max()) for maps in views.values()) or 1.0
        for name in QUANTITIES
    }
    layers = {
        f"{view}/{name.partition('_')[0]}{end}": np.rint(
            255 * np.clip(maps[name + end] / highs[name], 0, 1) ** (1 / _POWERS[name])
        ).astype(np.uint8)
        for view, maps in views.items()
        for name, end in _LAYERS
        if name + end in maps.columns
    }
    stride = 1
    while len(maps := _deflated([_steps(each[::stride]) for each in layers.values()])) > most_bytes:
        stride = int(np.ceil(stride * len(maps) / most_bytes))
    arrays, reports = _reports(run, listed, best.times_s[0], most_reports)
    about = _axes(run, best, stride) | reports | {"layers": list(layers), "views": list(views)}
    about["quantities"] = {
        name.partition("_")[0]: {
            "unit": run.units.of(name).label,
            "high": highs[name] / run.units.of(name).size,
            "power": _POWERS[name],
        }
        for name in QUANTITIES
    }
    size = run.units.length.size
    about["bottlenecks"] = [
        [row["start_s"], row["end_s"], row["position_m"] / size, row["link"], row["rank"]] for row in bottlenecks
    ]
    about["contests"] = [
        [row["start_s"], row["end_s"], row["from_m"] / size, row["to_m"] / size, row.get("road"), row["contest"]]
        for row in run.contests[:_MOST_CONTESTS]
    ]
    if outline := run.summary.get("outline"):
        about["outline"] = [
            (np.interp(best["position_m"][0], outline[0], each) / size).round(4).tolist() for each in outline[1:]
        ]
    if run.is_network:
        about["network"] = network_page.described(run, best[SPEED][::stride])
    blobs = {"about": _deflated([json.dumps(about).encode()]), "maps": maps, "reports": _deflated(arrays)}
    return {name: base64.b64encode(blob).decode() for name, blob in blobs.items()}


def _views(run: RunData) -> dict[str, Maps]:
    """The maps that a reader can choose between. A network's page has no room for a second estimate."""
    views = {"With hindsight" if run.hindsight else "Estimate": run.estimate}
    if run.hindsight and not run.is_network:
        views["In real time"] = run.maps("estimate")
    if run.truth:
        views["Truth"] = run.truth
    return views


def _steps(levels: Array) -> bytes:
    """`[links, moments]`, each as the change from the moment before, modulo 256."""
    return np.diff(levels.T, prepend=np.uint8(0)).tobytes()


def _deflated(parts: list[bytes]) -> bytes:
    return zlib.compress(b"".join(parts), 3)


def _axes(run: RunData, maps: Maps, stride: int) -> dict[str, Any]:
    """The times and places of the maps. All times are shown with the first one's offset from UTC."""
    clock, length, times_s = run.clock, run.units.length, maps.times_s[::stride]
    shifts = clock.offset_s(times_s[0]) != clock.offset_s(times_s[-1])
    return {
        "times": times_s.tolist(),
        "offset": clock.offset_s(times_s[0]),
        "dated": clock.dated,
        "zone": f"UTC{clock.moment(times_s[0]):%z}" if shifts else clock.zone,
        "forecast": run.forecast_s,
        "places": (maps["position_m"][0] / length.size).round(4).tolist(),
        "length": length.label,
        "marker": run.units.marker,
        "near": max(300, 1.5 * abs(maps.edges_m[1] - maps.edges_m[0])) / length.size,
    }


def _reports(run: RunData, listed: Collection[str], first_s: float, most: int) -> tuple[list[bytes], dict[str, Any]]:
    """A sample of the reports: some readings of every loop, and all the fixes of some devices."""
    stored, random = StoredTable(run.folder / "decisions.parquet"), np.random.default_rng(0)
    fixes = sum(pc.sum(pc.equal(batch["kind"], "probe")).as_py() or 0 for batch in stored.batches(["kind"]))
    shares = {kind: min(most / max(count, 1), 1) for kind, count in (("probe", fixes), ("loop", stored.rows - fixes))}
    wanted, kept = name_keys(pa.array(list(listed), pa.string())), []
    for batch in stored.batches(_COLUMNS):
        keys = name_keys(batch["sensor"])
        devices = (fractions(1, 0, keys.view(np.int64)) < shares["probe"]) | np.isin(keys, wanted)
        loops = (random.random(len(batch)) < shares["loop"]) & np.isin(column(batch, "quantity"), QUANTITIES)
        kept.append(batch.filter(np.where(pc.equal(batch["kind"], "probe"), devices, loops)))
    table = pa.Table.from_batches(kept, stored.schema.empty_table().select(_COLUMNS).schema)
    if len(table) > 3 * most:
        table = table.take(np.sort(random.permutation(len(table))[: 3 * most]))
    names = pc.binary_join_element_wise(table["kind"], pc.utf8_slice_codeunits(table["sensor"], 0, _MOST_LETTERS), " ")
    coded = {
        name: pc.dictionary_encode(cells.combine_chunks())
        for name, cells in (("sensor", names), ("quantity", table["quantity"]), ("reason", table["reason"]))
    }
    quantities = coded["quantity"].dictionary.to_pylist()
    sizes = np.array([run.units.of(name).size for name in quantities])[np.asarray(coded["quantity"].indices)]
    numbers = (
        column(table, "time_s") - first_s,
        column(table, "position_m") / run.units.length.size,
        column(table, "value") / sizes,
        column(table, "link"),
    )
    arrays = [_planes(np.clip(each, -1e30, 1e30)) for each in numbers]
    arrays += [_planes(each.indices) for each in coded.values()]
    words = {name: each.dictionary.to_pylist() for name, each in coded.items()}
    words["quantity"] = [name.partition("_")[0] for name in quantities]
    return arrays, {"reports": len(table), "shares": shares, "words": words}


def _planes(values: Any) -> bytes:
    """As float32, with all the first bytes first, and so on: that deflates better."""
    return np.asarray(values).astype("<f4").view(np.uint8).reshape(-1, 4).T.tobytes()

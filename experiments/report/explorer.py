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

# Of a road and of a network: the deflated maps, beyond which fewer moments are kept; and the reports of each kind.
_MOST_MAP_BYTES, _MOST_REPORTS = (1_600_000, 9_000_000), (36_000, 150_000)
_MOST_CONTESTS = 200
_MOST_LETTERS = 200  # of a name
_LAYERS = [(name, end) for name in (SPEED, DENSITY) for end in ("", "_p05", "_p95")] + [(FLOW, "")]
_COLUMNS = ["time_s", "position_m", "value", "link", "kind", "sensor", "quantity", "reason"]


def packed(run: RunData, listed: Collection[str], bottlenecks: list[dict[str, Any]]) -> dict[str, str]:
    """`about` is JSON that says what `maps` and `reports` hold. The `listed` devices keep all their reports."""
    views, is_network = _views(run), bool(run.summary.get("roads"))
    best, most_bytes = next(iter(views.values())), _MOST_MAP_BYTES[is_network]
    highs = {
        name: max(float(maps.columns.get(f"{name}_p95", maps[name]).max()) for maps in views.values()) or 1.0
        for name in QUANTITIES
    }
    layers = {
        f"{view}/{name.partition('_')[0]}{end}": np.rint(
            255 * np.clip(maps[name + end] / highs[name], 0, 1) ** (0.5 if name == DENSITY else 1)
        ).astype(np.uint8)
        for view, maps in views.items()
        for name, end in _LAYERS
        if name + end in maps.columns
    }
    stride = 1
    while len(maps := _deflated([_steps(each[::stride]) for each in layers.values()])) > most_bytes:
        stride = int(np.ceil(stride * len(maps) / most_bytes))
    arrays, reports = _reports(run, listed, best.times_s[0], _MOST_REPORTS[is_network])
    about = _axes(run, best, stride) | reports | {"layers": list(layers), "views": list(views)}
    about["quantities"] = {
        name.partition("_")[0]: {
            "unit": run.units.of(name).label,
            "high": highs[name] / run.units.of(name).size,
            "power": 1 + (name == DENSITY),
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
    about |= {"network": network_page.described(run, best[SPEED][::stride])} if is_network else {}
    blobs = {"about": _deflated([json.dumps(about).encode()]), "maps": maps, "reports": _deflated(arrays)}
    return {name: base64.b64encode(blob).decode() for name, blob in blobs.items()}


def _views(run: RunData) -> dict[str, Maps]:
    """The best first. A network has no room for both estimates."""
    best = "With hindsight" if run.hindsight else "Estimate"
    if run.summary.get("roads"):
        truth = {"Truth": run.network_maps(QUANTITIES, truth=True)} if run.simulated else {}
        return {best: run.network_maps([name + end for name, end in _LAYERS])} | truth
    views = {best: run.estimate} | ({"In real time": run.maps("estimate")} if run.hindsight else {})
    return views | ({"Truth": run.truth} if run.truth else {})


def _steps(levels: Array) -> bytes:
    """`[links, moments]`, each as the change from the moment before, modulo 256."""
    return np.diff(levels.T, prepend=np.uint8(0)).tobytes()


def _deflated(parts: list[bytes]) -> bytes:
    return zlib.compress(b"".join(parts), 3)


def _axes(run: RunData, maps: Maps, stride: int) -> dict[str, Any]:
    """Times keep the offset from UTC that they start with."""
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
    """Loops are thinned by reading and devices as a whole, so that every loop is there and tracks stay whole."""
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
    arrays = [_planes(np.clip(each, -1e30, 1e30)) for each in numbers] + [
        _planes(each.indices) for each in coded.values()
    ]
    words = {name: each.dictionary.to_pylist() for name, each in coded.items()}
    return arrays, {
        "reports": len(table),
        "shares": shares,
        "words": words | {"quantity": [name.partition("_")[0] for name in quantities]},
    }


def _planes(values: Any) -> bytes:
    """As float32, with all the first bytes first, and so on: that deflates better."""
    return np.asarray(values).astype("<f4").view(np.uint8).reshape(-1, 4).T.tobytes()

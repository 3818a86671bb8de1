"""Contests: the stretches and times at which devices contradicted each other, and which devices took each side."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from scipy import ndimage

from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.storage.parquet import Maps, StoredTable, column, read_maps
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.model import SPEED
from roadfuse.sensors.files.cleaning.series import Series

SIDES = ("slow", "fast")
_SAME_CONTEST_S, _SAME_CONTEST_M, _SAME_SPEED_M_S = 600.0, 500.0, 5.0
_NAMED = 5  # contests in the summary, and devices of a side
_DEVICE = ["contest", "sensor", "source"]
_SCHEMA = pa.schema(
    {"contest": pa.int32()}
    | dict.fromkeys(("from_m", "to_m", "start_s", "end_s", "slow_m_s", "fast_m_s", "reference_m_s"), pa.float64())
    | {f"{side}_devices": pa.int64() for side in SIDES}
    | {f"{side}_{what}": pa.string() for what in ("sources", "examples") for side in SIDES}
    | {"lanes_at": pa.string()}
)
Stations = Sequence[tuple[str | None, Series]]  # each with its road


def contests_output(stations: Stations) -> Output[Any]:
    return Output(("contests", "contest_devices"), finish=functools.partial(_contests, stations))


def _contests(stations: Stations, job: Job[Any], staged: Staged) -> Keys:
    """The largest contest comes first."""
    folder = staged.folder
    road = StoredTable(folder / "reference.parquet").having("road")
    maps = read_maps([folder / "reference.parquet"], ("contested", "slow_top_m_s", "fast_bottom_m_s", SPEED, *road))
    numbers = _numbered(maps, job.setup.interval_s)
    rows = [_row(number, box, numbers, maps) for number, box in enumerate(ndimage.find_objects(numbers), 1)]
    devices = _devices(StoredTable(folder / "decisions.parquet"), numbers, maps.times_s)
    middle = np.array([np.nan, *((row["slow_m_s"] + row["fast_m_s"]) / 2 for row in rows)])
    fast = column(devices, SPEED) > middle[column(devices, "contest")]
    devices = devices.append_column("side", pa.array(SIDES).take(fast.astype(int)))
    for row in rows:
        row["lanes_at"] = _shown_by_lanes(row, stations)
        for side in SIDES:
            row |= _side(side, devices.filter((pc.field("contest") == row["contest"]) & (pc.field("side") == side)))
    table = pa.Table.from_pylist(rows, pa.schema([*_SCHEMA, *((name, pa.string()) for name in road)]))
    staged.write([{"contests": job.clock.with_span(table), "contest_devices": devices}])
    return {"contests": len(rows), "worst_contests": rows[:_NAMED], "contested_share": float(np.mean(numbers > 0))}


def _shown_by_lanes(row: dict[str, Any], stations: Stations) -> str:
    """A station at the contest whose own lanes had its two speeds for half of its time, if there is one."""
    low_m, high_m = sorted((row["from_m"], row["to_m"]))
    for road, series in stations:
        if road == row.get("road") and low_m - _SAME_CONTEST_M <= series.station.position_m <= high_m + _SAME_CONTEST_M:
            start_s, end_s, slowest, fastest = series.two_speeds
            alike = np.maximum(np.abs(slowest - row["slow_m_s"]), np.abs(fastest - row["fast_m_s"])) < _SAME_SPEED_M_S
            seconds = (np.minimum(end_s, row["end_s"]) - np.maximum(start_s, row["start_s"])).clip(0)
            if seconds[alike].sum() >= (row["end_s"] - row["start_s"]) / 2:
                return series.name
    return ""


def _numbered(maps: Maps, interval_s: float) -> Array:
    """Each cell's contest, or 0. Contested cells that are close together belong to one."""
    contested, link_m = maps["contested"], np.median(np.abs(np.diff(maps.edges_m)))
    if not contested.any():
        return np.zeros(contested.shape, np.int32)
    near = ndimage.maximum_filter(contested, (int(_SAME_CONTEST_S / interval_s) + 1, int(_SAME_CONTEST_M / link_m) + 1))
    labels = ndimage.label(near)[0] * contested
    ranks = np.argsort(np.argsort(-np.bincount(labels.ravel())[1:], kind="stable"))
    return np.append(0, ranks + 1).astype(np.int32)[labels]


def _row(number: int, box: tuple[slice, slice], numbers: Array, maps: Maps) -> dict[str, Any]:
    (updates, links), own = box, numbers[box] == number
    speeds = {"slow_m_s": "slow_top_m_s", "fast_m_s": "fast_bottom_m_s", "reference_m_s": SPEED}
    place: dict[str, Any] = {"from_m": float(maps.edges_m[links.start]), "to_m": float(maps.edges_m[links.stop])}
    if "road" in maps.columns:  # where edges are not known from the centres
        centres_m = maps["position_m"][0, links][maps["road"][0, links] == (name := maps["road"][0, links.start])]
        place = {"from_m": float(centres_m[0]), "to_m": float(centres_m[-1]), "road": name}
    return {
        "contest": number,
        **place,
        "start_s": float(maps.time_edges[updates.start]),
        "end_s": float(maps.time_edges[updates.stop]),
    } | {name: float(np.nanmedian(maps[of][box][own])) for name, of in speeds.items()}


def _devices(decisions: StoredTable, numbers: Array, times_s: Array) -> pa.Table:
    """For each contest and device, the count and the mean of the speeds that it reported there."""
    read = decisions.having("time_s", "link", "value", "kind", "sensor", "source")

    def sums(batch: pa.Table | pa.RecordBatch) -> pa.Table:
        contest = cell_values(numbers, times_s, batch)
        source = batch["source"] if "source" in read else pa.repeat("", len(batch))
        rows = pa.table({"contest": contest, "sensor": batch["sensor"], "source": source, "value": batch["value"]})
        rows = rows.filter((contest > 0) & (column(batch, "kind") == "probe") & np.isfinite(column(batch, "value")))
        return rows.group_by(_DEVICE, use_threads=False).aggregate([("value", "sum"), ("value", "count")])

    parts = [sums(decisions.schema.empty_table()), *map(sums, decisions.batches(read) if numbers.any() else ())]
    whole = pa.concat_tables(parts).group_by(_DEVICE, use_threads=False)
    table = whole.aggregate([("value_sum", "sum"), ("value_count", "sum")]).sort_by([(n, "ascending") for n in _DEVICE])
    reports = table["value_count_sum"]
    speed = pc.divide(table["value_sum_sum"], reports)
    return table.select(_DEVICE).append_column("reports", reports).append_column(SPEED, speed)


def cell_values(values: Array, times_s: Array, reports: pa.Table | pa.RecordBatch) -> Array:
    """From `values[updates, links]`, that of each report's cell; and 0 for a report that is in none."""
    update, link = times_s.searchsorted(column(reports, "time_s") - 1e-6), column(reports, "link")
    inside = (update < len(values)) & (link >= 0) & (link < values.shape[1])
    return np.asarray(values[update * inside, link * inside] * inside)


def _side(side: str, devices: pa.Table) -> dict[str, Any]:
    busiest = devices.sort_by([("reports", "descending")])["sensor"][:_NAMED].to_pylist()
    return {
        f"{side}_devices": len(devices),
        f"{side}_sources": ", ".join(sorted(filter(None, pc.unique(devices["source"]).to_pylist()))),
        f"{side}_examples": ", ".join(busiest),
    }

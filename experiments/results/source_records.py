"""Each source's record over a run, and the queues that only one source has seen."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.results.bottlenecks import queued_below
from roadfuse.experiments.results.contest_tables import cell_values
from roadfuse.experiments.storage.parquet import StoredTable, column
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import DENSITY, SPEED

UNNAMED = "probes"  # stands for the source of devices that name none
_COUNTS = ["devices", "suspect_devices", "reports", "rejected", "contested"]


def _sources(job: Job[Any], staged: Staged) -> Keys:
    parts = []
    for batch in StoredTable(staged.folder / "sensors.parquet").batches():
        rows = batch.filter(pc.equal(batch["kind"], "probe"))
        counts = {"devices": np.ones(len(rows), int), "suspect_devices": column(rows, "suspect").astype(int)}
        parts.append(_summed(pa.table(counts | {name: rows[name] for name in ("source", *_COUNTS[2:])})))
    empty = pa.schema({"source": pa.string()} | dict.fromkeys(_COUNTS, pa.int64())).empty_table()
    staged.write([{"sources": _summed(pa.concat_tables([empty, *parts])).sort_by("source")}])
    return {}


SOURCES = Output(("sources",), finish=_sources)


def _summed(rows: pa.Table) -> pa.Table:
    sums = rows.group_by("source", use_threads=False).aggregate([(name, "sum") for name in _COUNTS])
    return sums.rename_columns({f"{name}_sum": name for name in _COUNTS}).select(["source", *_COUNTS])


def sole_sources(decisions: Path, found: pa.Table, road: Corridor, times_s: Array) -> list[str]:
    """For each bottleneck, the source of devices on which its queue rests, if no loop or other source has seen it."""
    ranks, file = np.zeros((len(times_s), road.links), np.int32), StoredTable(decisions)
    for row in reversed(found.to_pylist()):
        tail = road.edges_m.searchsorted(road.edges_m[row["link"]] + road.length_m[row["link"]] - row["queue_m"] - 1e-6)
        ranks[(times_s > row["start_s"]) & (times_s <= row["end_s"]), tail : row["link"] + 1] = row["rank"]
    read = file.having("time_s", "link", "value", "kind", "quantity", "accepted", "source")
    witnesses = defaultdict[int, set[str | None]](set)
    for batch in file.batches(read) if len(found) else ():
        rank = cell_values(ranks, times_s, batch)
        rows = batch.append_column("rank", pa.array(rank)).filter((rank > 0) & column(batch, "accepted"))
        queued = pa.Table.from_batches([rows.filter(_shows_queue(rows, road))])
        for row in queued.group_by(["rank", "kind", *file.having("source")]).aggregate([]).to_pylist():
            witnesses[row["rank"]].add(row.get("source") or UNNAMED if row["kind"] == "probe" else None)
    return [(seen.pop() or "") if len(seen := witnesses[rank]) == 1 else "" for rank in range(1, len(found) + 1)]


def _shows_queue(reports: pa.RecordBatch, road: Corridor) -> Array:
    """A speed below that of a queue, or a density above that at which the road's traffic moves so slowly."""
    link, value, limit = column(reports, "link"), column(reports, "value"), queued_below(road)
    dense = 1000 * road.jam_density_veh_m * road.wave_speed_m_s / (limit + road.wave_speed_m_s)
    is_speed, is_density = (np.asarray(pc.equal(reports["quantity"], name)) for name in (SPEED, DENSITY))
    return np.asarray((is_speed & (value < limit[link])) | (is_density & (value > dense[link])))

"""Each sensor's record over a whole run, from the decisions, in memory that does not grow with their number."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from roadfuse.experiments.job import Job, Keys, Output, Staged
from roadfuse.experiments.results.contest_tables import cell_values
from roadfuse.experiments.storage.parquet import StoredTable, column, read_maps
from roadfuse.fusion.filter.intake import CONTESTED
from roadfuse.fusion.gates.reports import name_keys
from roadfuse.fusion.traffic.model import QUANTITIES, SPEED

_SENSORS_A_PASS, _BATCH_ROWS = 1_000_000, 2**19
_FOLD = {"reports": "sum", "first_s": "min", "last_s": "max", "link": "last", "trust": "last", "faulty_reports": "sum"}
_FAR_M_S, _PERIOD_S, _LEAST_FIXES, _FAR_OVER_NEAR = 10.0, 900.0, 6, 9


def sensors_output(suspects: Mapping[str, str]) -> Output[Any]:
    """`suspects` are the loops whose files show a fault, and which."""

    def finish(job: Job[Any], staged: Staged) -> Keys:
        links = _contradicted_links(staged.folder) if job.setup.guard else []
        tables = _sensor_tables(staged.folder / "decisions.parquet", suspects)
        staged.write({"sensors": _with_contradicted(table, links)} for table in tables)
        return _summary(staged.folder / "sensors.parquet")

    return Output(("sensors",), finish=finish)


def _contradicted_links(folder: Path) -> list[int]:
    """Those never contested where, in some quarter of an hour, nearly all fixes were far from the reference."""
    maps = read_maps([folder / "reference.parquet"], (SPEED, "contested"))
    first_s, links = maps.times_s[0], maps[SPEED].shape[1]
    counts = np.zeros((int((maps.times_s[-1] - first_s) // _PERIOD_S) + 1, links, 2))
    for batch in StoredTable(folder / "decisions.parquet").batches(["time_s", "link", "value", "kind"]):
        link = column(batch, "link")
        fixes = batch.filter(pc.and_(pc.equal(batch["kind"], "probe"), (link >= 0) & (link < links)))
        far = np.abs(column(fixes, "value") - cell_values(maps[SPEED], maps.times_s, fixes)) > _FAR_M_S
        period = np.nan_to_num((column(fixes, "time_s") - first_s) // _PERIOD_S).clip(0, len(counts) - 1)
        cell = 2 * (period.astype(np.int64) * links + column(fixes, "link")) + far
        counts += np.bincount(cell, minlength=counts.size).reshape(counts.shape)
    contradicted = counts[..., 1] >= np.maximum(_LEAST_FIXES, _FAR_OVER_NEAR * counts[..., 0])
    return list(map(int, np.flatnonzero(contradicted.any(axis=0) & ~maps["contested"].any(axis=0))))


def _with_contradicted(sensors: pa.Table, links: list[int]) -> pa.Table:
    """Loops that lie together bear each other out, so their records may be clean."""
    if not links:
        return sensors
    at_loop = (column(sensors, "kind") == "loop") & np.isin(column(sensors, "quantity"), QUANTITIES)
    named = at_loop & np.isin(column(sensors, "link"), links) & ~column(sensors, "suspect")
    for name, value in (("suspect", True), ("likeliest_fault", "contradicted by devices")):
        sensors = sensors.set_column(sensors.column_names.index(name), name, pc.if_else(named, value, sensors[name]))
    return sensors


def _sensor_tables(decisions: Path, suspects: Mapping[str, str]) -> Iterator[pa.Table]:
    """A row for each sensor and quantity, in as many passes over the file as their number calls for."""
    file = StoredTable(decisions)
    keys = file.having("kind", "sensor", "quantity", "source")
    passes = 1 + _distinct_sensors(file) // _SENSORS_A_PASS
    for share in range(passes):
        by_reason = _fold(_rows(file.schema.empty_table(), keys), [*keys, "reason"])
        waiting: list[pa.Table] = []
        for batch in file.batches(size=_BATCH_ROWS):
            mine = (name_keys(batch["sensor"]) >> np.uint64(16)) % np.uint64(passes) == share
            waiting.append(_rows(pa.Table.from_batches([batch.filter(mine)]), keys))
            if sum(map(len, waiting)) > max(len(by_reason), _BATCH_ROWS):
                by_reason, waiting = _fold(pa.concat_tables([by_reason, *waiting]), [*keys, "reason"]), []
        yield _summed_up(
            _fold(pa.concat_tables([by_reason, *waiting]), [*keys, "reason"]),
            keys,
            "faulty" in file.schema.names,
            suspects,
        )


def _summary(sensors: Path) -> dict[str, Any]:
    """Each suspect loop's likeliest fault, and how many loops and devices there are."""
    loops, faults, devices, doubted = set[str](), dict[str, str](), 0, 0
    for batch in StoredTable(sensors).batches(["kind", "sensor", "suspect", "likeliest_fault"]):
        probe = np.asarray(pc.equal(batch["kind"], "probe"))
        devices, doubted = devices + int(probe.sum()), doubted + int(column(batch, "suspect")[probe].sum())
        for row in batch.filter(~probe).to_pylist():
            loops.add(row["sensor"])
            faults |= {row["sensor"]: row["likeliest_fault"]} if row["suspect"] else {}
    return {"loops": len(loops), "suspect_loops": faults, "devices": devices, "suspect_devices": doubted}


def _distinct_sensors(file: StoredTable) -> int:
    """An estimate, from the one name in 256 that its hash picks."""
    picked = np.empty(0, np.uint64)
    for batch in file.batches(["sensor"], _BATCH_ROWS):
        keys = name_keys(batch["sensor"])
        picked = np.union1d(picked, keys[keys % np.uint64(256) == 0])
    return 256 * len(picked)


def _rows(decisions: pa.Table, keys: list[str]) -> pa.Table:
    count = len(decisions)
    faulty = column(decisions, "faulty") if "faulty" in decisions.column_names else np.zeros(count)
    return pa.table(
        {name: decisions[name] for name in [*keys, "reason"]}
        | {
            "reports": np.ones(count, np.int64),
            "first_s": decisions["time_s"],
            "last_s": decisions["time_s"],
            "link": decisions["link"],
            "trust": pa.array(column(decisions, "trust"), from_pandas=True),
            "faulty_reports": faulty.astype(np.int64),
        }
    )


def _fold(rows: pa.Table, keys: list[str], **more: str) -> pa.Table:
    folds = _FOLD | more
    folded = rows.group_by(keys, use_threads=False).aggregate(list(folds.items()))
    return folded.rename_columns({f"{name}_{how}": name for name, how in folds.items()}).select([*keys, *folds])


def _summed_up(by_reason: pa.Table, keys: list[str], simulated: bool, suspects: Mapping[str, str]) -> pa.Table:
    """The likeliest fault is the commonest reason for rejecting a sensor that is distrusted or mostly rejected.
    Reports that were contested were never judged, so they count apart.
    """
    reason, reports = by_reason["reason"], by_reason["reports"]
    by_reason = by_reason.append_column("rejected", pc.if_else(pc.is_in(reason, pa.array(["", CONTESTED])), 0, reports))
    by_reason = by_reason.append_column("contested", pc.if_else(pc.equal(reason, CONTESTED), reports, 0))
    order = [(key, "ascending") for key in keys]
    table = _fold(by_reason.sort_by("last_s"), keys, rejected="sum", contested="sum").sort_by(order)
    reasons = _fold(by_reason.sort_by([("rejected", "ascending"), ("reason", "ascending")]), keys, reason="last")
    trust, judged = column(table, "trust"), column(table, "reports") - column(table, "contested")
    suspect = np.where(np.isnan(trust), 2 * column(table, "rejected") > judged, trust < 0.5)
    known = pa.array(list(suspects.values()), pa.string()).take(
        pc.index_in(table["sensor"], pa.array(list(suspects), pa.string()))
    )
    known = pc.if_else(pc.equal(table["kind"], "loop"), known, None)
    fault = pc.coalesce(known, pc.if_else(pa.array(suspect, pa.bool_()), reasons.sort_by(order)["reason"], ""))
    table = table.append_column("suspect", pc.or_(pa.array(suspect, pa.bool_()), pc.is_valid(known)))
    table = table.append_column("likeliest_fault", fault)
    return table if simulated else table.drop_columns("faulty_reports")

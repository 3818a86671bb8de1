"""From a run's journal to its Parquet files."""

import contextlib
import itertools
import json
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from roadfuse.experiments import files
from roadfuse.experiments.job import Job
from roadfuse.experiments.records import Tables, column
from roadfuse.experiments.scores import Scorer
from roadfuse.experiments.sensor_table import sensor_tables
from roadfuse.fusion.coordinator import PHASES


def write_parquet(folder: Path, parts: Iterable[Tables], job: Job | None = None) -> None:
    """Each part adds rows to the files that its tables name."""
    version = {"roadfuse": json.dumps({"format_version": files.FORMAT_VERSION})}
    writers: dict[str, pq.ParquetWriter] = {}
    with contextlib.ExitStack() as stack:
        for name, table in itertools.chain.from_iterable(part.items() for part in parts):
            if job and job.stamp and "time_s" in table.column_names:
                table = table.add_column(1, "timestamp", job.stamp(column(table, "time_s")))
            if name not in writers:
                path = stack.enter_context(files.atomic(folder / f"{name}.parquet"))
                words = [field.name for field in table.schema if not pa.types.is_floating(field.type)]
                writer = pq.ParquetWriter(path, table.schema.with_metadata(version), use_dictionary=words)
                writers[name] = stack.enter_context(writer)
            writers[name].write_table(table, row_group_size=2**19)


def stage_tables(job: Job, parts: Iterable[Tables], staging: Path) -> dict[str, Any]:
    """Write every table of a run. Returns what they add to the summary."""
    scorer, totals = Scorer(job), Counter[str]()
    end_s = job.setup.start_s + (job.updates - job.forecast_updates + 0.5) * job.setup.interval_s

    def scored(tables: Tables) -> Tables:
        scorer.add(tables)
        for name in ("bytes_moved", *(f"{phase}_s" for phase in PHASES)):
            totals[name] += pc.sum(tables["updates"][name]).as_py()
        if job.forecast_updates:
            ahead = pc.field("time_s") > end_s
            tables["forecast"] = tables["estimate"].filter(ahead)
            tables["estimate"], tables["updates"] = tables["estimate"].filter(~ahead), tables["updates"].filter(~ahead)
        return tables

    files.remove(staging)
    write_parquet(staging, map(scored, parts), job)
    write_parquet(staging, ({"sensors": table} for table in sensor_tables(staging / "decisions.parquet", job.suspects)))
    more, keys = job.extras(staging) if job.extras else ({}, {})
    write_parquet(staging, [more], job)
    phases = {phase: totals[f"{phase}_s"] for phase in PHASES}
    return scorer.scores() | keys | {"phase_seconds": phases, "bytes_moved": totals["bytes_moved"]}

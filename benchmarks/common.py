"""What the benchmarks share: the public data, running in this process, and printing."""

import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import pyarrow as pa

from roadfuse.experiments.drive import Drive
from roadfuse.experiments.job import Job
from roadfuse.experiments.records import Tables
from roadfuse.experiments.scenario import Scenario
from roadfuse.experiments.workbook import import_workbook
from roadfuse.fusion.engine import InlineEngine
from roadfuse.sensors.recorded.log import ReadLog
from roadfuse.sensors.source import InlineSensors


def data(name: str) -> Path:
    path = Path(os.environ.get("ROADFUSE_DATA", "data")) / name
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set ROADFUSE_DATA; docs/public-data.md says where to get the files.")
    return path


@functools.cache
def i210() -> Scenario:
    return import_workbook(data("i210/I210WB_Data.xlsx"), ReadLog())


def tables_of(job: Job) -> Tables:
    """A job's whole output, in memory."""
    parts = list(Drive(job, InlineEngine(job.setup, 1), InlineSensors(job.sources)).batches())
    return {name: pa.concat_tables(part[name] for part in parts) for name in parts[0]}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)

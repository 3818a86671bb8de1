"""What the benchmarks share: the public data, running in this process, and printing."""

import functools
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs.recorded.network_reading import read_roads
from roadfuse.experiments.jobs.recorded.recorded_job import recorded_job
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.workbook import import_workbook
from roadfuse.sensors.files.text.log import ReadLog


def data(name: str) -> Path:
    path = Path(os.environ.get("ROADFUSE_DATA", "data")) / name
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set ROADFUSE_DATA; docs/public-data.md says where to get the files.")
    return path


@functools.cache
def i210() -> Scenario:
    return import_workbook(data("i210/I210WB_Data.xlsx"), ReadLog())


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """As Markdown, a row at a time."""
    print("\n| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def job_of(request: Request) -> Job[Scenario]:
    """Read a request's files and build its job."""
    return recorded_job(request, read_roads(request, log := ReadLog()), log)

"""Time and memory to read one and ten million fixes from CSV into a job, each in a process of its own."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.common import job_of, print_table
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.sensors.files.inputs import Inputs
from roadfuse.sensors.worlds.simulated_probes import device_names

_FIXES_A_TRIP, _BYTES_A_ROW = 100, 28  # three floats and a device's number


def write(path: Path, rows: int) -> None:
    """Trips that overlap, in order of time, as a feed would give them."""
    random, (trip, fix) = np.random.default_rng(0), np.divmod(np.arange(rows), _FIXES_A_TRIP)
    time_s = 1.7e9 + random.integers(0, 86400, trip[-1] + 1)[trip] + 5 * fix
    order = np.argsort(time_s)
    numbers = {
        "time_s": time_s,
        "position_m": (125 * fix + random.normal(0, 3, rows)).round(1),
        "speed_m_s": random.normal(25, 2, rows).round(2),
    }
    csv.write_csv(pa.table({"device": device_names(trip), **numbers}).take(order), path)


def read(path: Path, small: Path) -> None:
    job_of(Request(Inputs(probes=[small])))  # loads the kernels
    began = time.perf_counter()
    job_of(Request(Inputs(probes=[path])))
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    print(time.perf_counter() - began, int(peak.split()[1]) * 1024)


def main(folder: Path) -> None:
    write(folder / "small.csv", 10_000)
    rows, first = [], 0.0
    for count in (10**6, 10**7):
        write(folder / "fixes.csv", count)
        command = [sys.executable, "-m", "benchmarks.reading", folder / "fixes.csv", folder / "small.csv"]
        seconds, peak = min(tuple(map(float, subprocess.check_output(command).split())) for _ in range(2))
        first = first or seconds
        rows.append(
            (f"{count:,}", f"{seconds:.1f}", f"{seconds / first:.1f}", f"{(peak - _BYTES_A_ROW * count) / 2**30:.2f}")
        )
    print_table(("Fixes", "Seconds", "Ratio", "Peak GiB beyond the columns"), rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        read(*map(Path, sys.argv[1:]))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            main(Path(scratch))

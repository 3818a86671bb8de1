"""The time and memory that it takes to refuse small files that stand for huge ones, each in a process of its own.

python -m benchmarks.refusals
"""

import bz2
import gzip
import io
import struct
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import print_table

_MOST_SECONDS, _MOST_GIB = 5.0, 1.0
_HEADER, _ROW = b"device,time_s,position_m,speed_m_s\n", b"a,0,0,20\n"
# A child's own peak: the figure that the kernel gives its parent is at least the parent's.
_MEASURED = """import atexit, pathlib, time
from roadfuse.experiments.cli.main import main
atexit.register(lambda: print(time.process_time(), pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1]))
main()"""


def sumo(length_m: object = 1000, shape: str = "0,0 1000,0", speed: object = 30) -> bytes:
    """A freeway of two edges, of which the first has these attributes."""
    edge = '<edge id="{0}" from="{0}" to="{1}" type="highway.motorway">'
    edge += '<lane id="{0}_0" length="{2}" shape="{3}" speed="{4}"/></edge>'
    first, second = edge.format("a", "b", length_m, shape, speed), edge.format("b", "c", 900, "1000,0 1900,0", 30)
    return f"<net>{first}{second}</net>".encode()


def parquet(table: pa.Table, times: int = 1) -> bytes:
    with pq.ParquetWriter(file := io.BytesIO(), table.schema, store_schema=False, compression="zstd") as writer:
        for _ in range(times):
            writer.write_table(table)
    return file.getvalue()


def equal_rows(millions: int) -> bytes:
    columns = dict.fromkeys(("device", "time_s", "position_m", "speed_m_s"), np.ones(10**6, np.int32))
    return parquet(pa.table(columns), millions)


def repeated_text(rows: int, letters: int) -> bytes:
    device = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["a" * letters])
    return parquet(pa.table({"device": device, "time_s": np.arange(rows), "position_m": np.arange(rows)}))


def wide_text(columns: int) -> bytes:
    return (
        _HEADER.strip() + b"".join(b",speed%d" % at for at in range(4, columns)) + (b"\n1" + b",1" * (columns - 1)) * 9
    )


def wide_parquet(columns: int) -> bytes:
    return parquet(pa.table([pa.array([1])] * columns, [f"c{at}" for at in range(columns)]))


def zipped(method: int, mebibytes: int, stated: int | None = None) -> bytes:
    """Of one table of equal rows. `stated` is a false size for it."""
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive, archive.open("fixes.csv", "w") as member:
        member.write(_HEADER + _ROW)
        for _ in range(mebibytes):
            member.write(b"\n" * 2**20)
    content = bytearray(file.getvalue())
    if stated:
        struct.pack_into("<I", content, content.rindex(b"PK\x01\x02") + 24, stated)
    return bytes(content)


def gzipped_twice(mebibytes: int) -> bytes:
    return gzip.compress(gzip.compress(_HEADER) + gzip.compress(_ROW * (2**20 // len(_ROW))) * mebibytes)


def far_cell(place: str) -> bytes:
    book = openpyxl.Workbook()
    book.active.append(["device", "time_s", "position_m"])
    book.active[place] = 1
    book.save(file := io.BytesIO())
    return file.getvalue()


class Refusal(NamedTuple):
    content: Callable[[], bytes]
    command: tuple[str, ...] = ("inspect", "--probes")


_REFUSALS = {
    "An edge of 2e9 m": Refusal(lambda: sumo(2e9), ("import", "--out", "road")),
    "Parquet of 80 million equal rows": Refusal(lambda: equal_rows(80)),
    "Parquet with 1 MB of text in each of 100,000 rows": Refusal(lambda: repeated_text(100_000, 10**6)),
    "4 GiB gzipped twice": Refusal(lambda: gzipped_twice(4096)),
    "CSV of 200,000 columns": Refusal(lambda: wide_text(200_000)),
    "Parquet of 200,000 columns": Refusal(lambda: wide_parquet(200_000)),
    "A bzip2 member of 1.2 GiB that states 1 MB": Refusal(lambda: zipped(zipfile.ZIP_BZIP2, 1200, 10**6)),
    "An LZMA member of 1.2 GiB that states 1 MB": Refusal(lambda: zipped(zipfile.ZIP_LZMA, 1200, 10**6)),
    "A bzip2 file": Refusal(lambda: bz2.compress(_HEADER + _ROW * 10**5)),
    "A workbook with a cell at XFD1048576": Refusal(lambda: far_cell("XFD1048576")),
    "A TOML key of 100,000 parts": Refusal(lambda: b"a." * 100_000 + b"a = 1", ("run", "--out", "results")),
}


def measure(refusal: Refusal, folder: Path) -> tuple[float, float, float]:
    """Seconds on the clock and of the processor, and the peak of memory in GiB."""
    (folder / "file").write_bytes(refusal.content())
    began = time.perf_counter()
    command = [sys.executable, "-c", _MEASURED, *refusal.command, "file"]
    ended = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    if ended.returncode != 2:
        raise SystemExit(f"It ended with {ended.returncode}, not with a refusal.\n{ended.stderr}")
    processor_s, peak_kib = map(float, ended.stdout.split()[:2])
    return time.perf_counter() - began, processor_s, peak_kib / 2**20


def main(folder: Path) -> None:
    found = {name: measure(refusal, folder) for name, refusal in _REFUSALS.items()}
    rows = [(name, *(f"{each:.2f}" for each in figures)) for name, figures in found.items()]
    print_table(("File", "Seconds", "Processor seconds", "Peak GiB"), rows)
    if late := [name for name, (seconds, _, peak) in found.items() if seconds > _MOST_SECONDS or peak > _MOST_GIB]:
        raise SystemExit(f"Over {_MOST_SECONDS:g} s or {_MOST_GIB:g} GiB: {'; '.join(late)}.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))

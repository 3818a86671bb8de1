"""Whole commands on two cores.

Usage: python -m benchmarks.whole [morning first day week days study follow]
"""

import functools
import json
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from benchmarks.commands import COMMAND, measured
from benchmarks.common import data, print_table
from benchmarks.timing import best_of, seconds_of

Rows = Iterator[tuple[str, str]]
INLINE = ("--engine", "inline")


def _ratio(ours: float, theirs: float) -> str:
    return f"{ours:.1f} s / {theirs:.1f} s = {ours / theirs:.2f}"


def _imported(scratch: Path) -> Path:
    command = [COMMAND, "import", data("i210/I210WB_Data.xlsx"), "--out", scratch / "i210", "--overwrite"]
    subprocess.run(command, check=True, capture_output=True)
    return scratch / "i210"


def _seconds(*arguments: object, cores: int = 2) -> float:
    return float(measured(*arguments, cores=cores)["wall_seconds"])


def _best(turns: int, *arguments: object) -> str:
    return f"{min(_seconds(*arguments) for _ in range(turns)):.1f} s"


def morning(scratch: Path) -> Rows:
    scenario = _imported(scratch)
    for name, flags in (("`inline`", INLINE), ("on Ray", ())):
        yield f"The I-210 morning, {name}", _best(3, "run", scenario, *flags)
    helping = functools.partial(subprocess.run, [COMMAND, "--help"], capture_output=True)
    yield "`--help`", f"{min(seconds_of(helping) for _ in range(5)):.2f} s"


def first(scratch: Path) -> Rows:
    cold = measured("run", program=["env", f"NUMBA_CACHE_DIR={tempfile.mkdtemp(dir=scratch)}", COMMAND])
    yield "The first `roadfuse run`, with nothing compiled", f"{cold['wall_seconds']:.1f} s"


def _repeated(road: str, days: int, scratch: Path) -> Path:
    """One day's readings, on that many days in a row."""
    table, parts = csv.read_csv(data(f"field/{road}/loops.csv.gz")), []
    for later in range(days):
        shifted = {name: pc.add(table[name], 86400 * later) for name in ("start_s", "end_s")}
        parts.append(pa.table({name: shifted.get(name, table[name]) for name in table.column_names}))
    csv.write_csv(pa.concat_tables(parts), path := scratch / f"{road}-{days}.csv")
    return path


def day(scratch: Path) -> Rows:
    command = "estimate", "--loops", data("field/i5/loops.csv.gz")
    yield "`estimate` on i5, a day on 70 km", _best(2, *command)
    ours = measured(*command, memory=True)  # apart, since watching its memory slows it
    yield "Its peak memory, with Ray; its report", f"{ours['peak_gib']:.1f} GiB; {ours['report_mb']:.1f} MB"


def week(scratch: Path) -> Rows:
    seven, one = (measured("estimate", "--loops", _repeated("i5", days, scratch), memory=True) for days in (7, 1))
    yield (
        "A week of it, over a day; its peak memory",
        f"{_ratio(seven['wall_seconds'], one['wall_seconds'])}; {seven['peak_gib']:.1f} GiB",
    )


def days(scratch: Path) -> Rows:
    command = "estimate", "--loops", _repeated("i405", 8, scratch), "--each", "day"
    yield (
        "Eight days of i405 with `--each day`, over one core",
        _ratio(_seconds(*command), _seconds(*command, *INLINE, cores=1)),
    )


def study(scratch: Path) -> Rows:
    command = "reproduce", _imported(scratch)
    rivals = {
        "ray": functools.partial(_seconds, *command),
        "ray, one": functools.partial(_seconds, *command, cores=1),
        "inline, one": functools.partial(_seconds, *command, *INLINE, cores=1),
    }
    best = best_of(2, rivals)
    yield "`reproduce`, over itself on one core", _ratio(best["ray"], best["ray, one"])
    yield "The same, over `inline` on one core", _ratio(best["ray"], best["inline, one"])


def follow(scratch: Path) -> Rows:
    """The sample's 90 minutes, again and again for a week, with devices that are new each time."""
    for command in (
        ["init", ".", "--sample"],
        ["estimate", "--loops", "loops.csv", "--probes", "probes.csv", *INLINE, "--particles", "128", "--out", "road"],
    ):
        subprocess.run([COMMAND, *command], cwd=scratch, check=True, capture_output=True)
    rows = [row for name in ("loops", "probes") for row in csv.read_csv(scratch / f"{name}.csv").to_pylist()]
    rows.sort(key=lambda row: row.get("time_s") or row["end_s"])
    command, sizes = [COMMAND, "follow", "road", "--out", "live"], []
    process = psutil.Popen(
        command, cwd=scratch, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, text=True
    )
    for turn in range(7 * 16):
        for row in rows:
            moved = {name: value + 5400 * turn for name, value in row.items() if name in ("time_s", "start_s", "end_s")}
            print(
                json.dumps(row | moved | ({"device": f"{row['device']}/{turn}"} if "device" in row else {})),
                file=process.stdin,
            )
        sizes.append(process.memory_info().rss / 2**20)
    process.communicate()
    yield "`follow`'s memory after a day, and after a week", f"{sizes[15]:.0f} MiB, {sizes[-1]:.0f} MiB"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (morning, first, day, week, days, study, follow)}
    with tempfile.TemporaryDirectory() as folder:
        chosen = (parts[name](Path(folder)) for name in sys.argv[1:] or parts)
        print_table(("Measure", "Result"), (row for rows in chosen for row in rows))

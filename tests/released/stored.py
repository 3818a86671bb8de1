"""Files as each format version wrote them. Every release must open them, so never write them again.

All inputs are made up. A folder named `-stopped` holds work that was interrupted, and one named `follow` was killed.
"""

import csv
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa

from tests import support
from tests.support import ROOT, assert_same, table

SMALL = ("--engine", "inline", "--particles", 64)
ESTIMATE = ("estimate", "--loops", "loops.csv", "--probes", "probes.csv", *SMALL)
FOLDERS = {
    1: ROOT / "tests" / "experiments" / "format1-work",
    2: ROOT / "tests" / "released" / "format2",
    3: ROOT / "tests" / "released" / "format3",
}


def copy_and_enter(version, folder, monkeypatch):
    shutil.copytree(FOLDERS[version], folder, dirs_exist_ok=True)
    if version == 1:
        shutil.copytree(FOLDERS[1].with_name("format1"), folder / "road")
    monkeypatch.chdir(folder)


def resume(*command, out):
    """Checks that it goes on from its checkpoint and keeps the rows that it had. Returns the estimate's later rows."""
    with Path(out, "progress", "estimate-000000.arrow").open("rb") as file:
        before = pa.ipc.open_stream(file).read_all()
    assert "from update 6 of" in support.roadfuse(*command, "--resume", "--out", out)
    estimate = table(out, "estimate")
    assert_same(estimate[: len(before)].select(before.column_names), before)
    times_s, links = np.unique(estimate["time_s"], return_counts=True)
    assert len(times_s) > 6 and set(links) == {len(before) // 6} and np.ptp(np.diff(times_s)) == 0
    return estimate[len(before) :]


def feed_of(*files):
    """Their rows, in order of time."""
    rows = [row for file in files for row in csv.DictReader(Path(file).read_text().splitlines())]
    return sorted(rows, key=lambda row: float(row.get("time_s") or row["end_s"]))

"""Fifty kills of a seeded choice of actors, at seeded moments, in one run. It must end as an undisturbed run does."""

import contextlib
import random
import subprocess
import tempfile
import time
from pathlib import Path

import psutil
import pyarrow.parquet as pq

from benchmarks.commands import COMMAND, settings

KILLS = 50
RUN = [
    COMMAND,
    "run",
    "--gate",
    "trust",
    "--particles",
    "300",
    *settings(probes__mode="trips", time__duration_s=3 * 86400, filter__clean_floor="false"),
]


def actors(driver: psutil.Process) -> list[psutil.Process]:
    found = {}
    for process in driver.children(recursive=True):
        with contextlib.suppress(psutil.Error):
            if (title := " ".join(process.cmdline())).startswith("ray::") and "Actor" in title:
                found[title.partition(".")[0], process.pid] = process
    return [found[key] for key in sorted(found)]


def newest_checkpoint(folder: Path) -> str:
    return max((path.name for path in folder.glob("progress/checkpoint-*")), default="")


def main(folder: Path) -> None:
    chance, kills, last = random.Random(0), 0, ""
    driver = psutil.Popen([*RUN, "--shards", "2", "--checkpoint-every", "10", "--out", folder / "soaked"])
    while kills < KILLS and driver.poll() is None:
        # One kill in five comes at once, while the run may still be recovering from the last.
        waits = kills % 5 != 4
        while waits and newest_checkpoint(folder / "soaked") <= last and driver.poll() is None:
            time.sleep(0.05)
        time.sleep(chance.uniform(0, 0.6 if waits else 6))
        if driver.poll() is None and (alive := actors(driver)):
            with contextlib.suppress(psutil.Error):
                chance.choice(alive).kill()
                kills, last = kills + 1, newest_checkpoint(folder / "soaked")
    if driver.wait() or kills < KILLS:
        raise SystemExit(f"The run failed, or ended after only {kills} kills.")
    subprocess.run([*RUN, "--engine", "inline", "--out", folder / "calm"], check=True)
    for name in ("estimate", "decisions"):
        if not pq.read_table(folder / "soaked" / f"{name}.parquet").equals(
            pq.read_table(folder / "calm" / f"{name}.parquet")
        ):
            raise SystemExit(f"{name}.parquet differs.")
    print(f"After {kills} kills, the estimates and decisions are those of the undisturbed run.")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))

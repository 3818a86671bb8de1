"""Whether the commands work with the oldest release of each library that pyproject.toml allows.

    python -m benchmarks.floors [FOLDER]

It installs those releases in a new environment, which takes some minutes. With FOLDER, the environment is kept there.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

from benchmarks.common import data, print_table

_ROOT = Path(__file__).parents[1]
_SMALL = "--particles 64 --set time.duration_s=900"


def oldest_releases() -> list[str]:
    needed = tomllib.loads((_ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [each.replace(">=", "==") for each in needed]


def install(folder: Path) -> None:
    venv.create(folder, with_pip=True)
    subprocess.run(
        [folder / "bin" / "pip", "install", "--quiet", "--no-compile", *oldest_releases(), _ROOT], check=True
    )


def commands() -> list[list[str]]:
    """Between them, they read, filter, learn, draw and start Ray."""
    days, workbook = shlex.quote(str(data("days/i15/loops.csv.gz").resolve())), data("i210/I210WB_Data.xlsx").resolve()
    lines = [
        "--help",
        "init sample --sample",
        "inspect --loops sample/loops.csv --probes sample/probes.csv --out raw",
        "estimate --loops sample/loops.csv --probes sample/probes.csv --particles 64 --engine inline --csv --out mine",
        f"import {shlex.quote(str(workbook))} --out i210",
        f"import {shlex.quote(str(data('networks/interchange').resolve()))} --out interchange",
        f"run interchange {_SMALL} --engine inline --out network",
        f"sweep {_SMALL} --gate fisher,soft --engine inline --out grid",
        f"learn --loops {days} --direction increasing --engine inline --out road",
        f"run i210 {_SMALL} --shards 2 --out morning",
    ]
    return [shlex.split(line) for line in lines]


def main(folder: Path, scratch: Path) -> None:
    if not (program := folder / "bin" / "roadfuse").exists():
        install(folder)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    failures = {}
    for words in (given := commands()):
        ended = subprocess.run([program, *words], cwd=scratch, env=environment, capture_output=True, text=True)
        if ended.returncode:
            failures[shlex.join(words)] = ended.stderr
    print(" ".join(oldest_releases()))
    rows = [(line, "no" if line in failures else "yes") for line in map(shlex.join, given)]
    print_table(("Command", "Works"), rows)
    if failures:
        raise SystemExit("\n".join(f"roadfuse {line}\n{error}" for line, error in failures.items()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as made:
        main(Path(sys.argv[1]).resolve() if sys.argv[1:] else Path(made) / "environment", Path(made))

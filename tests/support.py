"""Running the command as a user would, and comparing what it wrote."""

import contextlib
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import pyarrow.parquet as pq
import pytest

from roadfuse.experiments import pipeline, worker_process
from roadfuse.experiments.cli.main import main

ROOT = Path(__file__).parent.parent
COMMAND = str(Path(sys.executable).with_name("roadfuse"))
WITHOUT_REPORT = [sys.executable, "-P", str(ROOT / "tests" / "without_report.py")]
# An hour of the built-in morning in which a jam forms.
SHORT = {"time.start_s": 25200, "time.duration_s": 3600, "filter.particles": 200}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def flags(keys):
    return [part for key, value in keys.items() for part in ("--set", f"{key}={value}")]


def roadfuse(*arguments, code=0, draw=False):
    """In this process, so for work that starts no Ray. Returns all that it printed. Drawing is slow, so ask for it."""
    printed = io.StringIO()
    with (
        mock.patch.object(sys, "argv", ["roadfuse", *map(str, arguments)]),
        mock.patch.object(pipeline, "draw", pipeline.draw if draw else mock.DEFAULT),
        mock.patch.object(worker_process, "usable_cores", lambda: 1),
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        pytest.raises(SystemExit) as end,
    ):
        main()
    assert end.value.code in (code if isinstance(code, tuple) else (code,)), printed.getvalue()
    return printed.getvalue()


def follow(rows, *arguments):
    """`roadfuse follow` with these rows as its input. Returns the lines that it published, and all that it printed."""
    with tempfile.TemporaryFile("w+") as feed, mock.patch.object(sys, "stdin", feed):
        feed.writelines(json.dumps(row) + "\n" for row in rows)
        feed.seek(0)
        printed = roadfuse("follow", *arguments)
    return [json.loads(line) for line in printed.splitlines() if line.startswith("{")], printed


def start(*arguments, prefix=(), draw=True, **options):
    command = [*prefix, *([COMMAND] if draw else WITHOUT_REPORT), *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options)


def finish(process, code=0):
    try:
        printed = process.communicate(timeout=300)[0]
    finally:
        process.kill()
    assert process.returncode == code, printed
    assert "Traceback" not in printed, printed
    return printed


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text())


def table(folder, name):
    return pq.read_table(Path(folder) / f"{name}.parquet")


def assert_same(a, b):
    """Bit for bit, with NaN equal to itself."""
    assert a.schema.names == b.schema.names
    assert len(a) == len(b) > 0
    for name in a.schema.names:
        left, right = (each[name].to_numpy() for each in (a, b))
        assert (left.tolist() == right.tolist()) if left.dtype == object else left.tobytes() == right.tobytes(), name


def assert_same_results(a, b):
    for name in ("estimate", "decisions"):
        assert_same(table(a, name), table(b, name))


def environment(**more):
    return os.environ | {name: str(value) for name, value in more.items()}

"""Running the `roadfuse` command as a user would, and measuring the whole of it."""

import contextlib
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

COMMAND = str(Path(sys.executable).with_name("roadfuse"))


def measured(
    *arguments: object, cores: int = 2, memory: bool = False, program: Sequence[str] = (COMMAND,)
) -> dict[str, Any]:
    """Its summary, with `wall_seconds`. With `memory` its processes are watched, for their `peak_gib` with shared pages
    once, and for their `processor_seconds`, the command's own first.
    """
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile() as log:
        command = ["taskset", "-c", ",".join(map(str, allowed)), *program, *map(str, arguments), "--out", out]
        began, peak, process = time.perf_counter(), 0, psutil.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        used: dict[int, float] = {}
        while memory and process.poll() is None:
            with contextlib.suppress(psutil.Error):
                family = [process, *process.children(True)]
                used |= {each.pid: sum(each.cpu_times()[:2]) for each in family}
                peak = max(peak, sum(each.memory_full_info().pss for each in family))
            time.sleep(0.5 + (time.perf_counter() - began) / 200)  # looking takes time from what is measured
        if process.wait():
            log.seek(0)
            raise SystemExit(log.read().decode())
        found: dict[str, Any] = {"processor_seconds": list(used.values())}
        found |= {"wall_seconds": time.perf_counter() - began, "peak_gib": peak / 2**30}
        found["report_mb"] = next(Path(out).glob("*.html")).stat().st_size / 1e6
        return found | json.loads((Path(out) / "summary.json").read_text())


def settings(**keys: object) -> list[str]:
    """`time__start_s=0` as `--set time.start_s=0`."""
    return [part for key, value in keys.items() for part in ("--set", f"{key.replace('__', '.')}={value}")]

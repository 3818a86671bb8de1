"""Shows that the hot loops are vectorised, and times the whole filter with and without AVX-512. For x86-64."""

import os
import re
import subprocess
import sys
import tempfile
from typing import Any

from llvmlite import binding

from benchmarks.common import print_table
from benchmarks.timing import link_updates, pin, seconds_of, stored_job, whole_filter
from roadfuse.fusion.filter import weights
from roadfuse.fusion.numerics import histograms, sums
from roadfuse.fusion.traffic import kernel
from roadfuse.sensors.kinds import models

HOT = (
    kernel.advance,
    kernel.observe,
    models._gaussian,
    sums.add_weighted,
    weights.add_likelihoods,
    histograms.accumulate,
)


def packed_share(function: Any) -> str:
    """Of the floating-point arithmetic instructions, and the widest register that they use."""
    code = "".join(function.inspect_asm().values())
    found = re.findall(r"\bv(?:add|sub|mul|div|min|max|sqrt|fn?m(?:add|sub)\d+)([ps])[sd]\s.*%([xyz])mm\d+", code)
    return f"{sum(kind == 'p' for kind, _ in found) / len(found):.0%} {max(width for _, width in found)}mm"


def measure() -> None:
    job = stored_job({"filter.particles": 8192})
    seconds = min(seconds_of(lambda: whole_filter(job)) for _ in range(3))
    print(f"{link_updates(job) / seconds / 1e9:.2f}", *map(packed_share, HOT), sep="|")


def column(features: str) -> list[str]:
    """With an empty cache, since numba shows only the code that it has just compiled."""
    with tempfile.TemporaryDirectory() as cache:
        env = os.environ | {"NUMBA_CACHE_DIR": cache, "NUMBA_CPU_FEATURES": features}
        return (
            subprocess.check_output([sys.executable, "-m", "benchmarks.vectors", "measure"], env=env, text=True)
            .strip()
            .split("|")
        )


if __name__ == "__main__":
    pin(1)
    if sys.argv[1:]:
        measure()
    else:
        host = binding.get_host_cpu_features().flatten()
        names = [
            "G link updates a second, `local`, 8,192 particles",
            *(f"Packed arithmetic in `{each.__name__}`" for each in HOT),
        ]
        narrow = re.sub(r"\+(avx512|avx10|amx|evex)", r"-\1", host)
        print_table(("", "This CPU", "AVX-512 off"), zip(names, column(host), column(narrow), strict=True))

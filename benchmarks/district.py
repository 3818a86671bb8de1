"""Caltrans District 7 through `estimate`: a whole day, a peak hour on shards and on nodes, and the cost model of
`docs/cluster.md`. `halves` needs root, for network namespaces.

Usage: python -m benchmarks.district [day halves actors]
"""

import functools
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.cluster import CORES, NETWORK_BYTES_S, NODE_CORES, two_nodes_of_one_core
from benchmarks.commands import COMMAND, measured
from benchmarks.common import data, print_table
from benchmarks.district_day import TABLE, part_of, write_day
from benchmarks.timing import best_of
from tests.cluster.network import ADDRESS

Rows = Iterator[tuple[str, str]]
PARTICLES = 1024
_PEAK_MIN, _STATE_LINKS, _ZONE_LINKS = 7 * 60, 50_000, 2048
_THREADS_REACH, _BORDER_BYTES = 0.85, 0.3 * 5 * 4  # by link and particle: the most overlap, of five float32 rows


def _estimate(loops: Path, *flags: object, before: Sequence[str] = (), memory: bool = False) -> dict[str, Any]:
    files = "--loops", loops, "--stations", data(TABLE), "--network", "stations"
    return measured("estimate", *files, "--particles", PARTICLES, *flags, program=[*before, COMMAND], memory=memory)


def day(loops: Path) -> Rows:
    found = _estimate(loops, memory=True)
    sizes = f"{found['roads']}, {found['links']:,} and {found['loops']:,}"
    yield "Roads with their connectors, links and stations", sizes
    yield "Time", f"{found['wall_seconds']:.0f} s"
    yield "Peak memory", f"{found['peak_gib']:.1f} GiB"
    yield "The report", f"{found['report_mb']:.1f} MB"


def halves(loops: Path) -> Rows:
    """The limit is two runs at once, each with half of the hour and a core of its own."""
    hour, parts = (
        part_of(loops, _PEAK_MIN, _PEAK_MIN + 60),
        [part_of(loops, at, at + 30) for at in (_PEAK_MIN, _PEAK_MIN + 30)],
    )

    def filtering(path: Path, *flags: object, before: Sequence[str] = ()) -> float:
        return float(_estimate(path, *flags, before=before)["filter_seconds"])

    def half(path: Path, core: int) -> float:
        return filtering(path, "--engine", "inline", before=["taskset", "-c", str(core)])

    def limit() -> float:
        with ThreadPoolExecutor(2) as pool:
            return max(pool.map(half, parts, CORES))

    rivals = {
        "The default: one actor with two threads": functools.partial(filtering, hour),
        "`--shards 2`": functools.partial(filtering, hour, "--shards", 2),
    }
    best = best_of(2, rivals | {"limit": limit})
    yield from ((f"{name}: speed over the limit", f"{best['limit'] / best[name]:.2f}") for name in rivals)
    with two_nodes_of_one_core() as before:
        best = best_of(
            2, {"nodes": functools.partial(filtering, hour, "--address", ADDRESS, before=before), "limit": limit}
        )
    yield "Two nodes of one core: speed over the limit", f"{best['limit'] / best['nodes']:.2f}"


def actors(loops: Path) -> Rows:
    """The model's terms are the differences between a long run and a short one, so they leave out starting."""
    long, short = (part_of(loops, _PEAK_MIN, _PEAK_MIN + minutes) for minutes in (480, 20))
    one, eight, brief = (_estimate(path, "--shards", n, memory=True) for path, n in ((long, 1), (long, 8), (short, 8)))
    alone, shared = (max(each["processor_seconds"]) for each in (one, eight))
    yield (
        "Eight hours: the busiest process with 8 actors, over that with one",
        f"{shared:.0f} s / {alone:.0f} s = {shared / alone:.2f}",
    )
    cells = (eight["updates"] - brief["updates"]) * eight["links"]
    driver_s = (eight["processor_seconds"][0] - brief["processor_seconds"][0]) / cells
    others_s = (sum(eight["processor_seconds"][1:]) - sum(brief["processor_seconds"][1:])) / cells
    yield "An update of one link: all actors and tasks; the driver", f"{1e6 * others_s:.0f} µs; {1e6 * driver_s:.1f} µs"
    for links, particles in ((eight["links"], PARTICLES), (_STATE_LINKS, PARTICLES), (_STATE_LINKS, 16 * PARTICLES)):
        days = (_predicted_s(links, particles, nodes, others_s, driver_s) * 1440 / 60 for nodes in (1, 10, 100))
        yield (
            f"Predicted day: {links:,} links, {particles:,} particles, on 1, 10 and 100 nodes",
            ", ".join(f"{each:.1f} min" for each in days),
        )


def _predicted_s(links: int, particles: int, nodes: int, others_s: float, driver_s: float) -> float:
    """Of one update. No more cores can work than there are tiles in all the zones."""
    cores = min(nodes * NODE_CORES, -(-links // _ZONE_LINKS) * particles // 64)
    work_s = others_s * links * particles / PARTICLES / (_THREADS_REACH * cores)
    return work_s + (nodes > 1) * _BORDER_BYTES * links * particles / nodes / NETWORK_BYTES_S + driver_s * links


if __name__ == "__main__":
    parts = {"day": day, "halves": halves, "actors": actors}
    with tempfile.TemporaryDirectory() as scratch:
        written = write_day(Path(scratch))
        print_table(("Measure", "Result"), (row for name in sys.argv[1:] or parts for row in parts[name](written)))

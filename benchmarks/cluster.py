"""Whether cores and nodes pay, and the cost model of `docs/cluster.md`. `nodes` needs root, for network namespaces.

Usage: python -m benchmarks.cluster [cores nodes actors]
"""

import contextlib
import functools
import math
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil

from benchmarks.commands import COMMAND, measured, settings
from benchmarks.common import i210, print_table
from benchmarks.timing import best_of, stored_job
from roadfuse.cluster import nodes
from roadfuse.cluster.engine import RayEngine
from roadfuse.cluster.placing import Place
from roadfuse.cluster.startup import connecting
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.parallel.engine import InlineEngine
from tests.cluster.network import ADDRESS, Network

Rows = Iterator[tuple[str, str]]
PARTICLES = 32_768
NODE_CORES, NETWORK_BYTES_S = 16, 1.25e9
CORES = sorted(os.sched_getaffinity(0))[:2]


def _filtering(scenario: Path, particles: int, *flags: object, before: Sequence[str] = ()) -> float:
    """A half-size run must do the same work for each particle, so the reach is that of the whole one."""
    run = "run", scenario, "--particles", particles, *settings(filter__taper_links=32), *flags
    return float(measured(*run, program=[*before, COMMAND])["filter_seconds"])


def _independent(scenario: Path) -> float:
    """Two runs of half the size at once, each on a core of its own: the limit."""

    def half(core: int) -> float:
        return _filtering(scenario, PARTICLES // 2, "--engine", "inline", before=["taskset", "-c", str(core)])

    with ThreadPoolExecutor(2) as pool:
        return max(pool.map(half, CORES))


def cores(scenario: Path) -> Rows:
    rivals = {
        "The default: one actor with two threads": functools.partial(_filtering, scenario, PARTICLES),
        "`--shards 2`": functools.partial(_filtering, scenario, PARTICLES, "--shards", 2),
    }
    best = best_of(3, rivals | {"limit": functools.partial(_independent, scenario)})
    yield from ((f"{name}: speed over the limit", f"{best['limit'] / best[name]:.2f}") for name in rivals)


@contextlib.contextmanager
def two_nodes_of_one_core() -> Iterator[list[str]]:
    """Yields what goes before a command, to run it on their head."""
    with contextlib.closing(Network()) as network:
        network.start()
        for core in CORES:
            network.add_worker(1, ["taskset", "-c", str(core)])
        secrets = [f"{name}={value}" for name, value in network.env.items() if name.startswith("RAY_")]
        yield [*network.head.enter, "env", *secrets]


def two_nodes(scenario: Path) -> Rows:
    with two_nodes_of_one_core() as before:
        on_head = functools.partial(_filtering, scenario, PARTICLES, "--address", ADDRESS, before=before)
        best = best_of(3, {"nodes": on_head, "limit": functools.partial(_independent, scenario)})
    yield "Two nodes of one core: speed over the limit", f"{best['limit'] / best['nodes']:.2f}"


def _processor_s(actors: Sequence[psutil.Process]) -> list[float]:
    return [sum(each.cpu_times()[:2]) for each in (psutil.Process(), *actors)]


def _busiest_s(shards: int) -> tuple[float, float]:
    """The processor time of the busiest process in an update, the driver too, and the bytes that leave one shard."""
    job = stored_job({"filter.particles": TILE * shards, "time.start_s": 6 * 3600, "time.duration_s": 5 * 3600})
    batches = [job.feed.source.emit(update).reports for update in range(job.feed.updates)]
    with contextlib.closing(
        RayEngine(job.setup, [Place(nodes.private_node(), 1, False)] * shards, batches[0], 120)
    ) as engine:
        engine.run(batches[:10])
        actors = [each for each in psutil.Process().children(True) if "Actor" in "".join(each.cmdline())]
        before = _processor_s(actors)
        updates = engine.run(batches[10:])
        after = _processor_s(actors)
    return float(np.subtract(after, before).max() / len(updates)), np.mean([u.bytes_moved for u in updates]) / shards


def _particle_s() -> float:
    """Of one particle's update on one core, in an ensemble far beyond the cache."""
    job = stored_job({"filter.particles": 2**17, "time.start_s": 6 * 3600, "time.duration_s": 3600})
    updates = InlineEngine(job.setup, cores=1).run([job.feed.source.emit(at).reports for at in range(job.feed.updates)])
    return float(np.mean([sum(update.seconds.values()) for update in updates[2:]]) / job.setup.particles)


def actors(scenario: Path) -> Rows:
    with connecting(None, 2) as opened:
        opened()
        rounds = [{shards: _busiest_s(shards) for shards in (2, 8, 32)} for _ in range(2)]
        found = {shards: min(each[shards] for each in rounds) for shards in rounds[0]}
    for shards, (seconds, _) in found.items():
        yield (
            f"{shards} actors of one tile: the busiest process, an update",
            f"{1000 * seconds:.1f} ms ({seconds / found[2][0]:.1f} times)",
        )
    particle_s, (level_s, tile_bytes) = _particle_s(), found[32]
    yield "A particle's update on one core", f"{1e6 * particle_s:.1f} µs"
    yield "What leaves a shard of one tile, an update", f"{tile_bytes / 1000:.1f} kB"
    for particles in (10**6, 10**7, 10**8):

        def predicted_s(count: int, particles: int = particles) -> float:
            parcel_s = tile_bytes * math.sqrt(particles / (32 * TILE)) / NETWORK_BYTES_S
            return particle_s * particles / (0.85 * NODE_CORES * count) + int(math.log2(count)) * (
                level_s + 2 * parcel_s
            )

        yield (
            f"Predicted: {particles:,} particles on 1, 10 and 100 nodes",
            ", ".join(f"{predicted_s(n):.2f} s" for n in (1, 10, 100)),
        )


if __name__ == "__main__":
    parts = {"cores": cores, "nodes": two_nodes, "actors": actors}
    with tempfile.TemporaryDirectory() as scratch:
        saved = i210().save(scratch)
        print_table(("Measure", "Result"), (row for name in sys.argv[1:] or parts for row in parts[name](saved)))

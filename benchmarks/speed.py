"""The same I-210 morning on one core in roadfuse, JAX, `particles` and the bare kernel.

Usage: python -m benchmarks.speed PYTHON_WITH_PARTICLES [PARTICLES...]
"""

import functools
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.common import data, job_of, print_table
from benchmarks.peer_score import mape_pct
from benchmarks.timing import best_of, link_updates, pin, seconds_of, stored_job, whole_filter
from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs.recorded.request import Request
from roadfuse.fusion.numerics.arrays import aligned
from roadfuse.fusion.numerics.simd import TILE
from roadfuse.fusion.numerics.streams import Noise
from roadfuse.fusion.traffic import kernel, link_flows
from roadfuse.sensors.files.inputs import Inputs

BOOTSTRAP = {"filter.kind": "bootstrap"}
_SEEDS = range(5)


def problem_of(job: Job) -> dict[str, Any]:
    model: Any = job.setup.dynamics
    (links, nodes, _, inputs, *_), emissions = (
        model.tables,
        [job.feed.source.emit(update) for update in range(job.feed.updates)],
    )
    names = ("free", "capacity", "wave", "space", "ramp_capacity", "to_density", "to_speed")
    problem = dict(zip(names, links.T, strict=False)) | {
        "entry": nodes[:, link_flows.ENTRY],
        "exit": nodes[:, link_flows.EXIT],
    }
    problem |= {
        "mean": inputs[: job.feed.updates, :, link_flows.MEAN],
        "spread": inputs[: job.feed.updates, :, link_flows.SPREAD],
    }
    problem |= {
        "high": inputs[0, :, link_flows.HIGH],
        "keep": inputs[0, 0, link_flows.KEEP],
        "kick": inputs[0, 0, link_flows.KICK],
    }
    most = max(sum(map(len, emission.reports.values())) for emission in emissions)
    columns = np.zeros((5, job.feed.updates, most), np.float32)
    for update, emission in enumerate(emissions):
        loops, probes = emission.reports["loop"], emission.reports["probe"]
        tested = np.arange(len(loops) + len(probes)) >= len(loops)
        outputs, values = np.append(loops.site, probes.site + len(links)), np.append(loops.value, probes.value)
        columns[:, update, : len(tested)] = outputs, values, np.where(tested, 0.2, 0.1), np.ones(len(tested)), tested
    problem |= {"output": columns[0].astype(np.int32), "value": columns[1], "relative": columns[2]}
    return problem | {
        "real": columns[3] > 0,
        "tested": columns[4] > 0,
        "truth": np.stack([e.truth for e in emissions])[:, 0],
    }


def bare_kernel(job: Job) -> None:
    """The steps alone: no random numbers, reports or estimates."""
    setup, model = job.setup, job.setup.dynamics
    model.start(state := aligned((setup.tiles, len(setup.row_sites), TILE)), Noise(0, 0, setup.tiles))
    drawing = 0, 0, 0, model.input_numbers, aligned((2 * len(model.input_numbers), TILE))
    for update in range(job.feed.updates):
        kernel.advance(state, *model.tables, None, update * setup.steps, (update + 1) * setup.steps, *drawing)


def fastest_jax(problem: dict[str, Any]) -> tuple[int, int]:
    """The tile size and unrolling that JAX does best with on this machine."""
    from benchmarks.peer_jax import jax_filter

    short = problem | {
        name: problem[name][:24] for name in ("mean", "spread", "output", "value", "relative", "real", "tested")
    }
    shapes = [(tile, unroll) for tile in (32, 64, 128, 256) for unroll in (1, 2)]
    rivals = {shape: functools.partial(jax_filter(short, 1024, *shape), 0) for shape in shapes}
    seconds = best_of(3, {shape: functools.partial(seconds_of, run) for shape, run in rivals.items()})
    return min(shapes, key=seconds.__getitem__)


def in_particles(python: str, path: Path, particles: int, updates: int, seed: int) -> list[float]:
    command = [python, "-m", "benchmarks.peer_particles", path, *map(str, (particles, updates, seed))]
    return list(map(float, subprocess.run(command, check=True, capture_output=True, text=True).stdout.split()))


def speed_row(particles: int, problem: dict[str, Any], shape: tuple[int, int], python: str, path: Path) -> list[str]:
    from benchmarks.peer_jax import jax_filter

    local, job = (stored_job({"filter.particles": particles} | keys) for keys in ({}, BOOTSTRAP))
    part = max(4, min(job.feed.updates, job.feed.updates * 1024 // particles))
    works = {
        "ours": lambda: whole_filter(job),
        "local": lambda: whole_filter(local),
        "kernel": lambda: bare_kernel(job),
    }
    seconds = best_of(
        max(2, 7 - particles // 4096), {name: functools.partial(seconds_of, work) for name, work in works.items()}
    )
    run = jax_filter(problem, particles, *shape)
    peers = {
        "jax": lambda: seconds_of(lambda: run(0)),
        "particles": lambda: in_particles(python, path, particles, part, 0)[0] * job.feed.updates / part,
    }
    seconds |= best_of(2 if particles < 10_000 else 1, peers)
    rates = [f"{link_updates(job) / seconds[name] / 1e9:.2f}" for name in ("ours", "jax", "particles", "kernel")]
    ratios = [
        f"{seconds[name] / seconds['ours']:{form}}"
        for name, form in (("jax", ".1f"), ("particles", ".0f"), ("kernel", ".0%"), ("local", ".2f"))
    ]
    return [f"{particles:,}", *rates, *ratios]


def field_rates() -> list[tuple[str, ...]]:
    """Through the afternoon's queues on i5."""
    job, plain = job_of(Request(Inputs([data("field/i5/loops.csv.gz")], since="50400", until="64800"))), stored_job({})
    jobs = {
        "The field filter": replace(job, setup=replace(job.setup, correction=None)),
        "With its correction": job,
        "": plain,
    }
    seconds = best_of(
        3, {name: functools.partial(seconds_of, functools.partial(whole_filter, each)) for name, each in jobs.items()}
    )
    rates = {name: link_updates(jobs[name]) / seconds[name] for name in jobs}
    cells = {name: rates[name] / jobs[name].setup.steps for name in jobs}
    return [
        (name, f"{rates[name] / 1e9:.2f}", f"{rates[name] / rates['']:.2f}", f"{cells[name] / cells['']:.2f}")
        for name in jobs
        if name
    ]


def main(python: str, sizes: list[int], path: Path) -> None:
    from benchmarks.peer_jax import jax_filter

    problem = problem_of(stored_job(BOOTSTRAP))
    np.savez(path, **problem)
    shape = fastest_jax(problem)
    print(f"JAX is fastest with tiles of {shape[0]}, unrolled {shape[1]} times. Rates are G link updates a second.")
    header = (
        "Particles",
        "roadfuse",
        "JAX",
        "particles",
        "Bare kernel",
        "Over JAX",
        "Over particles",
        "Of the kernel",
        "local over bootstrap",
    )
    print_table(header, (speed_row(size, problem, shape, python, path) for size in sizes))
    run, mornings = (
        jax_filter(problem, 1024, *shape),
        (whole_filter(stored_job(BOOTSTRAP | {"filter.seed": s})) for s in _SEEDS),
    )
    mapes = {
        "roadfuse": [mape_pct(problem, [update.mean["density_veh_km"] for update in morning]) for morning in mornings],
        "JAX": [mape_pct(problem, run(seed)) for seed in _SEEDS],
        "particles": [in_particles(python, path, 1024, len(problem["truth"]), seed)[1] for seed in _SEEDS],
    }
    rows = [(name, f"{np.mean(each):.2f} ± {np.std(each, ddof=1):.2f}") for name, each in mapes.items()]
    print_table(("At 1,024 particles", "MAPE %, mean ± sd of five seeds"), rows)
    print_table(
        ("", "G link updates a second", "Of the plain filter's", "The same, by estimates of a link"), field_rates()
    )


if __name__ == "__main__":
    pin(1)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], list(map(int, sys.argv[2:])) or [1024, 8192, 65536], Path(scratch) / "problem.npz")

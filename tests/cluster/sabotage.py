"""A run in which an actor is killed at each kind of call that the coordinator makes to the shards.

Usage: python -m tests.cluster.sabotage OUT ROOT_PID...   Only descendants of those processes are touched.
"""

import contextlib
import sys
from dataclasses import replace
from pathlib import Path

import psutil

import roadfuse
from roadfuse.cluster.actor import ActorLink
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.pipeline import run_job
from roadfuse.experiments.results.publishing import Destination
from roadfuse.experiments.runner.batch_driver import Watcher
from roadfuse.experiments.runner.hosts import Placement
from roadfuse.fusion.parallel.tree import FILTER
from roadfuse.sensors import source

KEYS = {
    "time.start_s": 25200,
    "time.duration_s": 1500,
    "filter.particles": 200,
    "probes.mode": "trips",
    "probes.penetration": 0.01,
    "filter.gate": "trust",
    "filter.clean_floor": False,
}
# `receive` is the first step of a checkpoint.
KILLS = [("SensorActor", "predict"), ("ShardActor", "weigh"), ("CoordinatorActor", "settle"), ("ShardActor", "receive")]


def actors(roots, kind):
    found = []
    for process in (child for root in roots for child in psutil.Process(root).children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            found += [process] * " ".join(process.cmdline()).startswith(f"ray::{kind}")
    return found


def arm(thing, marks, roots):
    """Runs in each actor that unpickles an `Armed`."""
    source._UPDATES_AHEAD = 1  # so that the run needs its sensor actor all along
    real, now = ActorLink.ask, [0]

    def ask(self, method, *arguments):
        phase = arguments[2] if method == "on_branch" and arguments[1] == FILTER else None
        now[0] = arguments[-1].update if phase == "predict" else now[0]
        turn, due = divmod(now[0] - 2, 4)
        if due == 0 and 0 <= turn < len(KILLS) and KILLS[turn][1] == phase and not (marks / str(turn)).exists():
            (marks / str(turn)).touch()
            actors(roots, KILLS[turn][0])[-1].kill()
        return real(self, method, *arguments)

    ActorLink.ask = ask
    return thing


class Armed:
    def __init__(self, *arguments):
        self.arguments = arguments

    def __getattr__(self, name):
        return getattr(self.arguments[0], name)

    def __reduce__(self):
        return arm, self.arguments


def main(out, roots):
    (marks := out.with_name("marks")).mkdir()
    job = simulation_job(roadfuse.load_scenario(None, KEYS))
    probe = replace(job.setup.groups["probe"], model=Armed(job.setup.groups["probe"].model, marks, roots))
    setup = replace(job.setup, groups=job.setup.groups | {"probe": probe})
    job = replace(job, setup=setup, feed=replace(job.feed, source=Armed(job.feed.source, marks, roots)))
    run_job(
        job,
        Placement(shards=2),
        Destination(out, checkpoint_every=1, checkpoint_to=str(out.with_name("shares"))),
        Watcher(tell=print),
    )


if __name__ == "__main__":
    main(Path(sys.argv[1]), list(map(int, sys.argv[2:])))

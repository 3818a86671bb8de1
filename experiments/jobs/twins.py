"""What differs between the two kinds of twin experiment: on a road, and on any other system."""

from dataclasses import replace
from typing import Any

from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs import twin_job
from roadfuse.experiments.jobs.system_job import system_job
from roadfuse.experiments.results.scores import ROC_CURVE
from roadfuse.experiments.scenario.filters import gate_name
from roadfuse.experiments.scenario.parts import OWN
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.system import System

Twin = Scenario | System


def job_of(twin: Twin) -> Job[Any]:
    """As a study runs it."""
    if isinstance(twin, System):
        return system_job(twin)
    job = twin_job.simulation_job(twin)
    return replace(job, outputs=[*job.outputs, ROC_CURVE])


def day_key(twin: Twin) -> str:
    """The same for those that simulate the same truth and reports."""
    return (
        twin.settings.model_dump_json(exclude={"name", "filter"})
        if isinstance(twin, System)
        else twin_job.day_key(twin)
    )


def filter_facts(twin: Twin) -> dict[str, Any]:
    """The settings that every study's table has a column for."""
    if isinstance(twin, System):
        keys = twin.settings.filter
        gate, alpha, kind = keys.gate or "the groups'", keys.alpha, "local" if keys.block_sites else "bootstrap"
    else:
        probes, shared = twin.settings.probes, twin.settings.filter
        gate, alpha, kind = gate_name(twin, probes), probes.alpha or shared.alpha, shared.kind
    facts = {
        "gate": gate.removeprefix(OWN),
        "alpha": alpha,
        "filter": kind,
        "particles": twin.settings.filter.particles,
    }
    return facts | {"seed": twin.settings.filter.seed, "world_seed": twin.settings.world.seed}

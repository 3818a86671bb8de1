"""From a scenario to a simulated day, and the job that filters it."""

from collections.abc import Mapping
from typing import Any

from roadfuse.experiments.job import Job
from roadfuse.experiments.jobs.road_job import road_job
from roadfuse.experiments.jobs.simulated_day import day_source, has_sources, update_count
from roadfuse.experiments.results.attack_scores import ATTACK_SCORES
from roadfuse.experiments.results.measures import measures_output
from roadfuse.experiments.results.run_tables import TRUTH
from roadfuse.experiments.results.scores import ERRORS, LABEL_ERRORS, ROC_AREA
from roadfuse.experiments.scenario.filters import (
    gate_name,
    gate_names,
    loop_count,
    simulation_setup,
)
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.scenario.settings import Settings
from roadfuse.experiments.units import chosen
from roadfuse.fusion.filter.protocols import SensorGroup
from roadfuse.sensors.source import Feed

_MOST_FLOOR_PARTICLES = 8192


def simulation_job(
    scenario: Scenario, groups: Mapping[str, SensorGroup] | None = None, units: str | None = None
) -> Job[Scenario]:
    """`groups` replace the scenario's. `units` are those of the report."""
    settings, updates = scenario.settings, update_count(scenario)
    feed = Feed(day_source(scenario), updates, settings.filter.feed, sourced=has_sources(scenario))
    setup = simulation_setup(scenario, groups, tracked=settings.probes.mode == "trips")
    counted = loop_count(settings.loops) > 0 and settings.filter.feed not in ("probes", "nothing")
    outputs = [TRUTH, ERRORS, LABEL_ERRORS, ROC_AREA]
    if setup.guard or settings.attacks:
        outputs.append(ATTACK_SCORES)
    job = Job(
        "simulation",
        scenario,
        setup,
        feed,
        [*outputs, measures_output("estimate", counted)],
        {"command": "run"} | scenario.identity(),
        scenario.files,
        {"units": chosen(units) or "metric", "gates": gate_names(scenario, setup.groups, gate_name)},
        clean_floor=_wants_clean_floor(settings),
    )
    return road_job(job, {})


def day_key(scenario: Scenario) -> str:
    """The same for scenarios that simulate the same truth and reports."""
    judging = {"gate", "alpha", "prior_odds", "fault_model", "memory_s", "surprise", "spread_m_s", "trusted_sources"}
    judging |= {"model", "learn_model", "flow_noise", "speed_noise"}
    apart: Any = {"name": True, "filter": True, "drift": True, "correction": True, "loops": judging, "probes": judging}
    return scenario.settings.model_dump_json(exclude=apart)


def _wants_clean_floor(settings: Settings) -> bool:
    faulty = settings.probes.fault_rate or settings.loops.fault_rate or settings.attacks
    cheap = settings.filter.particles <= _MOST_FLOOR_PARTICLES and settings.probes.devices is None
    wanted = bool(faulty) and cheap if settings.filter.clean_floor is None else settings.filter.clean_floor
    return wanted and settings.filter.feed == "all"

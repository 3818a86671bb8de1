"""What every job on a road has, whether its reports are simulated or recorded."""

from collections.abc import Mapping
from dataclasses import replace

from roadfuse.experiments.job import Job
from roadfuse.experiments.results import run_tables
from roadfuse.experiments.results.by_road import NETWORK
from roadfuse.experiments.results.contest_tables import Stations, contests_output
from roadfuse.experiments.results.scores import REJECTIONS
from roadfuse.experiments.results.sensor_health import sensors_output
from roadfuse.experiments.results.source_records import SOURCES
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.fusion.filter.protocols import Reseedable
from roadfuse.fusion.gates.protocols import Reviewing


def road_job(job: Job[Scenario], suspects: Mapping[str, str], stations: Stations = ()) -> Job[Scenario]:
    """With the outputs and facts that all such jobs have. `suspects` are loops that look faulty, of the `stations`."""
    setup = job.setup
    outputs = [run_tables.ESTIMATE, run_tables.DECISIONS, run_tables.UPDATES, sensors_output(suspects)]
    if setup.guard:
        outputs += [run_tables.REFERENCE, contests_output(stations)]
    if job.feed.ahead:
        outputs.append(run_tables.FORECAST)
    if job.feed.sourced:
        outputs.append(SOURCES)
    if job.scenario.road_names:
        outputs.append(NETWORK)
    reviewed = any(isinstance(group.gate, Reviewing) for group in setup.groups.values())
    about = {
        "updates": job.updates,
        "interval_s": setup.interval_s,
        "start_s": setup.start_s,
        "sourced": job.feed.sourced,
        "links": job.scenario.corridor.links,
        "holds_incidents": isinstance(setup.dynamics, Reseedable) and reviewed,
    }
    return replace(job, outputs=[*outputs, *job.outputs, REJECTIONS, run_tables.LOG_EVIDENCE], about=job.about | about)

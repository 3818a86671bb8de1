"""Single trials, for the benchmarks of the gates and for the tests: on the I-210 model, unless given another road."""

from typing import Any

import numpy as np
import pyarrow.compute as pc

from benchmarks.common import i210
from roadfuse.experiments.jobs.twin_job import simulation_job
from roadfuse.experiments.runner.batch_driver import run_in_memory, score_job
from roadfuse.experiments.runner.hosts import InlineHost
from roadfuse.experiments.scenario.scenario import Scenario
from roadfuse.experiments.storage.parquet import Tables, column
from roadfuse.fusion.numerics.arrays import Array

Keys = dict[str, Any]
HOUR = 3600.0
PEAK = {"time.start_s": 5 * HOUR, "time.duration_s": 4 * HOUR, "probes.mode": "trips"}
LOOPS_ONLY = {"filter.feed": "loops", "filter.gate": "none"}
INCIDENT = {"link": 55, "start_s": 5.75 * HOUR, "end_s": 6.25 * HOUR, "capacity": 0.3}


def scores(keys: Keys, road: Scenario | None = None) -> dict[str, Any]:
    return score_job(simulation_job((road or i210()).changed(keys)), InlineHost(1), 1)


def _tables(keys: Keys) -> Tables:
    tables = run_in_memory(simulation_job(i210().changed(keys)))
    return tables | {"decisions": tables["decisions"].filter(pc.field("kind") == "probe")}


def _last_reports(tables: Tables) -> tuple[Array, Array, Array]:
    """Each report's device, then each device's last report and its number of reports."""
    device = np.asarray(pc.dictionary_encode(tables["decisions"]["sensor"].combine_chunks()).indices)
    last = np.zeros(device.max() + 1, int)
    order = np.argsort(column(tables["decisions"], "time_s"), kind="stable")
    last[device[order]] = order
    return device, last, np.bincount(device)


def devices_judged_rightly(keys: Keys) -> float:
    """The share, among those that sent 20 reports, whose last trust is on the right side of a half."""
    tables = _tables(keys)
    _, last, counts = _last_reports(tables)
    trust, faulty = (column(tables["decisions"], name)[last] for name in ("trust", "faulty"))
    return float(((trust < 0.5) == faulty)[counts >= 20].mean())


def incident_response(keys: Keys) -> tuple[float, int, int]:
    """Seconds from the first probe in its queue until the estimate has a link there at under half the free speed;
    then how many probes met the queue, and how many of them end distrusted.
    """
    tables = _tables(PEAK | {"time.duration_s": 1.75 * HOUR, "probes.fault_rate": 0, "incidents": [INCIDENT]} | keys)

    def queued(name: str, speed: str, links: int) -> Array:
        time_s, link, slow = (
            column(tables[name], "time_s"),
            column(tables[name], "link"),
            column(tables[name], speed) < 14,
        )
        during = (time_s > INCIDENT["start_s"]) & (time_s <= INCIDENT["end_s"])
        return during & slow & (link <= INCIDENT["link"]) & (link > INCIDENT["link"] - links)

    met, (device, last, _) = queued("decisions", "true_value", 25), _last_reports(tables)
    shown_s = column(tables["estimate"], "time_s")[queued("estimate", "speed_m_s", 4)].min(initial=np.inf)
    trust = column(tables["decisions"], "trust")[last[np.unique(device[met])]]
    return shown_s - column(tables["decisions"], "time_s")[met].min(), len(trust), int((trust < 0.5).sum())

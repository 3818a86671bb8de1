"""A job's outputs name their tables, and their totals are the same however the rows are divided."""

import pytest

import roadfuse as rf
from roadfuse.experiments.job import Totals
from roadfuse.experiments.jobs.twins import job_of
from roadfuse.experiments.runner.hosts import InlineHost
from roadfuse.experiments.runner.stepping import Runner
from tests.fusion.linear import Walk
from tests.support import SHORT

TRACKED = {"probes.mode": "trips", "filter.gate": "trust", "probes.sources": ["a", "b"]}


@pytest.mark.parametrize("keys", [{}, TRACKED])
def test_a_run_writes_just_the_tables_that_its_outputs_name(keys):
    scenario = rf.load_scenario(None, SHORT | keys)
    assert set(rf.assimilate(rf.simulate(scenario), engine="inline").tables) == set(job_of(scenario).tables)


def test_totals_that_were_taken_apart_merge_into_those_of_the_whole():
    job = job_of(rf.load_scenario(None, SHORT))
    emissions = [job.feed.emit(update) for update in range(job.updates)]
    updates = Runner(job.setup, InlineHost()).step([each.reports for each in emissions])
    whole, early, late = Totals(), Totals(), Totals()
    for totals, part in ((whole, slice(None)), (early, slice(2)), (late, slice(2, None))):
        job.take(job.rows(updates[part], emissions[part]), totals)
    assert job.scores(early) != job.scores(whole)
    early.merge(late)
    assert job.scores(early) == job.scores(whole)


def test_a_system_s_estimate_has_none_of_a_road_s_columns():
    system = rf.System(Walk(), {"meter": rf.SensorGroup("x", rf.Gaussian(1.0), rf.Fisher(0.01))}, {"time.updates": 3})
    estimate = rf.assimilate(rf.simulate(system), engine="inline").estimate
    assert estimate.column_names == ["time_s", "quantity", "site", "mean", "p05", "p25", "p50", "p75", "p95"]

"""The stored files that only format version 1 has."""

from pathlib import Path

import pytest

import roadfuse
from tests import support
from tests.fusion.linear import Walk, meter, walk_filter
from tests.released.stored import SMALL, copy_and_enter


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    copy_and_enter(1, tmp_path, monkeypatch)


def test_a_stored_scenario_and_its_results_open():
    scenario = roadfuse.load_scenario("road")
    assert (scenario.settings.name, scenario.corridor.length_m.tolist()) == ("Three links", [1250.5, 300, 300])
    support.roadfuse("report", "road", draw=True)
    assert "loop-2" in Path("road/report.html").read_text()


def test_a_stored_filter_goes_on_and_remembers_its_liar():
    with walk_filter(Walk(), roadfuse.Trust([roadfuse.Broad(50)]), particles=64) as live:
        live.load("road/state.arrow")
        update = live.step(meter(1.0, 1.0))
    assert update.time_s == 3 and update.verdicts["meter"].accepted.tolist() == [True, False]


def test_an_estimate_goes_on_though_its_file_is_now_read_otherwise_but_not_with_another_file():
    """Format 1 took a speed of zero as measured."""
    resume = ("estimate", "--direction", "increasing", *SMALL, "--resume", "--out", "zero-speed-stopped", "--loops")
    Path("other.csv").write_text(Path("zero-speed.csv").read_text().replace(",4", ",3").replace(",27.", ",25."))
    assert "has changed" in support.roadfuse(*resume, "other.csv", code=2)
    assert "from update 5 of 40" in support.roadfuse(*resume, "zero-speed.csv")

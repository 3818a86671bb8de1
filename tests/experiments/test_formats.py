"""`format1` holds files as format version 1 wrote them. Every release must open them, so never write them again."""

import shutil
from pathlib import Path

import roadfuse
from tests import support
from tests.fusion.linear import Walk, meter, walk_filter

STORED = Path(__file__).with_name("format1")


def test_a_stored_scenario_and_its_results_open(tmp_path):
    scenario = roadfuse.load_scenario(STORED)
    assert (scenario.settings.name, scenario.corridor.length_m.tolist()) == ("Three links", [1250.5, 300, 300])
    support.roadfuse("report", shutil.copytree(STORED, tmp_path / "copy"), draw=True)
    assert "loop-2" in (tmp_path / "copy" / "report.html").read_text()


def test_a_stored_filter_goes_on_and_remembers_its_liar():
    with walk_filter(Walk(), roadfuse.Trust([roadfuse.Broad(50)]), particles=64) as live:
        live.load(STORED / "state.arrow")
        update = live.step(meter(1.0, 1.0))
    assert update.time_s == 3 and update.verdicts["meter"].accepted.tolist() == [True, False]

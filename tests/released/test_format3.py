"""The stored files that format version 3 added: the paper's filter, a sweep, a network and a learned road."""

from pathlib import Path

import numpy as np
import pyarrow.compute as pc
import pytest
from llvmlite.binding import get_host_cpu_name

from tests import support
from tests.released.stored import SMALL, copy_and_enter, feed_of, resume
from tests.support import assert_same, flags, summary, table

WRITTEN_WITH = ("znver5", "2.4")  # the kind of CPU, and the release of NumPy
PAPER = (
    "run",
    "road",
    *SMALL,
    "--gate",
    "fisher",
    "--interval",
    60,
    *flags({"attacks": [], "probes.mode": "snapshot"}),
)
NETWORK = ("estimate", "--loops", "crossing.csv", "--interval", 60, *SMALL)
SPEEDS_M_S = {"10 E": 28.2, "5 N": 22.2}  # in crossing.csv
AHEAD = ("--ahead", 30, "--interval", 300, "--particles", 64)
TODAY = ("estimate", "learned", "--loops", "today.csv", "--engine", "inline", *AHEAD)


@pytest.fixture(autouse=True)
def work(tmp_path, monkeypatch):
    copy_and_enter(3, tmp_path, monkeypatch)


def speeds_by_road(rows):
    return {road: np.median(np.array(rows["speed_m_s"])[np.array(rows["road"]) == road]) for road in SPEEDS_M_S}


def test_the_paper_s_filter_gives_what_it_gave_both_afresh_and_from_its_checkpoint():
    """Bit for bit on the kind of machine that wrote the files, and nearly on any other."""
    resume(*PAPER, out="paper-stopped")
    support.roadfuse(*PAPER, "--out", "afresh")
    for folder in ("paper-stopped", "afresh"):
        assert summary(folder)["mape_pct"] == pytest.approx(summary("run")["mape_pct"], rel=0.2)
        if (get_host_cpu_name(), np.__version__.rpartition(".")[0]) == WRITTEN_WITH:
            for name in ("truth", "estimate", "decisions"):
                stored = table("run", name)
                assert_same(table(folder, name).select(stored.column_names), stored)


@pytest.mark.parametrize(
    ("folder", "said"),
    [
        ("run", "Three links"),
        ("sweep", "fisher"),
        ("network", "10 E to 5 N"),
        ("learned", "Recurring bottlenecks"),
        ("today", "usual"),
    ],
)
def test_results_are_reported(folder, said):
    support.roadfuse("report", folder, draw=True)
    assert said in Path(folder, "report.html").read_text()


def test_an_interrupted_network_goes_on_from_its_checkpoint():
    later = resume(*NETWORK, "--network", "stations", out="network-stopped")
    assert later["time_s"][-1].as_py() == 600 and speeds_by_road(later) == pytest.approx(SPEEDS_M_S, abs=1)
    assert speeds_by_road(table("network-stopped", "hindsight")) == pytest.approx(SPEEDS_M_S, abs=1)


def test_a_derived_network_is_taken_back_with_its_stations_names():
    support.roadfuse(*NETWORK, "network", "--out", "again")
    assert speeds_by_road(table("again", "estimate")) == pytest.approx(SPEEDS_M_S, abs=1)
    assert set(table("again", "sensors")["sensor"]) == set(table("network", "sensors")["sensor"])


def test_a_killed_follower_of_a_network_goes_on():
    """Both roads have the same names of stations, so that release needed a feed that added the road to each."""
    feed = [row | {"station": f"{row['station']} ({row['road']})"} for row in feed_of("crossing.csv")]
    lines, said = support.follow(feed, "network", "--resume", "--out", "network-follow")
    assert "Going on after 5 intervals" in said and [line["time_s"] for line in lines] == list(range(360, 601, 60))
    assert lines[-1]["reports"] == 16 and speeds_by_road(lines[-1]) == pytest.approx(SPEEDS_M_S, abs=1)


def forecast(folder):
    return table(folder, "station_estimates").filter(pc.field("ahead_s") == 1800)["speed_m_s"].to_numpy()


def assert_near_the_stored_forecast(found):
    """A queue is growing, so a forecast of no change would be further off."""
    stored = forecast("today")[-len(found) :]
    unchanged = [float(row["speed_m_s"]) for row in feed_of("today.csv")][-len(found) :]
    assert np.abs(found - stored).mean() < 0.5 < np.abs(unchanged - stored).mean()


def test_a_learned_road_forecasts_as_it_did_both_afresh_and_from_a_checkpoint():
    resume(*TODAY, out="today-stopped")
    support.roadfuse(*TODAY, "--out", "afresh")
    for folder in ("today-stopped", "afresh"):
        assert len(table(folder, "ahead")) == len(table("today", "ahead"))
        assert_near_the_stored_forecast(forecast(folder))


def test_a_killed_follower_of_a_learned_road_goes_on_forecasting():
    lines, said = support.follow(feed_of("today.csv"), "learned", *AHEAD, "--resume", "--out", "learned-follow")
    assert "Going on after 6 intervals" in said and len(lines) == 6
    assert_near_the_stored_forecast(np.ravel([line["station_estimates"][-1]["speed_m_s"] for line in lines]))


def test_a_learned_road_is_simulated_with_its_morning_queue():
    keys = {"time.start_s": 6 * 3600, "time.duration_s": 7200}
    support.roadfuse("run", "learned", *SMALL, *flags(keys), "--out", "simulated")
    assert table("simulated", "bottlenecks")["position_m"][0].as_py() == pytest.approx(4400, abs=500)

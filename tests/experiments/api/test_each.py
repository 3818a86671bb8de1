"""`estimate --each`: a run for every day and road."""

import pytest

from roadfuse.experiments.api import each
from tests.support import assert_same, roadfuse, summary, table

ESTIMATE = ("estimate", "--engine", "inline", "--particles", 64, "--interval", 300, "--timezone", "Europe/Paris")
ROADS = {("A1", "N"): 90, ("A1", "S"): 70, ("<b>../7", "N"): 50}  # km/h


def write_day(folder, day, roads=ROADS):
    rows = [
        f"{name}{way}{km},{name},{way},{km},2024-03-{day} 08:{minute:02},{speed + day % 3},3000"
        for (name, way), speed in roads.items()
        for km in (1, 2, 3)
        for minute in range(0, 60, 5)
    ]
    folder.mkdir(exist_ok=True)
    (folder / f"{day}.csv").write_text("\n".join(["station,freeway,direction,km,start,speed_kmh,flow_veh_h", *rows]))


def test_every_road_and_day_is_the_run_that_it_would_be_alone(tmp_path):
    for day in (30, 31):  # the clocks change on the second
        write_day(tmp_path / "in", day)
    files = ("--loops", tmp_path / "in")
    assert "--each freeway" in roadfuse(*ESTIMATE, *files, "--out", tmp_path / "out", code=2)
    roadfuse(*ESTIMATE, *files, "--each", "day", "--each", "freeway", "--out", tmp_path / "out")
    runs = table(tmp_path / "out", "runs").to_pylist()
    assert [row["folder"] for row in runs][1:3] == ["b-7-N-2024-03-31", "A1-N-2024-03-30"] and len(runs) == 6
    one = ("--freeway", "A1", "--direction", "S", "--since", "2024-03-31 00:00")
    roadfuse(*ESTIMATE, *files, *one, "--out", tmp_path / "one")
    assert_same(table(tmp_path / "one", "hindsight"), table(tmp_path / "out" / "A1-S-2024-03-31", "hindsight"))
    roadfuse("report", tmp_path / "out", draw=True)
    page = (tmp_path / "out" / "index.html").read_text()
    assert 'href="./A1-S-2024-03-31/report.html"' in page and "<b>" not in page


def test_a_bad_file_fails_alone_and_an_interrupted_command_does_only_the_rest(tmp_path, monkeypatch):
    for day in (11, 13, 14):
        write_day(tmp_path / "in", day, {("A1", "N"): 90})
    (tmp_path / "in" / "12.csv").write_bytes(b"\x1f\x8b\x08 cut short")
    command, keep = (
        (*ESTIMATE, "--loops", tmp_path / "in", "--each", "day", "--out", tmp_path / "out"),
        each._Runs._keep,
    )

    def interrupted(self, *arguments):
        keep(self, *arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(each._Runs, "_keep", interrupted)
        roadfuse(*command, code=130)
    assert "other settings" in roadfuse(*command, "--seed", 1, "--resume", code=2)
    assert "Going on with 2 of 3" in roadfuse(*command, "--resume")
    errors = [row["error"] for row in table(tmp_path / "out", "runs").to_pylist()]
    assert [bool(error) for error in errors] == [False, True, False, False, True] and "12.csv" in errors[-1]
    assert summary(tmp_path / "out" / "2024-03-14")["updates"] == 12


@pytest.mark.parametrize("name", ["2024-03-11/estimate.parquet", "index.html"])
def test_a_user_s_file_is_never_replaced(tmp_path, name):
    write_day(tmp_path / "in", 11, {("A1", "N"): 90})
    (mine := tmp_path / "out" / name).parent.mkdir(parents=True)
    mine.write_text("mine")
    printed = roadfuse(
        *ESTIMATE, "--loops", tmp_path / "in", "--each", "day", "--overwrite", "--out", tmp_path / "out", code=2
    )
    assert mine.name in printed and mine.read_text() == "mine"

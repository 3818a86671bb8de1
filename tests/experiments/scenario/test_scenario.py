import re

import numpy as np
import openpyxl
import pytest

import roadfuse
from tests import support


@pytest.fixture
def folder(tmp_path):
    support.roadfuse("init", tmp_path)
    return tmp_path


def edit(path, old, new, encoding="utf-8"):
    path.write_text(re.sub(old, new, path.read_text(), count=0 if len(old) < 3 else 1), encoding=encoding)


def test_the_written_scenario_is_the_built_in_one_however_it_is_saved_again(folder):
    for name in ("links.csv", "splits.csv"):
        edit(folder / name, ",", ";")
        edit(folder / name, r"\.", ",", "utf-16")
    edit(folder / "scenario.toml", "\n", "\r\n", "utf-8-sig")
    assert roadfuse.load_scenario(folder).identity() == roadfuse.load_scenario().identity()
    assert "changed since" in support.roadfuse("init", folder, "--overwrite", code=2)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("links.csv", r"\n3,\d+", "\n3,-5", "links.csv, line 5: length_m is -5"),
        ("demand.csv", r"\n300,\d+", "\n300,many", "demand.csv, line 3: link_0 is many"),
        ("scenario.toml", "particles =", "particels =", "Did you mean filter.particles"),
        ("scenario.toml", "format_version = 4", "format_version = 99", "later roadfuse"),
        ("scenario.toml", r"\[filter\]", "[filter", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_its_place(folder, name, old, new, message):
    edit(folder / name, old, new)
    with pytest.raises(roadfuse.InputError, match=message):
        roadfuse.load_scenario(folder)


def test_the_i210_workbook_has_the_size_that_its_authors_give(i210):
    road = i210.corridor
    assert (road.links, len(road.entries) - 1, len(road.exits)) == (134, 31, 25)
    assert road.edges_m[-1] / 1609.344 == pytest.approx(20.4, abs=0.05)


def test_a_smaller_workbook_in_another_order_is_read_by_its_names(data, i210, tmp_path):
    source, book = (
        openpyxl.load_workbook(data / "i210" / "I210WB_Data.xlsx", read_only=True, data_only=True),
        openpyxl.Workbook(),
    )
    for name in (
        "Off-Ramp_SplitRatios",
        "On-Ramp_Knobs",
        "On-Ramp_GrowthFactors",
        "On-Ramp_CollectedFlows",
        "Configuration",
    ):
        sheet = book.create_sheet(name.upper())
        sheet.append(["A title"])
        for row in source[name].iter_rows(max_row=21, values_only=True):
            sheet.append(row[::-1] if name == "Configuration" else row)
    book.save(tmp_path / "small.xlsx")
    assert "20 links" in support.roadfuse("import", tmp_path / "small.xlsx", "--out", tmp_path / "small")
    small = roadfuse.load_scenario(tmp_path / "small").corridor
    assert np.array_equal(small.capacity_veh_s, i210.corridor.capacity_veh_s[:20])
    assert np.array_equal(small.demand_veh_s, i210.corridor.demand_veh_s[:, : len(small.entries)])


def test_the_built_in_morning_has_three_jams_that_grow_upstream_and_clear():
    result = roadfuse.assimilate(roadfuse.simulate(roadfuse.load_scenario()), {"filter.particles": 1}, engine="inline")
    slow = result.truth["speed_m_s"].to_numpy().reshape(144, 128) < 20
    assert not slow[:60].any() and not slow[-12:].any()
    assert np.flatnonzero(np.diff(slow.any(axis=0).astype(int)) < 0).tolist() == [33, 73, 113]
    assert slow[:, [28, 68, 108]].any(axis=0).all()


@pytest.mark.parametrize("gate", ["none", "fisher", "trust"])
@pytest.mark.parametrize("road", ["empty", "jammed", "unseen"])
def test_extreme_roads_give_finite_estimates(folder, gate, road):
    (folder / "demand.csv").write_text(f"time_s,link_0\n0,{0 if road == 'empty' else 90000}\n")
    if road == "jammed":
        edit(folder / "links.csv", r"(\n127(,[\d.]+){4}),\d+", r"\1,0.001")
    unseen = {"loops.count": 0, "probes.penetration": 0} if road == "unseen" else {}
    keys = {"filter.gate": gate, "filter.particles": 64, "time.duration_s": 6 * 3600} | unseen
    estimate = roadfuse.assimilate(roadfuse.simulate(roadfuse.load_scenario(folder, keys)), engine="inline").estimate
    assert all(np.isfinite(column.to_numpy()).all() for column in estimate.columns)
    assert (estimate["speed_m_s"][-3].as_py() < 0.1) == (road == "jammed")

"""The functions give what the commands give."""

import dataclasses
import inspect
import pickle

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import typer
from pyarrow import csv

import roadfuse
from roadfuse.experiments.cli.main import app
from tests.support import ROOT, SHORT, assert_same, flags, table
from tests.support import roadfuse as command

SMALL = {"particles": 128, "engine": "inline"}
READERS = {
    "pandas": pd.read_csv,
    "pandas, indexed": lambda path: (frame := pd.read_csv(path, dtype={0: "category"})).set_index(frame.columns[1]),
    "polars": lambda path: pl.scan_csv(path, infer_schema_length=None),
    "arrow": csv.read_csv,
}


@pytest.mark.parametrize("library", READERS)
def test_data_frames_give_the_bits_of_the_files(sample, estimated, library):
    result = roadfuse.estimate(
        **{name: READERS[library](sample / f"{name}.csv") for name in ("loops", "probes")}, **SMALL
    )
    for name in ("estimate", "hindsight", "decisions", "measures"):
        assert_same(result.tables[name], table(estimated, name))
    assert result.truth is None and result.folder is None


@pytest.mark.parametrize("name", ["estimate", "learn", "sweep"])
def test_every_flag_is_a_keyword(name):
    flags = {parameter.name for parameter in typer.main.get_command(app).commands[name].params}
    assert flags == set(inspect.signature(getattr(roadfuse, name)).parameters) - {"faults"}  # which are functions


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"loops": pa.table({"station": ["a"], "speed_mph": [50]})}, "^the loops table: no column gives the time"),
        ({"loops": {"a": 1}}, "Give a path, or a pandas"),
        ({"loops": "x.csv", "units": "imperial"}, "metric or us"),
        ({"loops": "x.csv", "each": "week"}, "day, freeway or both"),
        ({"loops": "x.csv", "particles": 9, "set": {"filter.particles": 8}}, "given twice"),
        ({"loops": "x.csv", "resume": True}, "need a folder"),
        ({}, "nothing to estimate"),
    ],
)
def test_a_wrong_argument_is_refused_with_its_fix(keywords, message):
    with pytest.raises(roadfuse.InputError, match=message):
        roadfuse.estimate(**keywords, engine="inline")


def test_a_sweep_gives_the_command_s_table(tmp_path):
    command("sweep", *flags(SHORT), "--gate", "none,soft", "--seed", "0..1", "--engine", "inline", "--out", tmp_path)
    result = roadfuse.sweep(gate=["none", "soft"], seed=range(2), set=SHORT, engine="inline")
    assert_same(
        *(
            each.select(["gate", "seed", "mape_pct"])
            for each in (result.results, roadfuse.load_result(tmp_path).results)
        )
    )
    assert "<img" in result._repr_html_() and len(result.groups) == 2


def test_a_result_draws_itself_and_is_an_ordinary_object(estimated):
    result = roadfuse.load_result(estimated)
    named = dataclasses.replace(result, summary=result.summary | {"suspect_loops": {"<script>": "dead"}})
    shown = pickle.loads(pickle.dumps(named))._repr_html_()
    assert "data:image/png" in shown and "&lt;script&gt; (dead)" in shown and "<script" not in shown
    with pytest.raises(AttributeError):
        result.bottleneck  # noqa: B018


def test_results_of_format_1_load_whole():
    folder = ROOT / "tests" / "experiments" / "format1"
    result = roadfuse.load_result(folder)
    assert_same(result.estimate, table(folder, "estimate"))
    assert set(result.tables) == {path.stem for path in folder.glob("*.parquet")} and "<img" in result._repr_html_()

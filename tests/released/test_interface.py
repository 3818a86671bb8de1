"""What each release offered. Adding to it passes; removing, renaming or changing a default fails."""

import functools
import inspect
import json
from pathlib import Path

import pytest
import typer

import roadfuse
from roadfuse.experiments.cli.main import app
from roadfuse.experiments.scenario.keys import all_keys
from roadfuse.experiments.scenario.settings import FaultModelKeys, Settings

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("interface-*.json"))]


def released(part):
    return [pytest.param(*each, id=each[0]) for release in RELEASES for each in release[part].items()]


def accepts_old_calls(released, function):
    """`released` is the name, kind and default of each parameter."""
    now = inspect.signature(function).parameters
    for place, (name, kind, default) in enumerate(released):
        if name not in now or (default is not None and repr(now[name].default) != default):
            return False
        if kind != "KEYWORD_ONLY" and (list(now).index(name), now[name].kind.name) != (place, kind):
            return False
    added = now.keys() - {name for name, _, _ in released}
    return all(now[name].default is not now[name].empty or "VAR" in now[name].kind.name for name in added)


@pytest.mark.parametrize(("name", "signature"), released("python"))
def test_every_name_keeps_its_signature(name, signature):
    assert name.partition(".")[0] in roadfuse.__all__
    found = functools.reduce(getattr, name.split("."), roadfuse)
    assert not signature or accepts_old_calls(signature, found)


def test_the_comparison_lets_additions_pass_and_nothing_else():
    released = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]]
    kept = [lambda a, b=1: 0, lambda a, b=1, c=2: 0]
    broken = [lambda a: 0, lambda a, b=2: 0, lambda a, c=1: 0, lambda a, c=0, b=1: 0, lambda a, b=1, *, c: 0]
    assert [accepts_old_calls(released, each) for each in kept + broken] == [True] * 2 + [False] * 5


@pytest.mark.parametrize(("name", "flags"), released("commands"))
def test_every_command_keeps_its_flags(name, flags):
    command = typer.main.get_command(app).commands[name]
    assert set(flags) <= {flag for parameter in command.params for flag in parameter.opts}


@pytest.mark.parametrize("release", RELEASES)
def test_every_scenario_key_keeps_its_default(release):
    fields = all_keys(Settings) | all_keys(FaultModelKeys, "probes.fault_model.")
    released = {key: default for key, default in release["keys"].items() if key != "format_version"}
    assert {key: None if fields[key].is_required() else fields[key].default for key in released} == released

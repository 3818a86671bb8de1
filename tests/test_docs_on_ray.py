"""The manual's commands run in a shell, on the default engine. They are apart so that another worker can take them."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

from tests import example_files
from tests.support import COMMAND, environment, finish, summary
from tests.test_docs import PAGES, commands, each_of, lines_of

pytestmark = pytest.mark.slow


def run_in_shell(line, folder):
    """With that folder as the home folder, and first on the paths of programs and of modules."""
    env = environment(
        HOME=folder,
        PATH=os.pathsep.join([str(folder), str(Path(COMMAND).parent), os.environ["PATH"]]),
        PYTHONPATH=os.pathsep.join([str(folder), *sys.path]),
        MPLCONFIGDIR=matplotlib.get_cachedir(),
    )
    shell = ["bash", "-e", "-o", "pipefail", "-c", line]
    finish(subprocess.Popen(shell, cwd=folder, env=env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True))


@each_of(page for page in PAGES if commands(page))
def test_the_commands_run_as_typed_and_so_on_ray(page, tmp_path):
    for command in commands(page):
        run_in_shell(shlex.join(["roadfuse", *command]), tmp_path)
    results = [path.parent for path in tmp_path.glob("*/summary.json")]
    assert results and all((folder / "report.html").exists() for folder in results)
    assert "ray" in [summary(folder).get("engine") for folder in results]


@each_of(page for page in PAGES if page.name in example_files.MAKERS)
def test_the_commands_that_need_the_reader_s_files_run_on_ray(page, tmp_path, request, monkeypatch):
    """With few particles, and an hour of each simulation. Results may be replaced, and a watcher ends when idle."""
    if "$ROADFUSE_DATA" in "".join(lines_of(page, "text")):
        monkeypatch.setenv("ROADFUSE_DATA", str(request.getfixturevalue("data")))
    example_files.MAKERS[page.name](tmp_path)
    moved = ""
    for line in lines_of(page, "text"):
        if re.search("roadfuse (estimate|follow|run|sweep) ", line):
            line += " --particles 64 --overwrite"
        if re.search("roadfuse (run|sweep) ", line):
            line += " --set time.start_s=25200 --set time.duration_s=3600"
        if "--watch" in line:
            line += " --idle 2"
        if line.startswith("cd "):
            moved = f"{line}\n"
        run_in_shell(moved + line, tmp_path)
    for command in commands(page, "text"):
        assert list((tmp_path / command[command.index("--out") + 1].removeprefix("~/")).iterdir()), command

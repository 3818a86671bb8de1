"""The manual's examples run, and what it names exists."""

import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import pytest

from roadfuse.experiments.scenario.keys import all_keys
from roadfuse.experiments.scenario.settings import Settings
from tests import example_files
from tests.support import ROOT, SHORT, blocks, environment, flags, roadfuse

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [*PAGES, *sorted((ROOT / "tests" / "released").glob("examples-*.md"))]
# A cluster's commands name hosts that only their reader has. tests/cluster runs the like on nodes of its own.
NOT_RUN = ("cluster.md",)
WITH_SUMO = ("two-worlds.md",)
WITHOUT_RAY = """
import functools, roadfuse
roadfuse.assimilate = functools.partial(roadfuse.assimilate, engine="inline")
"""


def lines_of(page, language):
    return [line for block in blocks(page, language) for line in block.replace("\\\n", "").splitlines()]


def commands(page, language="sh"):
    """The arguments of each, also if it is fed by a pipe."""
    found = (re.match(r"(?:.*\| )?roadfuse (.*)", line) for line in lines_of(page, language))
    return [shlex.split(each[1], comments=True) for each in found if each]


def each_of(pages):
    """The examples of earlier releases are left to the slow tests, and so are those that run SUMO."""
    quick = [page for page in PAGES if page.name not in WITH_SUMO]
    cases = [pytest.param(page, id=page.name, marks=() if page in quick else pytest.mark.slow) for page in pages]
    return pytest.mark.parametrize("page", cases)


def run_program(program, folder):
    done = subprocess.run([sys.executable, "-c", program], cwd=folder, capture_output=True, text=True)
    assert re.search("mape_pct|rmse", done.stdout) and done.returncode == 0, done.stderr


@each_of(page for page in EXAMPLES if commands(page))
def test_the_commands_run(page, tmp_path, monkeypatch):
    """Inline and with few particles. Only the README's draw, and simulations stop after half an hour."""
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        if "--out" in command:
            command += ["--engine", "inline"]
            if "--particles" not in command:
                command += ["--particles", 64]
            if command[0] in ("run", "sweep") and "duration_s" not in str(command):
                command += flags({"time.duration_s": 1800})
        roadfuse(*command, draw=page.name == "README.md" and command[0] == "estimate")
    assert list(tmp_path.glob("*/report.html" if page.name == "README.md" else "*/summary.json"))


def test_each_page_whose_commands_need_the_reader_s_files_has_made_up_ones():
    """If this fails, add the page to `example_files.MAKERS`."""
    assert {page.name for page in PAGES if commands(page, "text")} == {*example_files.MAKERS, *NOT_RUN}


@each_of(page for page in EXAMPLES if blocks(page, "python"))
def test_the_programs_run(page, tmp_path):
    run_program("\n".join([WITHOUT_RAY, *blocks(page, "python")]), tmp_path)


@pytest.mark.slow
@each_of(page for page in PAGES if blocks(page, "python"))
def test_the_programs_run_on_ray(page, tmp_path):
    run_program("\n".join(blocks(page, "python")).replace('engine="inline"', 'engine="ray"'), tmp_path)


def test_every_key_is_listed_with_its_meaning():
    page = (ROOT / "docs" / "scenarios.md").read_text()
    assert [
        key for key, field in all_keys(Settings).items() if f"`{key}`" not in page or field.description not in page
    ] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text()):
            target = page.parent / (file or page.name)
            assert target.exists(), (page.name, file)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings], (
                    page.name,
                    anchor,
                )


@pytest.mark.slow
def test_the_wheel_runs_among_a_user_s_own_modules_and_compiles_only_once(tmp_path):
    """No cache can be written beside the package or in the home folder, as in a read-only install."""
    shutil.copytree(
        ROOT,
        source := tmp_path / "source",
        ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "out", "*.egg-info"),
    )
    build = "from setuptools import build_meta; build_meta.build_wheel('dist')"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    zipfile.ZipFile(next(source.glob("dist/*.whl"))).extractall(site := tmp_path / "site")
    for package in site.rglob("__init__.py"):
        package.with_name("__pycache__").touch()
    (work := tmp_path / "work" / "experiments").mkdir(parents=True)
    for own in (work / "__init__.py", work.with_name("cluster.py"), work.with_name("fusion.py")):
        own.write_text("raise SystemExit('the wrong module')")
    env = environment(
        PYTHONPATH=site, XDG_CACHE_HOME=work / "__init__.py", TMPDIR=tmp_path, RAY_TMPDIR="/tmp", MPLCONFIGDIR=tmp_path
    )
    script = "import roadfuse.experiments.cli.main as command; print(command.__file__); command.main()"
    caches = []
    for engine in ("inline", "ray"):
        command = [sys.executable, "-c", script, "run", *flags(SHORT), "--engine", engine, "--out", engine]
        done = subprocess.run(command, cwd=work.parent, env=env, capture_output=True, text=True)
        assert done.returncode == 0 and done.stdout.startswith(str(site)), done.stderr
        caches.append({path: path.stat().st_mtime_ns for path in tmp_path.glob("roadfuse-cache-*/**/*.nb?")})
    assert len(caches[0]) > 20 and caches[0] == caches[1]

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
from tests.support import ROOT, SHORT, blocks, environment, flags, roadfuse

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [*PAGES, *sorted((ROOT / "tests" / "released").glob("examples-*.md"))]
WITHOUT_RAY = """
from roadfuse.experiments.runner import hosts
on_any = hosts.hosting
hosts.hosting = lambda placement, *more: on_any(hosts.Placement("inline", placement.shards), *more)
"""


def commands(page):
    return [
        shlex.split(line, comments=True)[1:]
        for block in blocks(page, "sh")
        for line in block.splitlines()
        if line.startswith("roadfuse ")
    ]


@pytest.mark.parametrize("page", [page for page in EXAMPLES if commands(page)], ids=lambda page: page.name)
def test_the_commands_run(page, tmp_path, monkeypatch):
    """Only the README's draw, and simulations stop after half an hour."""
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        quick = ["--engine", "inline", *["--particles", 64] * ("--particles" not in command)]
        quick += flags({"time.duration_s": 1800}) * (
            command[0] in ("run", "sweep") and "duration_s" not in str(command)
        )
        roadfuse(*command, *quick * ("--out" in command), draw=page.name == "README.md" and command[0] == "estimate")
    assert list(tmp_path.glob("*/report.html" if page.name == "README.md" else "*/summary.json"))


@pytest.mark.parametrize("page", [page for page in EXAMPLES if blocks(page, "python")], ids=lambda page: page.name)
def test_the_programs_run(page, tmp_path):
    program = "\n".join([WITHOUT_RAY, *blocks(page, "python")])
    done = subprocess.run([sys.executable, "-c", program], cwd=tmp_path, capture_output=True, text=True)
    assert re.search("mape_pct|rmse", done.stdout) and done.returncode == 0, done.stderr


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

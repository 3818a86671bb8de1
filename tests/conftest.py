import os
from pathlib import Path

import pytest
from hypothesis import settings

from roadfuse.experiments.scenario.workbook import import_workbook
from roadfuse.sensors.files.text.log import ReadLog
from tests.support import roadfuse

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("ROADFUSE_DATA", "data"))
    if not (folder / "i210").exists():
        pytest.skip("set ROADFUSE_DATA to the public data: see docs/public-data.md")
    return folder.resolve()


@pytest.fixture(scope="session")
def i210(data):
    return import_workbook(data / "i210" / "I210WB_Data.xlsx", ReadLog())


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    """The folder of `init --sample`, cut to its first 45 minutes."""
    roadfuse("init", folder := tmp_path_factory.mktemp("sample"), "--sample")
    for name in ("loops.csv", "probes.csv"):
        header, *lines = (folder / name).read_text().splitlines()
        kept = [line for line in lines if float(line.split(",")[1]) < 26100]
        (folder / name).write_text("\n".join([header, *kept, ""]))
    return folder


@pytest.fixture(scope="session")
def estimated(sample):
    files = ("--loops", sample / "loops.csv", "--probes", sample / "probes.csv")
    roadfuse("estimate", *files, "--particles", 128, "--engine", "inline", "--out", sample / "estimated")
    return sample / "estimated"


@pytest.hookimpl(tryfirst=True)  # before `-m` chooses
def pytest_collection_modifyitems(items):
    """Tests of the public data are slow. The longest files go first, so that no worker ends on one."""
    for item in items:
        if "data" in item.fixturenames:
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: "cluster" not in item.path.parts and not item.path.name.startswith("test_docs"))

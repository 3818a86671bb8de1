import os
from pathlib import Path

import pytest
from hypothesis import settings

from roadfuse.experiments.scenario.workbook import import_workbook
from roadfuse.sensors.recorded.text.log import ReadLog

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

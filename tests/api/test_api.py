import subprocess
import sys

import numpy as np
import pytest

import roadfuse
from tests.support import SHORT

SCENARIO = roadfuse.load_scenario(
    None, SHORT | {"probes.mode": "trips", "filter.gate": "trust", "time.duration_s": 900}
)


def densities(live, day, updates):
    return np.concatenate([live.step(day[update]).mean["density_veh_km"] for update in updates])


def test_stepping_saving_and_loading_equal_a_whole_run(tmp_path):
    day = roadfuse.simulate(SCENARIO)
    with roadfuse.Filter.for_scenario(SCENARIO, engine="inline", shards=3) as live:
        first = densities(live, day, range(7))
        live.save(tmp_path / "state.arrow")
    with roadfuse.Filter.for_scenario(SCENARIO, engine="inline", shards=2) as live:
        live.load(tmp_path / "state.arrow")
        assert live.time_s == 25200 + 7 * 60
        second = densities(live, day, range(7, len(day)))
    assert np.array_equal(
        np.append(first, second), roadfuse.assimilate(day, engine="inline").estimate["density_veh_km"]
    )
    with roadfuse.Filter.for_scenario(SCENARIO.changed({"filter.particles": 64}), engine="inline") as other:
        with pytest.raises(roadfuse.InputError, match="particles was 200"):
            other.load(tmp_path / "state.arrow")
        with pytest.raises(roadfuse.InputError, match="no sensor group 'radar'"):
            other.step({"radar": roadfuse.Reports("a", 0, 1.0)})


def test_a_change_that_would_alter_the_day_is_refused():
    with pytest.raises(roadfuse.InputError, match="simulate again"):
        roadfuse.assimilate(roadfuse.simulate(SCENARIO), {"world.seed": 3}, engine="inline")


def test_every_public_name_loads():
    assert [getattr(roadfuse, name).__name__ for name in roadfuse.__all__] == roadfuse.__all__


def test_help_imports_neither_ray_nor_numba():
    script = "import sys; from roadfuse.experiments.cli.main import main; sys.argv[1:] = ['estimate', '--help']; main()"
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-c", script], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not {"ray", "numba"} & imported

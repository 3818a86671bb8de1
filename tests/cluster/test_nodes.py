"""A head and two workers. The tests that damage the cluster come last."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest

from benchmarks.grid import grid
from roadfuse import Scenario
from roadfuse.experiments.scenario.filters import simulation_setup
from roadfuse.experiments.scenario.settings import Settings
from tests.cluster import sabotage
from tests.cluster.network import ADDRESS, RAY, Network
from tests.support import ROOT, assert_same_results, blocks, finish, flags, roadfuse, start, summary, wait_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("ip"), reason="namespaces need root and iproute2"),
]
RUN = ("run", *flags(sabotage.KEYS))
GUARDED = ("--shards", 2, "--checkpoint-every", 2, "--timeout", 5)


@pytest.fixture(scope="module")
def head():
    made = Network()
    try:
        made.start()
        yield made
    finally:
        made.close()


@pytest.fixture(scope="module")
def network(head):
    while len(head.workers) < 2:
        head.add_worker()
    return head


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    roadfuse(*RUN, "--engine", "inline", "--out", folder := tmp_path_factory.mktemp("undisturbed"))
    return folder


def on_head(network, *arguments, **more):
    return start(*arguments, prefix=network.head.enter, draw=False, env=network.env | {"RAY_ADDRESS": ADDRESS} | more)


def call(network, *command):
    env = network.env | {"RAY_ADDRESS": ADDRESS}
    return finish(subprocess.Popen([*network.head.enter, *map(str, command)], env=env, text=True, stdout=-1, stderr=-2))


def checkpointed(folder):
    wait_for(lambda: list(folder.glob("progress/checkpoint-*.arrow")))


def test_a_cluster_with_no_cores_is_asked_for_workers(head, undisturbed, tmp_path):
    driver = on_head(head, *RUN, "--out", tmp_path)
    assert any("autoscaler is asked" in line for line in driver.stdout)
    head.add_worker()
    finish(driver)
    assert_same_results(tmp_path, undisturbed)


def test_two_runs_share_the_nodes_and_equal_inline(network, undisturbed, tmp_path):
    first = on_head(network, *RUN, "--shards", 3, "--address", ADDRESS, "--out", tmp_path / "a")
    wait_for(lambda: all(sabotage.actors([worker.ray.pid], "ShardActor") for worker in network.workers))
    second = on_head(network, *RUN, "--out", tmp_path / "b")
    for process, name in ((first, "a"), (second, "b")):
        finish(process)
        assert_same_results(tmp_path / name, undisturbed)


def test_ray_lists_the_three_kinds_of_actor_of_each_run_by_name(network, tmp_path):
    """The runs are too long to end by themselves. Ray would refuse the second if it used the names of the first."""
    run = "run", "--particles", 64, "--set", "time.duration_s=2592000", "--set", "filter.clean_floor=false"
    drivers = [on_head(network, *run, "--out", tmp_path / name) for name in "ab"]
    try:
        wait_for(lambda: len(sabotage.actors(network.roots(), "CoordinatorActor")) == 2)
        listed = call(network, RAY, "list", "actors", "--format", "json", "--filter", "state!=DEAD")
    finally:
        for driver in drivers:
            driver.terminate()
            finish(driver, 130)
    actors = json.loads(listed[listed.index("[{") :])
    assert sorted((re.sub("-[0-9a-f]{8}$", "", each["name"]), each["class_name"]) for each in actors) == [
        *[("roadfuse-coordinator-0", "CoordinatorActor")] * 2,
        *[("roadfuse-sensors", "SensorActor")] * 2,
        *[("roadfuse-shard-0", "ShardActor")] * 2,
    ]


def test_the_tutorial_runs_as_a_submitted_job_on_nodes_that_lack_its_code(network, tmp_path):
    """Its gate is in a module that only the driver can import."""
    imports, rest = blocks(ROOT / "docs" / "own-parts.md", "python")[0].split("print(roadfuse.check", 1)
    (tmp_path / "own_gate.py").write_text(imports)
    script = f"import sys; sys.path.append('{tmp_path}'); from own_gate import *\nprint(roadfuse.check{rest}"
    script = script.replace("range(5)", "range(1)").replace('out="gates",', "").replace('"soft", "trust", ', "")
    again = script.replace('engine="inline"', f'address="{ADDRESS}"')
    same = 'print(grid.results["mape_pct"].null_count, grid.results["mape_pct"] == inline["mape_pct"])'
    (tmp_path / "job.py").write_text(f"{script}inline = grid.results\n{again}{same}")
    submit = RAY, "job", "submit", "--address", "http://127.0.0.1:8265", "--"
    assert "\n0 True\n" in call(network, *submit, sys.executable, "-P", tmp_path / "job.py")


def test_the_caller_s_own_ray_is_used_and_left_running(network, tmp_path):
    script = f"""
import ray, roadfuse
ray.init()
for shards in (2, 1):
    with roadfuse.Filter.for_scenario(roadfuse.load_scenario(), shards=shards) as live:
        if "update" in dir():
            live.load("{tmp_path}/state")
        update = live.step()
        live.save("{tmp_path}/state")
with roadfuse.Filter.for_scenario(roadfuse.load_scenario(), engine="inline") as live:
    flows = [live.step().mean["flow_veh_h"] for _ in range(2)]
print((flows[-1] == update.mean["flow_veh_h"]).all(), ray.is_initialized())
"""
    assert call(network, sys.executable, "-c", script).split()[-2:] == ["True", "True"]


def test_too_many_shards_and_a_wrong_token_are_refused(network, tmp_path):
    assert "has 4 cores" in finish(on_head(network, "run", "--shards", 9, "--out", tmp_path), 2)
    assert "RAY_AUTH_TOKEN" in finish(on_head(network, "run", "--out", tmp_path, RAY_AUTH_TOKEN="0" * 64), 2)


def test_an_actor_is_killed_in_each_phase(network, undisturbed, tmp_path):
    call(network, sys.executable, "-m", "tests.cluster.sabotage", tmp_path / "out", *network.roots())
    assert len(list((tmp_path / "marks").iterdir())) == summary(tmp_path / "out")["recoveries"] == len(sabotage.KILLS)
    assert_same_results(tmp_path / "out", undisturbed)
    assert not list((tmp_path / "shares").iterdir())


def test_a_killed_driver_resumes_on_another_engine(network, undisturbed, tmp_path):
    driver = on_head(network, *RUN, *GUARDED, "--out", tmp_path)
    checkpointed(tmp_path)
    driver.kill()
    driver.communicate()
    assert "Going on from update" in roadfuse(*RUN, "--engine", "inline", "--shards", 3, "--resume", "--out", tmp_path)
    assert_same_results(tmp_path, undisturbed)
    wait_for(lambda: not sabotage.actors(network.roots(), "ShardActor"))


def test_a_killed_node_is_survived(network, undisturbed, tmp_path):
    driver = on_head(network, *RUN, *GUARDED, "--out", tmp_path)
    checkpointed(tmp_path)
    next(each for each in network.workers if sabotage.actors([each.ray.pid], "CoordinatorActor")).kill_ray()
    assert "Recovering" in finish(driver)
    assert_same_results(tmp_path, undisturbed)


def test_a_node_with_one_region_of_a_network_is_cut_off_and_that_is_survived(network, tmp_path):
    keys = sabotage.KEYS | {"time.duration_s": 600, "time.interval_s": 30, "filter.particles": 64, "loops.count": 200}
    scenario, doomed = Scenario(Settings(), grid(2, 180)).changed(keys), network.add_worker()
    assert simulation_setup(scenario).zones == 2
    run, undisturbed, tmp_path = ("run", scenario.save(tmp_path)), tmp_path / "inline", tmp_path / "out"
    driver = on_head(network, *run, *GUARDED, "--out", tmp_path)
    checkpointed(tmp_path)
    doomed.ip("link set eth0 down")
    roadfuse(*run, "--engine", "inline", "--out", undisturbed)
    assert "Recovering" in finish(driver)
    assert_same_results(tmp_path, undisturbed)


def test_a_node_with_another_version_is_named(network, tmp_path, monkeypatch):
    (tmp_path / "roadfuse.py").write_text("__version__ = '0.0.1'")
    network.add_worker(PYTHONPATH=str(tmp_path))
    monkeypatch.chdir("/")  # Ray puts the driver's folder on the workers' path, and the checkout holds `roadfuse/`
    driver = on_head(network, "run", "--timeout", 5, "--out", tmp_path / "out", PYTHONPATH="")
    assert "has roadfuse 0.0.1" in finish(driver, 2)

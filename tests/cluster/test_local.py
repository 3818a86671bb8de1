"""The private Ray that a run starts for itself."""

import contextlib
import functools
import re
import shutil
import signal
import socket
import subprocess
import sys
import textwrap

import psutil
import pytest

from tests.experiments.api.test_each import write_day
from tests.support import (
    SHORT,
    WITHOUT_REPORT,
    assert_same,
    assert_same_results,
    environment,
    finish,
    flags,
    roadfuse,
    start,
    summary,
    table,
    wait_for,
)

RUN = ("run", *flags(SHORT))


def alive(processes):
    found = []
    for process in processes:
        with contextlib.suppress(psutil.Error):
            found += [process] * (process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return found


@pytest.fixture(scope="module")
def inline(tmp_path_factory):
    roadfuse(*RUN, "--engine", "inline", "--out", folder := tmp_path_factory.mktemp("inline"))
    return folder


@pytest.mark.skipif(not shutil.which("strace"), reason="needs strace")
def test_a_local_run_stays_on_loopback_and_out_of_the_home_folder(inline, tmp_path):
    """strace follows every child, so it ends only when no process is left."""
    trace = ["strace", "-f", "--seccomp-bpf", "-e", "trace=bind,connect,sendto,sendmsg", "-o", tmp_path / "trace"]
    env = environment(HOME=tmp_path / "home", MPLCONFIGDIR=tmp_path / "fonts")
    finish(start(*RUN, "--shards", 1, "--out", tmp_path / "out", prefix=trace, env=env))
    addresses = re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', (tmp_path / "trace").read_text())
    assert len(addresses) > 10 and set(addresses) <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not (tmp_path / "home").exists()
    assert_same_results(tmp_path / "out", inline)


@pytest.mark.slow
def test_another_release_of_ray_is_started_in_its_public_way(inline, tmp_path):
    script = "from roadfuse.cluster import private; private.RELEASE = '0.0'; "
    script += f"import runpy; runpy.run_path({WITHOUT_REPORT[-1]!r}, run_name='__main__')"
    command = [sys.executable, "-c", script, *RUN, "--out", tmp_path]
    assert "ordinary way" in subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert summary(tmp_path)["engine"] == "ray"
    assert_same_results(tmp_path, inline)


@pytest.mark.slow
def test_ctrl_c_leaves_no_process_and_the_run_resumes_on_ray_with_three_shards(tmp_path):
    run = (*RUN, "--interval", 60, "--out", tmp_path / "out")
    as_in_a_terminal = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # background jobs ignore it
    driver = start(*run, "--shards", 2, "--checkpoint-every", 1, draw=False, preexec_fn=as_in_a_terminal)
    wait_for(lambda: list(tmp_path.glob("out/progress/checkpoint-*")))
    family = psutil.Process(driver.pid).children(recursive=True)
    driver.send_signal(signal.SIGINT)
    assert "--resume" in finish(driver, 130)
    assert len(family) > 3 and wait_for(lambda: not alive(family), 2)
    assert "on 3 shard" in finish(start(*run, "--shards", 3, "--resume", draw=False))
    roadfuse(*RUN, "--interval", 60, "--engine", "inline", "--out", tmp_path / "inline")
    assert_same_results(tmp_path / "out", tmp_path / "inline")


def test_a_program_keeps_its_signal_handler_gets_its_own_error_back_and_leaves_no_process():
    script = """
import os, psutil, roadfuse, signal
signal.signal(signal.SIGTERM, lambda *_: print("stop"))
from roadfuse import Filter, Fisher, Reports, SensorGroup
class Faulty:
    def residual(self, values, predicted): raise KeyError("mine")
    log_density = residual
groups = {"probe": SensorGroup("speed_m_s", Faulty(), Fisher())}
first = Filter.for_scenario(roadfuse.load_scenario())
try:
    with Filter.for_scenario(roadfuse.load_scenario(), groups=groups) as live:
        first.close()  # which must leave Ray to the second
        family = psutil.Process().children(recursive=True)
        os.kill(os.getpid(), signal.SIGTERM)
        live.step({"probe": Reports("a", 0, 20.0)})
except KeyError as error:
    print(error, *(process.pid for process in family))
"""
    stop, word, *pids = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=200
    ).stdout.split()
    assert (stop, word) == ("stop", "'mine'") and len(pids) > 3
    assert wait_for(lambda: not alive(p for p in psutil.process_iter() if str(p.pid) in pids), 2)


def on_a_ray_of_one_cpu(script):
    """What it prints. To roadfuse, this Ray is the caller's own."""
    opening = (
        "import ray, roadfuse\nfrom roadfuse.cluster import private\nwith private.running(1, log_to_driver=False):"
    )
    command = [sys.executable, "-c", opening + textwrap.indent(script, "    ")]
    return finish(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True))


def test_a_simulation_on_one_cpu_has_the_three_kinds_of_actor_and_only_the_coordinator_runs_the_tests():
    printed = on_a_ray_of_one_cpu("""
class Telling(roadfuse.Fisher):
    def decide(self, means, reports):
        where = "the driver"
        if ray.get_runtime_context().get_actor_id():
            names = sorted(name[:-9] for name in ray.util.list_named_actors())
            where = f"{ray.get_runtime_context().get_actor_name()[:-9]} among {' '.join(names)}"
        return roadfuse.Verdict(means[0], False, (where,))

keys = {"time.start_s": 25200, "time.duration_s": 900, "filter.clean_floor": False, "probes.gate": Telling()}
decisions = roadfuse.assimilate(roadfuse.simulate(roadfuse.load_scenario(None, keys))).decisions.to_pylist()
print({each["reason"] for each in decisions if each["kind"] == "probe"})
""")
    assert "{'roadfuse-coordinator-0 among roadfuse-coordinator-0 roadfuse-sensors roadfuse-shard-0'}" in printed


@pytest.mark.slow
def test_a_sweep_ends_inside_a_task_and_inside_an_actor_that_holds_the_only_cpu():
    printed = on_a_ray_of_one_cpu("""
def scores(**where):
    keys = {"time.start_s": 25200, "time.duration_s": 900}
    return roadfuse.sweep(gate=["none", "fisher"], particles=64, set=keys, **where).results["mape_pct"].to_pylist()

class Caller:
    def scores(self):
        return scores()

in_task = ray.get(ray.remote(num_cpus=1)(scores).remote())
caller = ray.remote(num_cpus=1)(Caller).remote()
print(in_task == ray.get(caller.scores.remote()) == scores(engine="inline"), len({*in_task} - {None}))
""")
    assert printed.split()[-2:] == ["True", "2"]


@pytest.mark.slow
def test_changes_between_steps_have_the_same_effect_on_ray_as_inline():
    printed = on_a_ray_of_one_cpu("""
import numpy as np

class Ramp:
    quantities, sites, row_sites, step_s, rate, factor = ("x",), 1, np.zeros(1, int), 1.0, 1, 1
    def start(self, state, noise): pass
    def advance(self, state, steps, noise): state += self.rate * self.factor + BONUS
    def observe(self, state, step): return state[:, None]

class Meter:
    offset = 0
    def log_density(self, values, predicted): return 0 * predicted
    def residual(self, values, predicted): return 0 * predicted + self.offset

for engine in ("inline", "ray"):
    ramp, meter, Ramp.factor, BONUS, seen = Ramp(), Meter(), 1, 0, []
    groups = {"meter": roadfuse.SensorGroup("x", meter, roadfuse.Fisher())}
    with roadfuse.Filter(ramp, groups, particles=64, engine=engine) as live:
        for change in ("", "ramp.rate = 10", "Ramp.factor = 2", "BONUS = 100", "meter.offset = 9"):
            exec(change)
            update = live.step({"meter": roadfuse.Reports("a", 0, 0.0)})
            seen.append((round(update.mean["x"][0]), bool(update.verdicts["meter"].accepted[0])))
    print(engine, seen)
""")
    expected = [(1, True), (11, True), (31, True), (151, True), (271, False)]
    assert f"inline {expected}" in printed and f"ray {expected}" in printed


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_scores(tmp_path):
    sweep = ("sweep", "--gate", "none,soft", "--seed", "0..2", "--world-seed", "0,1", "--particles", 256)
    sweep += ("--set", "time.duration_s=21600")
    driver = start(*sweep, "--out", tmp_path / "killed", draw=False)
    wait_for(lambda: len(list(tmp_path.glob("killed/progress/run-*"))) >= 4)
    family = psutil.Process(driver.pid).children(recursive=True)
    driver.kill()
    driver.communicate()
    for process in alive(family):  # Ray's agents would take a minute to notice
        with contextlib.suppress(psutil.Error):
            process.kill()
    resumed = roadfuse(*sweep, "--resume", "--engine", "inline", "--out", tmp_path / "killed")
    assert re.search("Going on with [1-8] of 12", resumed)
    roadfuse(*sweep, "--engine", "inline", "--out", tmp_path / "whole")
    assert_same(
        *(
            table(tmp_path / name, "results").drop_columns(["filter_seconds", "roc_false", "roc_true"])
            for name in ("killed", "whole")
        )
    )


@pytest.mark.slow
def test_days_run_side_by_side_and_come_back_whole(tmp_path):
    for day in (11, 12):
        write_day(tmp_path / "in", day, {("A1", "N"): 90})
    finish(start("estimate", "--loops", tmp_path / "in", "--particles", 64, "--each", "day", "--out", tmp_path / "out"))
    assert table(tmp_path / "out", "runs")["reports"].to_pylist() == [72, 72]
    assert len(list(tmp_path.glob("out/*/report.html"))) == 2 and (tmp_path / "out" / "index.html").exists()


def test_an_address_where_nothing_listens_is_refused(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{unused.getsockname()[1]}"
        assert "No Ray cluster answers" in roadfuse(*RUN, "--address", address, "--out", tmp_path / "out", code=2)
    assert not (tmp_path / "out").exists()

"""A Ray node for this process alone, on loopback.

Ray's API server asks cloud metadata addresses even with the dashboard and usage statistics off, and no setting stops
that. A private node needs neither it, nor the monitors, nor the dashboard's agent, so they are not started. That leans
on Ray's internals, and is done with one release only. Any other is started by the public `ray.init`.
"""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterator
from typing import Any

import psutil
import ray

from roadfuse.cluster import idle_agent
from roadfuse.fusion.numerics.machine import free_memory_bytes

RELEASE = "2.61"
_STORE_RANGE_BYTES = 80 * 2**20, 8 * 2**30  # Ray refuses less; it also refuses more if that does not fit /dev/shm
_MOST_MAC_STORE_BYTES = 2 * 2**30
_SYSTEM = {
    "preload_python_modules": ["roadfuse.cluster.preload"],
    "enable_metrics_collection": False,  # there is no agent to take them
    "max_direct_call_object_size": 2**21,  # a call's sums then skip the object store
    "worker_niceness": 0,  # or whatever else the command does would starve the filter
}


def is_quiet() -> bool:
    return ray.__version__.startswith(f"{RELEASE}.")


def store_bytes() -> int:
    """Its pages cost nothing until they are used, and what does not fit goes to disk."""
    limits = [free_memory_bytes() // 4, _MOST_MAC_STORE_BYTES if sys.platform == "darwin" else _STORE_RANGE_BYTES[1]]
    with contextlib.suppress(OSError):
        limits.append(int(0.9 * shutil.disk_usage("/dev/shm").free))
    return max(min(limits), _STORE_RANGE_BYTES[0])


@contextlib.contextmanager
def running(workers: int, **options: Any) -> Iterator[None]:
    """It has a CPU for each of `workers`, which is how many processes Ray starts ahead."""
    with (_quiet if is_quiet() else _public)(num_cpus=workers, object_store_memory=store_bytes(), **options):
        yield


@contextlib.contextmanager
def _public(**options: Any) -> Iterator[None]:
    with _environment({"RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0", "RAY_USAGE_STATS_ENABLED": "0"}):
        try:
            ray.init("local", include_dashboard=False, _node_ip_address="127.0.0.1", **options)
            yield
        finally:
            ray.shutdown()


@contextlib.contextmanager
def _quiet(**options: Any) -> Iterator[None]:
    from ray._private import node, ray_constants, utils
    from ray._private.authentication.authentication_token_setup import AuthenticationTokenLoader

    made: list[Any] = []

    class Quiet(node.Node):
        def start_head_processes(self) -> None:
            made.append(self)
            super().start_head_processes()

        def start_api_server(self, *arguments: Any, **keywords: Any) -> None:
            """Left out."""

        start_monitor = start_log_monitor = start_api_server

    settings = {ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0", "RAY_USAGE_STATS_ENABLED": "0"}
    if not {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"} & os.environ.keys():
        settings["RAY_AUTH_TOKEN"] = secrets.token_hex(32)  # or Ray, if it wants one, writes it in the home folder
    with _environment(settings), replaced(ray_constants, "ENABLE_RAY_CLUSTER", False), socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        try:
            # Told that the dashboard's packages are missing, Ray does not import them.
            with (
                replaced(node, "Node", Quiet),
                replaced(utils, "get_dashboard_dependency_error", ImportError),
                _without_agent(unused.getsockname()[1]),
            ):
                ray.init("local", include_dashboard=False, _system_config=_SYSTEM, **options)
            yield
        finally:
            _shut_down([each.process.pid for head in made for kind in head.all_processes.values() for each in kind])
            AuthenticationTokenLoader.instance().reset_cache()


def _without_agent(port: int) -> contextlib.AbstractContextManager[None]:
    """A node ends with its agent, and waits for the agent's ports unless it is given them. `port` is a closed one."""
    from ray._private import services

    start = services.start_ray_process
    flags = [f"--{name}_port={port}" for name in ("metrics_agent", "metrics_export", "dashboard_agent_listen")]
    flags.append("--dashboard_agent_command=" + subprocess.list2cmdline([sys.executable, "-IS", idle_agent.__file__]))

    def changed(command: list[str], process_type: str, *arguments: Any, **keywords: Any) -> Any:
        if process_type == "raylet":
            command = [*command, *flags]  # the last of two equal flags counts
        return start(command, process_type, *arguments, **keywords)

    return replaced(services, "start_ray_process", changed)


@contextlib.contextmanager
def replaced(module: object, name: str, value: object) -> Iterator[None]:
    before = getattr(module, name, None)
    setattr(module, name, value)
    try:
        yield
    finally:
        setattr(module, name, before)


@contextlib.contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings.keys() & os.environ.keys()}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            os.environ.pop(name, None)
        os.environ.update(before)


def _shut_down(started: list[int]) -> None:
    """Ray's own shutdown lets workers and agents linger, so end those that descend from what it started."""
    family = []
    for pid in started:
        with contextlib.suppress(psutil.Error):
            family += [process := psutil.Process(pid), *process.children(recursive=True)]
    try:
        ray.shutdown()
    finally:
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()

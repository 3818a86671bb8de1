"""Starting a private Ray on this machine, or joining a cluster, and leaving things as they were."""

import contextlib
import logging
import os
import secrets
import socket
from collections.abc import Iterator
from typing import Any
from unittest import mock

import psutil
import ray
from ray._private import node, ray_constants
from ray._private.authentication.authentication_token_setup import AuthenticationTokenLoader

from roadfuse.fusion.errors import InputError

_CONNECT_S = 10.0
_LEAST_STORE_BYTES = 256 * 2**20
_UNUSED = ("start_api_server", "start_monitor", "start_log_monitor")
_PRIVATE: dict[str, Any] = {
    "include_dashboard": False,
    "_system_config": {
        "preload_python_modules": ["roadfuse.cluster.actors"],  # while the node is still starting
        "max_direct_call_object_size": 2**21,  # a call's sums then skip the object store
    },
}
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}


class _Connection:
    """The Ray that this module has opened. Several filters may use it, and the last to finish closes it."""

    stack, users, private = contextlib.ExitStack(), 0, False


@contextlib.contextmanager
def connected(address: str | None, cores: int, store_bytes: int = 0) -> Iterator[bool]:
    """Yields whether Ray is a private one. A Ray that the caller has started is used, and left running."""
    _Connection.users += 1
    try:
        if not ray.is_initialized():
            address = cluster_address(address)
            _Connection.private = address is None
            if address:
                _Connection.stack.callback(ray.shutdown)
                _join(address)
            else:
                _Connection.stack.enter_context(_private(cores, store_bytes))
        yield _Connection.private
    finally:
        _Connection.users -= 1
        if not _Connection.users:
            _Connection.private = False
            _Connection.stack.close()


def cluster_address(address: str | None) -> str | None:
    address = address or os.environ.get("RAY_ADDRESS")
    return None if address == "local" else address or None


def is_private(address: str | None) -> bool:
    """Whether `connected` would start a Ray of its own."""
    return not ray.is_initialized() and cluster_address(address) is None


def _join(address: str) -> None:
    host, _, port = address.rpartition(":")
    if address != "auto":
        if "://" in address or not port.isdigit():
            raise InputError(
                f"The address {address!r} is not HOST:PORT or auto. Run on a node of the cluster with the address "
                "that `ray start` printed, or send the command with `ray job submit`."
            )
        try:
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_S).close()
        except (OSError, OverflowError) as error:
            raise InputError(f"No Ray cluster answers at {address} ({error}). Check --address.") from None
    try:
        ray.init(address=address, **_QUIET)
    except Exception as error:  # Ray raises many kinds here, and all mean the same to a user
        raise InputError(
            f"Cannot join the Ray cluster at {address}: {str(error).strip().splitlines()[0]} "
            "Run on one of its nodes; if it uses a token, set RAY_AUTH_MODE=token and RAY_AUTH_TOKEN."
        ) from None


@contextlib.contextmanager
def _private(cores: int, store_bytes: int) -> Iterator[None]:
    """A node on loopback alone.

    Ray's API server asks cloud metadata addresses even with the dashboard and usage statistics off, and no setting
    stops that. A private node needs neither it nor the monitors, so this process does not start them.
    """
    settings = {ray_constants.ENABLE_RAY_CLUSTERS_ENV_VAR: "0", "RAY_USAGE_STATS_ENABLED": "0"}
    if not {"RAY_AUTH_TOKEN", "RAY_AUTH_TOKEN_PATH"} & os.environ.keys():
        settings["RAY_AUTH_TOKEN"] = secrets.token_hex(32)  # or Ray, if it wants one, writes it in the home folder
    before = set(psutil.Process().children())
    started: list[psutil.Process] = []
    with _environment(settings), mock.patch.object(ray_constants, "ENABLE_RAY_CLUSTER", False):
        try:
            with mock.patch.multiple(node.Node, **dict.fromkeys(_UNUSED, mock.DEFAULT)):
                store = max(store_bytes, _LEAST_STORE_BYTES)
                ray.init("local", num_cpus=cores, object_store_memory=store, **_PRIVATE, **_QUIET)
            started = [child for child in psutil.Process().children() if child not in before]
            yield
        finally:
            _shut_down(started or [child for child in psutil.Process().children() if child not in before])
            AuthenticationTokenLoader.instance().reset_cache()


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


def _shut_down(started: list[psutil.Process]) -> None:
    """Ray's own shutdown lets workers and agents linger, so end those that descend from what it started."""
    family = list(started)
    for process in started:
        with contextlib.suppress(psutil.Error):
            family += process.children(recursive=True)
    try:
        ray.shutdown()
    finally:
        for process in family:
            with contextlib.suppress(psutil.Error):
                process.kill()

"""Starting a private Ray on this machine, or joining a cluster, and leaving things as they were."""

import contextlib
import logging
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from types import SimpleNamespace
from typing import Any, ClassVar

import ray

from roadfuse.cluster import private
from roadfuse.fusion.errors import InputError

_CONNECT_S = 10.0
_QUIET: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}


class _Connection(threading.Thread):
    """Opens Ray and holds it open. On a thread of its own, so that the caller can work meanwhile, and one that lasts,
    since Ray's processes end with the thread that started them. Several users share it, and the last closes it.
    """

    current: ClassVar["_Connection | None"] = None
    lock: ClassVar = threading.Lock()

    def __init__(self, address: str | None, workers: int) -> None:
        super().__init__(daemon=True)
        self.address, self.workers, self.users = address, workers, 0
        self.opened, self.released = Future[None](), threading.Event()

    def run(self) -> None:
        constants = sys.modules.get("ray._private.ray_constants", SimpleNamespace())
        with contextlib.ExitStack() as stack:
            try:
                # Under `uv run`, Ray would upload the working folder, and have uv build an environment from it.
                with private.replaced(constants, "RAY_ENABLE_UV_RUN_RUNTIME_ENV", False):
                    if self.address:
                        stack.callback(ray.shutdown)
                        _join(self.address)
                    else:
                        stack.enter_context(private.running(self.workers, **_QUIET))
            except Exception as error:
                self.opened.set_exception(error)
            else:
                self.opened.set_result(None)
                self.released.wait()

    def wait(self) -> bool:
        self.opened.result()
        if (
            threading.current_thread() is threading.main_thread()
            and (own := signal.getsignal(signal.SIGTERM)) is not None
        ):
            signal.signal(signal.SIGTERM, own)  # Ray's core has put its crash report in front of it
        return not self.address


@contextlib.contextmanager
def connecting(address: str | None, workers: int) -> Iterator[Callable[[], bool]]:
    """Yields a function that waits for Ray and says whether it is a private one, which starts that many `workers`.

    A Ray that the caller has started is used, and left running.
    """
    with _Connection.lock:
        if not _Connection.current and not ray.is_initialized():
            _Connection.current = _Connection(cluster_address(address), workers)
            _Connection.current.start()
        if connection := _Connection.current:
            connection.users += 1
    if not connection:
        yield lambda: False
        return
    try:
        yield connection.wait
    finally:
        with _Connection.lock:
            connection.users -= 1
            if not connection.users:
                _Connection.current = None
                connection.released.set()
                connection.join()


def cluster_address(address: str | None) -> str | None:
    address = address or os.environ.get("RAY_ADDRESS")
    return None if address == "local" else address or None


def is_private(address: str | None) -> bool:
    """Whether `connecting` gives a Ray of this process's own."""
    if connection := _Connection.current:
        return not connection.address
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

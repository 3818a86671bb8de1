"""What is decided about Ray without starting it."""

import shutil
import sys
from types import SimpleNamespace

import pytest
import ray

from roadfuse import InputError, load_scenario
from roadfuse.cluster import private, wire
from roadfuse.cluster.nodes import Node
from roadfuse.cluster.placing import placed
from roadfuse.experiments.api.loading import loaded
from roadfuse.experiments.scenario.filters import simulation_setup
from roadfuse.fusion.parallel.worker import shares_of

GIB = 2**30
BIG, SMALL, BUSY = Node("a", "a", 6, 6, GIB), Node("b", "b", 2, 2, GIB), Node("c", "c", 4, 0, GIB)


def setup(particles):
    return simulation_setup(load_scenario(None, {"filter.particles": particles}))


def test_a_node_gets_one_shard_with_a_thread_for_each_core_as_far_as_that_pays():
    assert placed([SMALL, BIG, BUSY], setup(100_000), None) == [(BIG, 6, True), (SMALL, 2, True)]
    assert placed([SMALL, BIG], setup(1024), None) == [(BIG, 2, True)]
    assert placed([BUSY], setup(100_000), None) == [(BUSY, 4, False)]
    assert [len(share.tiles) for share in shares_of(setup(64 * 82), [6, 2])] == [61, 21]


def test_a_given_number_of_shards_follows_the_free_cores():
    assert placed([BIG, SMALL, BUSY], setup(100_000), 4) == [(BIG, 2, True)] * 3 + [(SMALL, 2, True)]
    assert placed([SMALL, BUSY], setup(200), 3) == [(SMALL, 1, True)] * 2 + [(BUSY, 1, False)]


@pytest.mark.parametrize(("platform", "shm", "most"), [("darwin", 99, 2), ("linux", 0.06, 0.1), ("linux", 99, 9)])
def test_the_object_store_is_one_that_ray_accepts(platform, shm, most, monkeypatch):
    monkeypatch.setattr(private, "free_memory_bytes", lambda: 500 * GIB)
    monkeypatch.setattr(private.sys, "platform", platform)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=shm * GIB))
    assert ray._private.ray_constants.OBJECT_STORE_MINIMUM_MEMORY_BYTES <= private.store_bytes() <= most * GIB


HOLDER = """
import ctypes, threading, roadfuse
HANDLE = {handle}

class Mine(roadfuse.Fisher):
    def handle(self):
        return HANDLE
"""


@pytest.mark.parametrize("handle", ["ctypes.pointer(ctypes.c_int(7))", "ctypes.CDLL(None)", "threading.Lock()"])
def test_a_module_that_holds_a_handle_is_imported_from_its_file_or_that_file_is_asked_for(
    handle, tmp_path, monkeypatch
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (file := tmp_path / "holder.py").write_text(HOLDER.format(handle=handle))
    gate = loaded("filter.gate", f"{file}:Mine(0.25)").part
    packet, module = wire.pack_with_code(gate), type(gate).__module__
    del sys.modules[module]  # as in another process
    arrived = wire.unpack(packet)
    assert arrived.alpha == 0.25 and arrived.handle() is not gate.handle()
    del sys.modules[module]
    file.unlink()  # as on another node
    with pytest.raises(InputError, match=r"holder\.py on every node"):
        wire.unpack(packet)
    gate.held = gate.handle()
    with pytest.raises(InputError, match="cannot be sent"):
        wire.pack_with_code(gate)


def test_why_an_actor_died_reaches_the_user():
    error = ray.exceptions.RayTaskError("__init__", "Traceback:\n  line\nImportError: no llvmlite", ImportError())
    assert "ImportError: no llvmlite" in wire.described(ray.exceptions.ActorDiedError(error))
    text = "The actor died.\n\tactor_id: 01\n\tpid: 7\nThe node ran out of memory."
    assert wire.described(ray.exceptions.RayActorError(error_msg=text)) == "The actor died. The node ran out of memory"
    assert wire.described(ray.exceptions.RayActorError(error_msg="unexpectedly " * 99)).endswith(" unexpectedly [...]")

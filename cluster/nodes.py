"""Which nodes can take work."""

import importlib
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from roadfuse.fusion.errors import ClusterError, InputError
from roadfuse.fusion.numerics.machine import free_memory_bytes, usable_cores

_POLL_S = 0.5


@dataclass(frozen=True)
class Node:
    id: str
    address: str
    cores: int
    free_cores: int
    memory_bytes: float  # free


def pinned(node_id: str, cores: int) -> dict[str, Any]:
    """Options that put an actor or a task on one node."""
    return {"num_cpus": cores, "scheduling_strategy": NodeAffinitySchedulingStrategy(node_id, soft=False)}


def own_node() -> str:
    return str(ray.get_runtime_context().get_node_id())


def private_node() -> Node:
    """Nothing else uses it, so it has no cores to reserve."""
    return Node(own_node(), "this machine", usable_cores(), 0, free_memory_bytes())


def await_cores(wanted: int, patience_s: float, tell: Callable[[str], None]) -> None:
    """Where there are none at all, ask the autoscaler for workers. A waiting placement group does that, and leaves
    other users' requests standing.
    """
    if ray.cluster_resources().get("CPU"):
        return
    tell(f"The cluster has no cores, so its autoscaler is asked for {wanted}. Waiting up to {patience_s:g} s.")
    asking = ray.util.placement_group([{"CPU": 1}] * wanted)
    try:
        deadline = time.monotonic() + patience_s
        while not ray.cluster_resources().get("CPU"):
            if time.monotonic() > deadline:
                raise InputError("The cluster has no cores, and none came. Add a worker node, or use --engine inline.")
            time.sleep(_POLL_S)
    finally:
        ray.util.remove_placement_group(asking)  # the work itself holds them from here on


def survey(timeout_s: float, tell: Callable[[str], None]) -> list[Node]:
    """The nodes that have cores and answer. One without this version of roadfuse is an error."""
    free = _free_by_node()
    nodes = [
        Node(
            each["NodeID"],
            each["NodeManagerAddress"],
            int(each["Resources"].get("CPU", 0)),
            int((each["Resources"] if free is None else free.get(each["NodeID"], {})).get("CPU", 0)),
            each["Resources"].get("memory", 0),
        )
        for each in sorted(ray.nodes(), key=lambda each: (each["NodeManagerAddress"], each["NodeID"]))
        if each["Alive"]
    ]
    nodes = _answering([node for node in nodes if node.cores or node.id == own_node()], timeout_s, tell)
    if not any(node.cores for node in nodes):
        raise ClusterError(f"no node with cores answered within {timeout_s:g} s")
    return [node for node in nodes if node.cores]


def _free_by_node() -> dict[str, dict[str, float]] | None:
    """Ray has no public way to ask. If its private one has gone, all cores are taken to be free."""
    try:
        from ray._private.state import available_resources_per_node
    except ImportError:
        return None
    return dict(available_resources_per_node())


def _answering(nodes: list[Node], timeout_s: float, tell: Callable[[str], None]) -> list[Node]:
    def facts() -> tuple[str | None, int]:  # local, so that it travels by value to a node that lacks this module
        version = None
        try:
            version = str(importlib.import_module("roadfuse").__version__)
            return version, importlib.import_module("roadfuse.fusion.numerics.machine").free_memory_bytes()
        except (ImportError, AttributeError):
            return version, -1

    probes = [ray.remote(facts).options(**pinned(node.id, 0), max_retries=0).remote() for node in nodes]
    ray.wait(probes, num_returns=len(probes), timeout=timeout_s)
    answering, own = [], facts()[0]
    for node, probe in zip(nodes, probes, strict=True):
        try:
            version, memory_bytes = ray.get(probe, timeout=0)
        except ray.exceptions.RayError:
            ray.cancel(probe)
            tell(f"Node {node.address} does not answer, so it is left out.")
            continue
        if version != own or memory_bytes < 0:
            has = f"has roadfuse {version}" if version else "does not have roadfuse"
            raise InputError(f"Node {node.address} {has}. Install this one ({own}) there, and start its Ray again.")
        answering.append(replace(node, memory_bytes=min(node.memory_bytes, memory_bytes)))
    return answering

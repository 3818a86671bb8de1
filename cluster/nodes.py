"""Which nodes can take work, and how shards are spread over them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ray
from ray._private.state import available_resources_per_node
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from roadfuse.fusion.errors import ClusterError, InputError


@dataclass(frozen=True)
class Node:
    id: str
    address: str
    cores: int
    free_cores: int
    memory_bytes: float


def pinned(node_id: str, cores: int) -> dict[str, Any]:
    """Options that put an actor or a task on one node."""
    return {"num_cpus": cores, "scheduling_strategy": NodeAffinitySchedulingStrategy(node_id, soft=False)}


def own_node() -> str:
    return str(ray.get_runtime_context().get_node_id())


def survey(private: bool, timeout_s: float, tell: Callable[[str], None]) -> list[Node]:
    """The nodes that have cores and answer. One without this version of roadfuse is an error."""
    free = available_resources_per_node()
    nodes = [
        Node(
            each["NodeID"],
            each["NodeManagerAddress"],
            int(each["Resources"].get("CPU", 0)),
            int(free.get(each["NodeID"], {}).get("CPU", 0)),
            each["Resources"].get("memory", 0),
        )
        for each in sorted(ray.nodes(), key=lambda each: (each["NodeManagerAddress"], each["NodeID"]))
        if each["Alive"]
    ]
    if not any(node.cores for node in nodes):
        raise InputError("The cluster has no cores. Add a worker node, or use --engine inline.")
    if not private:
        nodes = _answering([node for node in nodes if node.cores or node.id == own_node()], timeout_s, tell)
    if not any(node.cores for node in nodes):
        raise ClusterError(f"no node with cores answered within {timeout_s:g} s")
    return [node for node in nodes if node.cores]


def _answering(nodes: list[Node], timeout_s: float, tell: Callable[[str], None]) -> list[Node]:
    def version() -> str | None:  # local, so that it travels by value to a node that lacks this module
        try:
            return str(__import__("roadfuse").__version__)
        except (ImportError, AttributeError):
            return None

    probes = [ray.remote(version).options(**pinned(node.id, 0), max_retries=0).remote() for node in nodes]
    ray.wait(probes, num_returns=len(probes), timeout=timeout_s)
    answering = []
    for node, probe in zip(nodes, probes, strict=True):
        try:
            found = ray.get(probe, timeout=0)
        except ray.exceptions.RayError:
            ray.cancel(probe)
            tell(f"Node {node.address} does not answer, so it is left out.")
            continue
        if found != version():
            has = f"has roadfuse {found}" if found else "does not have roadfuse"
            raise InputError(f"Node {node.address} {has}. Install version {version()} there, and start its Ray again.")
        answering.append(node)
    return answering


def spread(nodes: Sequence[Node], shards: int) -> list[tuple[Node, bool]]:
    """Each shard's node, and whether it has a free core to reserve. Free cores go first, evenly by their number."""
    places = [
        (core >= node.free_cores, (core + 0.5) / (node.free_cores if core < node.free_cores else node.cores), at)
        for at, node in enumerate(nodes)
        for core in range(node.cores)
    ]
    chosen = sorted(sorted(places)[:shards], key=lambda place: place[2])  # neighbours trade most particles
    return [(nodes[at], not busy) for busy, _, at in chosen]

"""How many shards a run gets, on which nodes, and with how many threads."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from roadfuse.cluster.nodes import Node
from roadfuse.fusion.errors import InputError
from roadfuse.fusion.filter.layout import Setup


class Place(NamedTuple):
    node: Node
    threads: int
    reserved: bool  # whether its cores are free to be held


def cores_worth(setup: Setup, shards: int = 1) -> int:
    """The most that one of these shards can keep busy. A correction takes one of its own."""
    by_particles = setup.zones * setup.tiles // shards // setup.thread_tiles
    return max(by_particles, -(-setup.zones // shards)) + (shards == 1 and setup.correction is not None)


def placed(nodes: Sequence[Node], setup: Setup, shards: int | None) -> list[Place]:
    """By default a shard for each node, the freest first, as far as zones and particles make that pay. A given number
    is spread over the free cores first. Shards on one node share its cores.
    """
    nodes = sorted(nodes, key=lambda node: (-node.free_cores, -node.cores))
    if not shards and not setup.thread_safe:
        shards = setup.lone_shards(sum(node.free_cores for node in nodes) or sum(node.cores for node in nodes))
    if shards:
        counts = _spread(nodes, setup.usable_shards(shards))
    else:
        usable = [node for node in nodes if node.free_cores] or nodes
        wanted = setup.lone_shards(len(usable))
        while wanted < len(usable) and setup.bytes_needed > wanted * min(node.memory_bytes for node in usable[:wanted]):
            wanted += 1
        counts = Counter(usable[: setup.usable_shards(wanted)])
    most, places = cores_worth(setup, counts.total()) if setup.thread_safe else 1, []
    for node, count in counts.items():
        threads = min(max((node.free_cores or node.cores) // count, 1), most)
        places += [Place(node, threads, (at + 1) * threads <= node.free_cores) for at in range(count)]
    return places


def _spread(nodes: Sequence[Node], shards: int) -> Counter[Node]:
    turns = [
        (core >= node.cores, core >= node.free_cores, (core + 0.5) / (node.free_cores or node.cores), at)
        for at, node in enumerate(nodes)
        for core in range(shards)
    ]
    return Counter(nodes[turn[-1]] for turn in sorted(sorted(turns)[:shards], key=lambda turn: turn[-1]))


def check_memory(places: Sequence[Place], setup: Setup) -> None:
    threads = Counter[Node]()
    for place in places:
        threads[place.node] += place.threads
    for node, count in threads.items():
        if (needed := setup.bytes_needed * count / threads.total()) > node.memory_bytes:
            raise InputError(
                f"Node {node.address} would need {needed / 2**30:.1f} GiB and has {node.memory_bytes / 2**30:.1f} "
                "free. Add nodes or shards, or lower --particles."
            )

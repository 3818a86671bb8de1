"""The coordinators of one region's zones. They see reports and sums, while the particles stay with the workers."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from roadfuse.fusion.filter.coordinator import Coordinator, Update
from roadfuse.fusion.filter.protocols import Judged
from roadfuse.fusion.filter.thread_pool import ThreadPool
from roadfuse.fusion.gates.reports import Batch
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.parallel.borders import AbandonedError, Mailbox
from roadfuse.fusion.parallel.tree import FILTER, REFERENCE, Link
from roadfuse.fusion.parallel.worker import zone_threads
from roadfuse.fusion.parallel.zones import Zone


@dataclass(frozen=True)
class _LinkedBranch:
    """Stands for a `Branch` that a worker holds. Each call waits for its answer."""

    worker: Link
    zone: int
    ensemble: int

    def __getattr__(self, method: str) -> Callable[..., Any]:
        return lambda *arguments: self.worker.ask("on_branch", self.zone, self.ensemble, method, *arguments)()


class Region:
    """`root` is the link to the worker at the root of its tree, which has these `threads`."""

    def __init__(self, zones: Sequence[Zone], threads: int, root: Link) -> None:
        self._root, self._turns, self._pool = root, Mailbox(), ThreadPool(zone_threads(zones, threads))
        self._coordinators: dict[int, Coordinator] = {}
        self._branches: dict[int, list[_LinkedBranch]] = {}
        numbers, overlap = {zone.number for zone in zones}, threads // self._pool.threads > 1
        # Zones that other regions wait for go first.
        for zone in sorted(zones, key=lambda zone: all(each.zone in numbers for each in zone.lent)):
            own, reference = (_LinkedBranch(root, zone.number, each) for each in (FILTER, REFERENCE))
            self._coordinators[zone.number] = Coordinator(zone.setup, own, reference, overlap)
            self._branches[zone.number] = [own, reference] if zone.setup.guard else [own]

    def run(self, batches: Sequence[Batch]) -> list[Update]:
        """For a filter that is not cut into zones."""
        return self._coordinators[0].run(batches)

    def run_zones(self, run: int, batches: Mapping[int, Sequence[Batch]]) -> dict[int, list[Update]]:
        """A zone begins an update once its neighbours have ended the last. All borders are up to date at the end."""
        count, updates = len(next(iter(batches.values()))), dict[int, list[Update]]()
        filtered: dict[int, list[tuple[Update, Judged]]] = {zone: [] for zone in batches}

        def take_turn(turn: int, zone: int) -> None:
            coordinator = self._coordinators[zone]
            if turn:
                self._turns.take(run, (turn, zone))  # another thread may have had the zone's last turn
                for branch in self._branches[zone]:
                    branch.take_border((run, turn))
            if turn == count:
                updates[zone] = coordinator.corrected(filtered.pop(zone))
                return
            filtered[zone].append(coordinator.filter(batches[zone][turn]))
            for branch in self._branches[zone]:
                branch.send_border([], (run, turn + 1))
            self._turns.put(run, (turn + 1, zone), None)

        def work(turns: Iterator[tuple[int, int]]) -> bool:
            try:
                for each in turns:
                    take_turn(*each)
            except BaseException as error:
                self._turns.abandon(run)
                self._root.ask("mailbox.abandon", run)()
                if not isinstance(error, AbandonedError):
                    raise
                return False
            return True

        if not all(self._pool.run(work, list(itertools.product(range(count + 1), self._coordinators)))):
            raise AbandonedError
        return updates

    def adopt(self, zones: Sequence[Zone]) -> None:
        for zone in zones:
            self._coordinators[zone.number].setup = zone.setup

    def unsaved(self) -> list[str]:
        return [name for each in self._coordinators.values() for name in each.unsaved()]

    def memory(self) -> dict[int, dict[str, Array]]:
        return {zone: each.memory() for zone, each in self._coordinators.items()}

    def recall(self, memories: Mapping[int, dict[str, Array]]) -> None:
        for zone, memory in memories.items():
            self._coordinators[zone].recall(memory)

    def close(self) -> None:
        self._pool.close()

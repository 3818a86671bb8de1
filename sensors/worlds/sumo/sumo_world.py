"""The world `sumo`, on a road that is built from the scenario or on the user's own."""

import tempfile
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.worlds.sumo.process import SumoProcess
from roadfuse.sensors.worlds.sumo.time_gaps import TimeGaps
from roadfuse.sensors.worlds.world import Controls, DayPlan, Traffic, Vehicles

TRUTH_WINDOW_S = 30.0


class Stretch(NamedTuple):
    """Where one of SUMO's edges lies on the corridor's axis."""

    from_m: float
    to_m: float


class SumoRoad(Protocol):
    """What SUMO simulates."""

    @property
    def name(self) -> str:
        """What errors call it."""

    @property
    def own_capacities(self) -> bool:
        """Whether its drivers decide what a link carries. The scenario's capacity then holds only in an incident."""

    @property
    def has_outputs(self) -> bool:
        """Whether SUMO may write files as it runs, and so needs its folder to the end."""

    def prepare(self, plan: DayPlan, folder: Path) -> tuple[list[str], dict[str, Stretch], float]:
        """Returns SUMO's arguments, the edges that lie on links, and the time on SUMO's clock when the day starts.

        Any files go in `folder`.
        """


@dataclass
class SumoWorld:
    """A link's truth is the mean over its vehicles in the last 30 s, by Edie's definitions.

    At one instant a link holds a few dozen vehicles, and their count says more of chance than of the traffic.
    """

    road: SumoRoad

    def start(self, plan: DayPlan) -> None:
        folder = tempfile.TemporaryDirectory(prefix="roadfuse-sumo-")
        arguments, edges, self._begin_s = self.road.prepare(plan, Path(folder.name))
        arguments += ["--seed", str(plan.seed % 2**31), "--random", "false", "--no-warnings", "true"]
        stretches = {name: tuple(stretch) for name, stretch in edges.items()}
        self._process = SumoProcess(self.road.name, folder, arguments, stretches, plan.corridor.edges_m[:-1])
        self._plan, self._done, self._means = plan, 0, LinkMeans(plan)
        self._gaps = TimeGaps(plan)

    def step(self, controls: Controls) -> Traffic:
        plan, road = self._plan, self._plan.corridor
        capacity_veh_s = road.capacity_veh_s.copy()
        if road.limited is not None and road.limit_veh_s is not None:
            period, _ = road.period_at(plan.start_s + self._done * plan.step_s)
            capacity_veh_s[road.limited] = np.minimum(capacity_veh_s[road.limited], road.limit_veh_s[period])
        added_s = self._gaps.added_s(capacity_veh_s * controls.capacity)
        if self.road.own_capacities:
            added_s[controls.capacity >= 1] = 0
        self._done += 1
        vehicles = Vehicles(*self._process.ask(self._begin_s + self._done * plan.step_s, added_s))
        if self._done == 1 and not self.road.has_outputs:
            self._process.remove_folder()  # SUMO has opened its inputs, and a process that is killed then leaves none
        self._gaps.count(vehicles)
        if self._done >= round(plan.duration_s / plan.step_s):
            self._process.close()
        return self._means.after(vehicles)


class LinkMeans:
    """The links' traffic over the last `TRUTH_WINDOW_S`. One that had no vehicle has its free speed."""

    def __init__(self, plan: DayPlan) -> None:
        self._road = plan.corridor
        self._recent: deque[Array] = deque(maxlen=max(round(TRUTH_WINDOW_S / plan.step_s), 1))

    def after(self, vehicles: Vehicles) -> Traffic:
        """Call it with the vehicles of each step."""
        road = self._road
        self._recent.append(np.array([np.bincount(vehicles.link, of, road.links) for of in (None, vehicles.speed_m_s)]))
        count, driven_m_s = np.mean(self._recent, axis=0)
        speed_m_s = np.divide(driven_m_s, count, out=road.free_speed_m_s.astype(float), where=count > 0)
        return Traffic(1000 * count / road.length_m, 3600 * driven_m_s / road.length_m, speed_m_s, vehicles)

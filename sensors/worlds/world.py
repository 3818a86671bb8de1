"""What a world is: a simulator of the true traffic, which is started from a plan and then stepped."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.fusion.traffic.corridor import Corridor
from roadfuse.fusion.traffic.model import InputNoise


@dataclass(frozen=True)
class DayPlan:
    """The day that a world is to simulate. `corridor` has the true links, demands and splits, in SI units.

    Each step of the world lasts `step_s`, and the sensors' reports are gathered every `interval_s`.
    """

    corridor: Corridor
    lanes: Array  # [links]
    noise: InputNoise
    start_s: float
    duration_s: float
    step_s: float
    interval_s: float
    seed: int

    @property
    def steps(self) -> int:
        """The number of steps in an update."""
        return round(self.interval_s / self.step_s)

    def end_s(self, update: int) -> float:
        return self.start_s + (update + 1) * self.interval_s

    def random(self, purpose: str, update: int = 0) -> np.random.Generator:
        """Each purpose has its own numbers, so that adding an attack, say, leaves the honest reports as they were."""
        return np.random.default_rng([self.seed, update, *purpose.encode()])


@dataclass(frozen=True)
class Controls:
    """What acts on a world from outside during one step."""

    capacity: Array  # [links]: the share of each link's capacity that incidents and the capacity drop leave


class Vehicles(NamedTuple):
    """The vehicles that are on the links at one moment. Each field has a value for each vehicle."""

    number: Array  # a whole number, 0 or more, that the vehicle keeps and no other ever has
    link: Array
    offset_m: Array  # from the start of that link
    speed_m_s: Array

    def take(self, rows: Array) -> "Vehicles":
        return Vehicles(*(column[rows] for column in self))

    def positions_m(self, corridor: Corridor) -> Array:
        """On the corridor's axis."""
        return np.asarray(corridor.edges_m[self.link] + self.offset_m)

    def numbers_by_road(self, corridor: Corridor) -> Array:
        """Numbers that change when a vehicle turns onto another road of a network."""
        if not (network := corridor.network):
            return self.number
        return np.asarray(self.number * len(network.names) + network.road[self.link])


class Traffic(NamedTuple):
    """The true traffic at the end of a step: three arrays `[links]`, and the vehicles if the world has any."""

    density_veh_km: Array
    flow_veh_h: Array
    speed_m_s: Array
    vehicles: Vehicles | None = None


class World(Protocol):
    """A simulator of the true traffic. The same plan and controls must always give the same traffic."""

    def start(self, plan: DayPlan) -> None:
        """Go to the start of the day. It is called again whenever the day is replayed."""

    def step(self, controls: Controls) -> Traffic:
        """Move on by `plan.step_s`."""

"""Days that SUMO simulates once, for any number of fleets, faults and filters to share."""

from collections.abc import Sequence

import numpy as np

from benchmarks.common import i210
from roadfuse import Controls, DayPlan, Scenario, Traffic
from roadfuse.experiments.jobs.simulated_day import simulation_of
from roadfuse.experiments.scenario.road import Road
from roadfuse.experiments.scenario.settings import Settings

MORNING = {"time.start_s": 19800, "time.duration_s": 10800}  # on I-210, from 05:30 to 08:30
_MAIN_VEH_H = np.array([2400, 3000, 3800, 4400, 4600, 4600, 4400, 3800, 3000, 2400, 2000, 2000])  # for ten minutes each


class Repeated:
    """A world that goes through stored traffic again, so nothing that acts on it can change it."""

    def __init__(self, traffic: Sequence[Traffic]) -> None:
        self._traffic = traffic

    def __deepcopy__(self, memo: object) -> "Repeated":
        return Repeated(self._traffic)

    def start(self, plan: DayPlan) -> None:
        self._steps = iter(self._traffic)

    def step(self, controls: Controls) -> Traffic:
        return next(self._steps)


def in_sumo(scenario: Scenario) -> Scenario:
    """With SUMO's day as its world. Another `world.seed` then draws other sensors on the same traffic."""
    simulation = simulation_of(scenario.changed({"world.model": "sumo"}), counting=True)
    world, plan = simulation.world, simulation.plan
    world.start(plan)
    nothing = Controls(np.ones(plan.corridor.links, np.float32))
    traffic = [world.step(nothing) for _ in range(round(plan.duration_s / plan.step_s))]
    return scenario.changed({"world.model": Repeated(traffic)})


def i210_morning(seed: int) -> Scenario:
    return in_sumo(i210().changed(MORNING | {"world.seed": seed}))


def lane_drop(seed: int) -> Scenario:
    """Two hours on 12 km with two ramps and six loops, where three lanes become two at 9.5 km."""
    link = np.arange(48)
    same = {"length_m": 250.0, "free_speed_m_s": 30.0, "wave_speed_m_s": 5.5, "capacity_veh_h_lane": 2000.0}
    links = {name: np.full(len(link), value) for name, value in same.items()}
    links |= {"lanes": np.where(link < 38, 3.0, 2.0), "on_ramp_lanes": (link == 12).astype(float)}
    demand = {"time_s": 600.0 * np.arange(len(_MAIN_VEH_H)), "link_0": 1.0 * _MAIN_VEH_H, "link_12": 0.17 * _MAIN_VEH_H}
    road = Road(links, demand, {"time_s": np.zeros(1), "link_24": np.array([0.12])})
    return in_sumo(Scenario(Settings(), road).changed({"time.duration_s": 7200, "loops.count": 6, "world.seed": seed}))

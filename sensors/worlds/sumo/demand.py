"""The trips of a SUMO day: when each vehicle sets out, and which edges it takes.

They follow the demands and splits that the `ctm` world draws from the same seed, so the two worlds can be paired.
"""

import bisect
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.worlds.ctm import CtmWorld
from roadfuse.sensors.worlds.world import Controls, DayPlan

_MOST_LINKS_DRIVEN = 5000  # ends a trip that goes round and round a ring road


class Trip(NamedTuple):
    depart_s: float  # from the start of the day
    edges: list[str]


class Demand:
    """The day's drawn inputs, as `[periods, links]`, for periods of `period_s`."""

    def __init__(self, plan: DayPlan, model_step_s: float) -> None:
        self.plan, road = plan, plan.corridor
        self.period_s = model_step_s * max(1, round(plan.noise.every_s / model_step_s))
        world, rows = CtmWorld(model_step_s, controlled=False), []
        world.start(replace(plan, step_s=self.period_s))
        for _ in range(int(np.ceil(plan.duration_s / self.period_s))):
            traffic = world.step(Controls(np.ones(road.links)))
            rows.append((*world.drawn_inputs(), traffic.flow_veh_h / 3600))
        self.entering_veh_s, self.split, flow_veh_s = np.stack(rows, axis=1)
        self.turning_veh_s = self.split * np.roll(flow_veh_s, 1, axis=1)  # below 0 where unlisted ramps add traffic
        self.shares = np.array([road.shares_of(np.maximum(split, 0)) for split in self.split])

    def trips(self) -> Iterator[Trip]:
        """In the order of departure. Vehicles arrive at random, at the demand's rate."""
        plan, router = self.plan, _Router(self)
        for period, rates in enumerate(np.hstack([self.entering_veh_s, np.maximum(-self.turning_veh_s, 0)])):
            random = plan.random("trips", period)
            origins = random.permutation(np.repeat(np.arange(len(rates)), random.poisson(rates * self.period_s)))
            departs_s = (period + np.sort(random.random(len(origins)))) * self.period_s
            for origin, depart_s in zip(origins.tolist(), departs_s.tolist(), strict=True):
                unlisted, link = divmod(origin, plan.corridor.links)
                edges = router.route(link, depart_s, random)
                yield Trip(depart_s, edges if unlisted else [f"in{link}", *edges])


class _Router:
    """Draws a vehicle's way by the splits that hold when it would reach each turn at the free speed."""

    def __init__(self, demand: Demand) -> None:
        road = demand.plan.corridor
        self._period_s, self._shares = demand.period_s, demand.shares.tolist()
        self._names = [f"link{link}" for link in range(road.links)]
        self._reached_s = np.append(0, np.cumsum(road.length_m / road.free_speed_m_s)).tolist()
        self._off_ramps = set(np.intersect1d(road.exits, road.inner).tolist())
        self._after: dict[int, list[int]] = {link: [] for link in range(road.links)}
        for link, following in road.pairs.tolist():
            self._after[link].append(following)
        sure: Array = (demand.shares == 1).all(axis=0)
        self._choices = [link for link, after in self._after.items() if after != [link + 1] or not sure[link + 1]]

    def route(self, link: int, time_s: float, random: np.random.Generator) -> list[str]:
        edges: list[str] = []
        while len(edges) < _MOST_LINKS_DRIVEN:
            last = self._choices[bisect.bisect_left(self._choices, link)]
            edges += self._names[link : last + 1]
            time_s += self._reached_s[last + 1] - self._reached_s[link]
            shares, luck = self._shares[min(int(time_s / self._period_s), len(self._shares) - 1)], random.random()
            for link in self._after[last]:
                if (luck := luck - shares[link]) < 0:
                    break
            else:
                return edges + [f"out{link}" for link in self._after[last] if link in self._off_ramps]
        return edges

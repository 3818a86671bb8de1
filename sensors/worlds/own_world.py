"""A user's own world, with each of its answers checked before a sensor reads it."""

from typing import Any

import numpy as np

from roadfuse.fusion.errors import InputError
from roadfuse.fusion.numerics.arrays import Array
from roadfuse.sensors.worlds.world import Controls, DayPlan, Traffic, Vehicles, World

_WITHIN_M = 1e-3


class OwnWorld:
    """It copies the arrays, so the user's world may go on changing its own."""

    def __init__(self, world: World) -> None:
        self.world, self._name = world, type(world).__name__

    def start(self, plan: DayPlan) -> None:
        self._road, self._with_vehicles = plan.corridor, set[bool]()
        self.world.start(plan)

    def step(self, controls: Controls) -> Traffic:
        traffic: Any = self.world.step(controls)
        if not isinstance(traffic, Traffic):
            raise self._error(f"{traffic!r:.60}. Return a roadfuse.Traffic")
        self._with_vehicles.add(traffic.vehicles is not None)
        if len(self._with_vehicles) > 1:
            raise self._error("vehicles at some steps only. Give them always, as empty arrays for an empty road")
        density, flow, speed = (self._column(traffic, name, self._road.links) for name in Traffic._fields[:3])
        return Traffic(density, flow, speed, None if traffic.vehicles is None else self._vehicles(traffic.vehicles))

    def _vehicles(self, given: Any) -> Vehicles:
        if not isinstance(given, Vehicles):
            raise self._error(f"the vehicles {given!r:.60}. Give a roadfuse.Vehicles")
        number, link, offset_m, speed_m_s = (self._column(given, name, np.size(given[0])) for name in Vehicles._fields)
        if (number % 1).any() or len(np.unique(number)) < len(number) or (number >= 2**40).any():
            raise self._error("vehicles with the same number. Give each its own whole number, under 2**40")
        if (link % 1).any() or (link >= self._road.links).any():
            raise self._error(f"a vehicle on no link. Give only those on the links 0 to {self._road.links - 1}")
        length_m = self._road.length_m[link.astype(np.int64)]
        if (offset_m > length_m).any():
            raise self._error("a vehicle beyond the end of its link. Give offset_m from the link's own start")
        offset_m = np.minimum(offset_m, length_m - _WITHIN_M)
        return Vehicles(number.astype(np.int64), link.astype(np.int64), offset_m, speed_m_s)

    def _column(self, record: Traffic | Vehicles, name: str, count: int) -> Array:
        try:
            values = np.array(getattr(record, name), np.float64)
        except (TypeError, ValueError):
            values = np.array(np.nan)
        if values.shape != (count,) or not (np.isfinite(values) & (values >= 0)).all():
            raise self._error(f"a {name} that is not {count} finite numbers, each 0 or more. Give those")
        return values

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self._name}.step returned {problem}.")
